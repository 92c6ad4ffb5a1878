// Package nfs3 reaches a home over NFS version 3 (RFC 1813) on TCP.
//
// Calls are spread over several connections, dialled when first needed: a pool
// for file data, another for everything else, and one connection for Ping. Of
// several servers, one is in use at a time, and the next takes over when it
// fails. A handle needs no mount, so it works as soon as the program restarts.
package nfs3

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"slices"
	"sync"
	"time"

	"github.com/nearside/nearside/remote"
)

// Server is one server that exports the home.
type Server struct {
	Host string
	// Path is an export, or a directory below one.
	Path string
	// A port that is zero is asked of the portmapper, again after each outage.
	NFSPort, MountPort int
}

// Options describe a home.
type Options struct {
	// Servers export the same files, and are tried in order.
	Servers []Server
	// Logger hears when another server takes over. It may be nil.
	Logger *slog.Logger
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

var (
	errClosed    = errors.New("the home is closed")
	errNoServers = errors.New("the home has no servers")
)

type home struct {
	servers     []Server
	logger      *slog.Logger
	machine     string
	timing      timing
	portmapPort int
	running     sync.WaitGroup // the goroutines of every session

	mu       sync.Mutex // guards the fields below
	current  *session
	failures int // sessions in a row that ended without an answer
	lastUsed int // index of the server that answered last
	closed   bool
}

// New returns a home without touching the network.
func New(options Options) remote.Home { return newHome(options) }

func newHome(options Options) *home {
	machine, _ := os.Hostname() // only a label in AUTH_SYS
	return &home{
		servers:     slices.Clone(options.Servers),
		logger:      cmp.Or(options.Logger, slog.New(slog.DiscardHandler)),
		machine:     cmp.Or(machine, "nearside"),
		timing:      defaultTiming,
		portmapPort: portmapPort,
	}
}

// session returns the session in use. If that has ended, it starts one with the
// next server, pausing once every server has failed.
func (h *home) session() (*session, error) {
	h.mu.Lock()
	defer h.mu.Unlock()
	last := h.current
	switch {
	case h.closed:
		return nil, fmt.Errorf("%w: %w", remote.ErrUnreachable, errClosed)
	case len(h.servers) == 0:
		return nil, fmt.Errorf("%w: %w", remote.ErrUnreachable, errNoServers)
	case last == nil:
		h.current = h.newSession(0, time.Now())
	case last.ctx.Err() != nil:
		h.failures++
		if last.answered.Load() {
			h.failures = 0
		}
		start := time.Now()
		if rounds := h.failures / len(h.servers); rounds > 0 && h.failures%len(h.servers) == 0 {
			start = start.Add(max(time.Until(last.start.Add(backOff(rounds-1))), 0))
		}
		h.current = h.newSession((last.index+1)%len(h.servers), start)
	}
	return h.current, nil
}

// noteServer reports it when the first answer of a session is from a new server.
func (h *home) noteServer(index int) {
	h.mu.Lock()
	last := h.lastUsed
	h.lastUsed = index
	h.mu.Unlock()
	if last != index {
		h.logger.Warn("another server of the home took over", "from", h.servers[last].Host, "to", h.servers[index].Host)
	}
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
