package oncrpc

import (
	"fmt"
	"io"
	"sync/atomic"
	"time"
)

// stallChecks is how many looks in a row must find no progress. Counting looks
// rather than time means that a pause of this process is not taken for a stall.
const stallChecks = 8

type meteredReader struct {
	reader io.Reader
	count  *atomic.Int64
}

func (r meteredReader) Read(p []byte) (int, error) {
	n, err := r.reader.Read(p)
	r.count.Add(int64(n))
	return n, err
}

// deliveryMeter returns a function that tells how many bytes the peer has
// taken. On a slow link the socket's buffer can take many seconds to drain, so
// it asks the kernel where it can.
func (c *Client) deliveryMeter() func() int64 {
	start := acknowledgedBytes(c.conn)
	if start == 0 {
		return c.bytesWritten.Load
	}
	return func() int64 { return acknowledgedBytes(c.conn) - start }
}

// watchForStall counts as progress any byte received, and any byte delivered
// that the server needs for its next reply. Later calls do not count: a hung
// server's kernel would go on taking them.
func (c *Client) watchForStall(delivered func() int64) {
	ticker := time.NewTicker(max(c.options.StallTimeout/stallChecks, time.Millisecond))
	defer ticker.Stop()
	type progress struct{ awaited, read, delivered int64 }
	var last progress
	for idle := 0; idle < stallChecks; idle++ {
		select {
		case <-c.done:
			return
		case <-ticker.C:
		}
		c.mu.Lock()
		awaited := c.awaited
		c.mu.Unlock()
		now := progress{awaited, c.bytesRead.Load(), min(delivered(), awaited)}
		if awaited == 0 || now != last {
			last, idle = now, -1
		}
	}
	c.fail(fmt.Errorf("%w for %v", ErrStalled, c.options.StallTimeout))
}
