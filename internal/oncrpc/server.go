package oncrpc

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"net"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/nearside/nearside/internal/ratelog"
)

const acceptRetryDelay = 50 * time.Millisecond

// keepAlive finds a client that vanished within two minutes.
var keepAlive = net.KeepAliveConfig{Enable: true, Idle: time.Minute, Interval: 10 * time.Second, Count: 6}

// Serve answers calls to programs on listener, which it closes, until ctx ends.
// Calls that are running then get a moment to finish. It returns once they all
// have returned, and fails only if something else closes the listener.
//
// A call's context ends when its connection closes.
func Serve(ctx context.Context, listener net.Listener, logger *slog.Logger, programs ...Program) error {
	return newServer(defaultLimits, logger, programs).serve(ctx, listener)
}

type server struct {
	limits   limits
	programs []Program
	log      *ratelog.Logger
	workers  workers
	started  time.Time
	live     sync.WaitGroup // connections that are read or have calls

	lentCalls, lentRequestBytes, lentPatientBytes, lentProbeBytes atomic.Int64

	mu   sync.Mutex // guards open
	open map[*connection]struct{}
}

func newServer(limits limits, logger *slog.Logger, programs []Program) *server {
	return &server{
		limits:   limits,
		programs: programs,
		log:      ratelog.New(logger),
		started:  time.Now(),
		open:     make(map[*connection]struct{}),
	}
}

// now is a cheap monotonic clock.
func (s *server) now() time.Duration { return time.Since(s.started) }

func (s *server) serve(ctx context.Context, listener net.Listener) error {
	ctx, cancel := context.WithCancel(ctx)
	var watcher sync.WaitGroup
	watcher.Go(func() {
		s.closeStalled(ctx)
		_ = listener.Close()
	})
	err := s.accept(ctx, listener)
	cancel()
	watcher.Wait()

	for _, c := range s.connections() {
		c.stopReading()
	}
	impatience := time.AfterFunc(s.limits.shutdown, func() {
		for _, c := range s.connections() {
			c.close()
		}
	})
	defer impatience.Stop()
	s.live.Wait()
	s.workers.stop()
	return err
}

func (s *server) accept(ctx context.Context, listener net.Listener) error {
	for {
		socket, err := listener.Accept()
		switch {
		case err == nil:
			s.admit(context.WithoutCancel(ctx), socket)
		case ctx.Err() != nil:
			return nil
		case errors.Is(err, net.ErrClosed):
			return fmt.Errorf("accept on %v: %w", listener.Addr(), err)
		default:
			s.log.Warn("cannot accept a connection; trying again", "error", err)
			time.Sleep(acceptRetryDelay)
		}
	}
}

func (s *server) admit(ctx context.Context, socket net.Conn) {
	if tcp, ok := socket.(interface {
		SetKeepAliveConfig(net.KeepAliveConfig) error
	}); ok {
		_ = tcp.SetKeepAliveConfig(keepAlive)
	}
	c := newConnection(ctx, s, socket)
	s.mu.Lock()
	s.open[c] = struct{}{}
	s.mu.Unlock()
	if victim := s.surplus(); victim != nil {
		s.log.Warn("too many connections; closing the idlest of the client that has most",
			"limit", s.limits.connections, "client", victim.client)
		victim.close()
	}
	s.live.Add(1)
	s.workers.start(c)
}

// surplus picks a connection to close, if there are too many. Refusing the new
// one instead would let one client lock all others out; and NFS clients reconnect.
func (s *server) surplus() (victim *connection) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if len(s.open) <= s.limits.connections {
		return nil
	}
	counts := make(map[netip.Addr]int)
	for c := range s.open {
		counts[c.client.Addr()]++
	}
	most := 0
	for c := range s.open {
		count := counts[c.client.Addr()]
		if count > most || count == most && c.lastCall.Load() < victim.lastCall.Load() {
			victim, most = c, count
		}
	}
	return victim
}

func (s *server) connections() []*connection {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.Collect(maps.Keys(s.open))
}

func (s *server) forget(c *connection) {
	s.mu.Lock()
	defer s.mu.Unlock()
	delete(s.open, c)
}

// closeStalled watches all connections until ctx ends, which spares each call
// the cost of setting deadlines.
func (s *server) closeStalled(ctx context.Context) {
	ticker := time.NewTicker(s.limits.stall / stallChecks)
	defer ticker.Stop()
	for {
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
		}
		for _, c := range s.connections() {
			switch {
			case c.receiving.stalled(c.bytesRead.Load):
				s.log.Warn("closing a connection that stopped in the middle of a call", "client", c.client)
				c.close()
			case c.sending.stalled(func() int64 { return c.batchesSent.Load() + acknowledgedBytes(c.socket) }):
				s.log.Warn("closing a connection that does not take its replies", "client", c.client)
				c.close()
			}
		}
	}
}

// transfer tells when one direction of a connection should move but does not.
type transfer struct {
	underWay atomic.Bool

	// Only closeStalled uses these.
	progress   int64
	idleChecks int
}

func (t *transfer) stalled(progress func() int64) bool {
	if !t.underWay.Load() {
		t.idleChecks = 0
		return false
	}
	if now := progress(); now != t.progress {
		t.progress, t.idleChecks = now, 0
	}
	t.idleChecks++
	return t.idleChecks > stallChecks
}
