package spread

import (
	"context"
	"errors"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/nearside/nearside/internal/fsys"
	"github.com/nearside/nearside/remote"
)

// server is one of this node's own streams.
type server struct {
	*stream
	home   *Home
	client remote.Home
	poke   chan struct{} // has it pinged now
	// suspect says that it has called a handle stale, and so may have lost its
	// top directory too.
	suspect atomic.Bool

	answers, received, sent atomic.Int64
}

func newServer(h *Home, index int, client remote.Home) *server {
	s := &server{home: h, client: client, poke: make(chan struct{}, 1)}
	s.stream = &stream{server: index, carry: s.do}
	h.streams.edit(func() { h.streams.add(s.stream) })
	return s
}

// doAlone makes a call on a server that nobody watches.
func (s *server) doAlone(ctx context.Context, c *call) (result, error) {
	if err := s.home.streams.suspended(); err != nil {
		return result{}, err
	}
	return s.do(ctx, c)
}

func (s *server) do(ctx context.Context, c *call) (result, error) {
	r, err := c.apply(ctx, s.client)
	switch {
	case err == nil:
		s.answers.Add(1)
		s.received.Add(int64(r.Count))
		if c.Op == opWrite {
			s.sent.Add(int64(len(c.data)))
		}
		if c.Op == opRoot && s.home.lone == nil {
			s.home.streams.report(ctx, s.stream, func(c *condition) { c.Top = topOf(r.File) })
		}
	case errors.Is(err, fsys.ErrStale):
		s.suspect.Store(true)
	case errors.Is(err, remote.ErrUnreachable):
		select {
		case s.poke <- struct{}{}:
		default:
		}
	}
	return r, err
}

// watch keeps the stream's condition up to date until ctx ends.
func (s *server) watch(ctx context.Context) {
	t, waits := s.home.streams, s.home.timing
	for failed := false; ; {
		err := s.probe(ctx)
		if ctx.Err() != nil {
			return
		}
		if err == nil {
			if failed {
				s.home.logger.Info("a server of the home answers again", "stream", s.String())
			}
			failed = false
			sleep(ctx, waits.probe, s.poke)
			continue
		}
		if !failed {
			s.home.logger.Warn("this gateway cannot use a server of the home", "stream", s.String(), "cause", wordsOf(err))
		}
		failed = true
		t.report(ctx, s.stream, func(c *condition) { *c = condition{Health: down, Cause: wordsOf(err)} })
		sleep(ctx, waits.retry, nil)
	}
}

func (s *server) probe(ctx context.Context) error {
	t := s.home.streams
	err := s.home.timing.outwait(ctx, s.answers.Load, func(ctx context.Context) error { return s.client.Ping(ctx) }, func(now health) {
		t.report(ctx, s.stream, func(c *condition) { c.waver(now) })
	})
	if err != nil {
		return err
	}
	t.mu.Lock()
	was := s.condition
	t.mu.Unlock()

	mountCtx, cancel := context.WithTimeout(ctx, s.home.timing.mount)
	defer cancel()
	if was.isAlive() && (!s.suspect.Swap(false) || s.stillHas(ctx, was.Top)) {
		t.report(ctx, s.stream, func(c *condition) { c.waver(working) })
		return nil
	}
	root, err := s.client.Root(mountCtx)
	if err == nil {
		t.report(ctx, s.stream, func(c *condition) { *c = condition{Health: working, Top: topOf(root)} })
	}
	return err
}

// stillHas gives the server the benefit of the doubt, since no pings go out
// while it waits.
func (s *server) stillHas(ctx context.Context, shown top) bool {
	ctx, cancel := context.WithTimeout(ctx, s.home.timing.late)
	defer cancel()
	_, err := s.client.Stat(ctx, fsys.Cred{}, shown.Handle)
	return !errors.Is(err, fsys.ErrStale)
}

// waver moves a stream that is alive between working and late.
func (c *condition) waver(now health) {
	if c.isAlive() {
		c.Health = now
	}
}

// outwait runs ask, and tells note whether its stream is working or late
// meanwhile. It waits for as long as answers goes up: a full link is slow, not
// dead. It counts ticks, not time, so that a stall of our own is not blamed on others.
func (waits timing) outwait(ctx context.Context, answers func() int64, ask func(context.Context) error, note func(health)) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	outcome := make(chan error, 1)
	go func() { outcome <- ask(ctx) }()

	tick := waits.late / 3
	ticker := time.NewTicker(tick)
	defer ticker.Stop()
	for silence, heard := time.Duration(0), answers(); silence < waits.dead; {
		select {
		case err := <-outcome:
			return err
		case <-ticker.C:
		}
		silence += tick
		if now := answers(); now != heard {
			silence, heard = 0, now
			note(working)
		} else if silence >= waits.late {
			note(late)
		}
	}
	cancel()
	if err := <-outcome; err == nil {
		return nil
	}
	return fmt.Errorf("no answer for %v", waits.dead)
}
