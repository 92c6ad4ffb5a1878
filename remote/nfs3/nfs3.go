// Package nfs3 reaches a home over NFS version 3 (RFC 1813) on TCP.
//
// Calls are spread over several connections, dialled when first needed: a pool
// for file data, another for everything else, and one connection for Ping. A
// handle needs no mount, so it works as soon as the program restarts.
//
// A change asks its context's permit before every system call that sends a part
// of it. One that is given up has its connection reset before it returns.
package nfs3

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"sync"
	"time"

	"github.com/nearside/nearside/remote"
)

// Server is where a home is exported.
type Server struct {
	Host string
	// Path is an export, or a directory below one.
	Path string
	// A port that is zero is asked of the portmapper, again after each outage.
	NFSPort, MountPort int
}

// Options describe a home.
type Options struct {
	Server Server
}

// timing holds every wait, so that tests can shorten them.
type timing struct {
	dial   time.Duration // for one TCP handshake
	lookUp time.Duration // for an answer from the portmapper or from MOUNT
	stall  time.Duration // for any progress on a connection that owes a reply
	busy   time.Duration // for home to stop answering JUKEBOX
	// overdue bounds a call that home drops while it answers others.
	overdue [classes]time.Duration
}

var defaultTiming = timing{
	dial:    5 * time.Second,
	lookUp:  20 * time.Second,
	stall:   time.Minute,
	busy:    10 * time.Second,
	overdue: [classes]time.Duration{probe: time.Minute, metadata: 2 * time.Minute, bulk: 15 * time.Minute},
}

// The pause before a retry doubles from the one to the other.
const (
	minBackOff = 20 * time.Millisecond
	maxBackOff = 500 * time.Millisecond
)

func backOff(retries int) time.Duration { return min(minBackOff<<min(retries, 16), maxBackOff) }

var errClosed = errors.New("the home is closed")

type home struct {
	server      Server
	machine     string
	timing      timing
	portmapPort int
	running     sync.WaitGroup // the goroutines of every session

	mu       sync.Mutex // guards the fields below
	current  *session
	failures int // sessions in a row that ended without an answer
	closed   bool
}

// New returns a home without touching the network.
func New(options Options) remote.Home { return newHome(options) }

func newHome(options Options) *home {
	machine, _ := os.Hostname() // only a label in AUTH_SYS
	return &home{
		server:      options.Server,
		machine:     cmp.Or(machine, "nearside"),
		timing:      defaultTiming,
		portmapPort: portmapPort,
	}
}

// session returns the session in use. If that has ended, it starts another,
// after a pause if the last was never answered.
func (h *home) session() (*session, error) {
	h.mu.Lock()
	defer h.mu.Unlock()
	last := h.current
	switch {
	case h.closed:
		return nil, fmt.Errorf("%w: %w", remote.ErrUnreachable, errClosed)
	case last == nil:
		h.current = h.newSession(time.Now())
	case last.ctx.Err() != nil:
		h.failures++
		if last.answered.Load() {
			h.failures = 0
		}
		start := time.Now()
		if h.failures > 0 {
			start = start.Add(max(time.Until(last.start.Add(backOff(h.failures-1))), 0))
		}
		h.current = h.newSession(start)
	}
	return h.current, nil
}

// Ping resets every connection if it fails: after a silent outage they may all
// be dead, and what they still hold must not reach home late.
func (h *home) Ping(ctx context.Context) error {
	return h.call(ctx, request{procedure: procNull})
}

func (h *home) Close() error {
	h.mu.Lock()
	h.closed = true
	last := h.current
	h.mu.Unlock()
	if last != nil {
		last.end(errClosed)
	}
	h.running.Wait()
	return nil
}

func sleep(ctx context.Context, d time.Duration) error {
	if d > 0 {
		timer := time.NewTimer(d)
		defer timer.Stop()
		select {
		case <-timer.C:
		case <-ctx.Done():
		}
	}
	return ctx.Err()
}
