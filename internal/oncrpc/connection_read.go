package oncrpc

import (
	"encoding/binary"
	"errors"
	"io"
	"os"
	"sync/atomic"
	"time"

	"github.com/nearside/nearside/internal/buffers"
)

// Handing a call to another goroutine costs more than a cache hit does, so the
// reader makes a detour and runs a call itself when others of its procedure
// have been quick. If a detour lasts, a timer makes another goroutine the reader.
const (
	quickCall = 50 * time.Microsecond
	maxDetour = time.Millisecond
	// After a slow call, one call for each handOffCost that it took goes to a
	// worker, up to maxHandOffs. So detours that last stay rare in any mix.
	handOffCost = 10 * time.Microsecond
	maxHandOffs = 256
	// batchBytes of replies are sent even though more calls have arrived.
	batchBytes = 64 << 10
)

type detours struct {
	count    uint64        // the reader's
	current  atomic.Uint64 // whoever clears it is the reader
	timer    *time.Timer
	timerSet atomic.Bool
	// handOffs is how many calls of each procedure still go to workers. It is
	// a hint, so procedures may share a place and updates may race.
	handOffs [32]atomic.Int32
}

func (d *detours) handOffsFor(procedure uint32) *atomic.Int32 {
	return &d.handOffs[procedure%uint32(len(d.handOffs))]
}

func (d *detours) note(procedure uint32, took time.Duration) {
	if took > quickCall {
		d.handOffsFor(procedure).Store(int32(min(took/handOffCost, maxHandOffs)))
	}
}

func (d *detours) suits(procedure uint32) bool {
	handOffs := d.handOffsFor(procedure)
	if handOffs.Load() <= 0 {
		return true
	}
	handOffs.Add(-1)
	return false
}

// take runs work and reports whether the caller is still the reader. The timer
// is left running between detours, because setting it can wake a thread.
func (d *detours) take(work func()) bool {
	d.count++
	this := d.count
	d.current.Store(this)
	if !d.timerSet.Swap(true) {
		d.timer.Reset(maxDetour)
	}
	work()
	return d.current.CompareAndSwap(this, 0)
}

func (c *connection) relieveReader() {
	c.detours.timerSet.Store(false)
	if c.detours.current.Swap(0) != 0 {
		c.server.workers.start(c)
	}
}

// run is the reader, until the input ends or another goroutine takes over.
func (c *connection) run() {
	for {
		if !c.recordIsBuffered() && c.needsFlush() && !c.detours.take(c.flush) {
			return
		}
		k, err := c.readCall()
		if err != nil {
			c.endReading(err)
			return
		}
		if !c.detours.suits(k.Procedure) {
			c.server.workers.start(k)
			continue
		}
		stillReader := c.detours.take(func() {
			if k.execute() >= batchBytes {
				c.flush()
			}
		})
		if !stillReader {
			c.flush()
			return
		}
	}
}

func (c *connection) needsFlush() bool {
	c.outboxMu.Lock()
	defer c.outboxMu.Unlock()
	return len(c.outbox) > 0 && !c.sending.underWay.Load()
}

func (c *connection) recordIsBuffered() bool {
	buffered := c.input.Buffered() - markSize
	if buffered < 0 {
		return false
	}
	peeked, _ := c.input.Peek(markSize)
	mark := binary.BigEndian.Uint32(peeked)
	return mark&lastFragment != 0 && int(mark&^lastFragment) <= buffered
}

func (c *connection) readCall() (*call, error) {
	if _, err := c.input.Peek(1); err != nil {
		return nil, err
	}
	record, err := c.readRecord()
	if err != nil {
		return nil, err
	}
	c.reserve(&c.calls, 1)
	c.users.Add(1)
	k, _ := callPool.Get().(*call)
	k.conn, k.Client, k.Local, k.record = c, c.client, c.local, record
	k.rejection = k.decodeHeader(record.buffer.Bytes)
	// The client may long since have sent a closed connection's calls again.
	if err = c.ctx.Err(); errors.Is(k.rejection, errNotACall) {
		err = errNotACall
	}
	if err != nil {
		k.finish()
		return nil, err
	}
	return k, nil
}

func (c *connection) readRecord() (record lease, err error) {
	c.receiving.underWay.Store(true)
	record.buffer, err = readRecord(c.input, MaxRecord, func(size int) *buffers.Buffer {
		if amount := costOf(size); amount > smallBuffer {
			c.receiving.underWay.Store(false) // this wait is not the client's fault
			c.reserve(&c.requestBytes, amount)
			c.receiving.underWay.Store(true)
			record.account, record.amount = &c.requestBytes, amount
		}
		return buffers.Get(size)
	})
	c.receiving.underWay.Store(false)
	if err != nil {
		record.release()
	}
	return record, err
}

func (c *connection) reserve(account *allowance, amount int64) {
	if !account.tryTake(amount) {
		c.flush() // replies that wait for a batch hold part of the allowance
		account.take(amount)
	}
}

// endReading lets calls finish for a while if the client may still be listening.
func (c *connection) endReading(cause error) {
	_, broken := errors.AsType[recordError](cause)
	if broken {
		c.server.log.Warn("closing a connection that does not speak RPC", "client", c.client, "error", cause)
	}
	halfClosed := errors.Is(cause, io.EOF) || errors.Is(cause, io.ErrUnexpectedEOF)
	if !broken && !halfClosed && !errors.Is(cause, os.ErrDeadlineExceeded) {
		c.close()
	}
	c.detours.timer.Stop()
	c.closeTimer = time.AfterFunc(c.server.limits.halfClosed, c.close)
	c.flush()
	c.dropUser()
}
