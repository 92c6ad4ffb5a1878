package catalog

import (
	"context"
	"sync"
	"time"
)

// signal wakes all who wait for something to change.
type signal struct {
	mu      sync.Mutex    // guards pending
	pending chan struct{} // nil if no one waits
}

func (s *signal) next() <-chan struct{} {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.pending == nil {
		s.pending = make(chan struct{})
	}
	return s.pending
}

func (s *signal) raise() {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.pending != nil {
		close(s.pending)
		s.pending = nil
	}
}

// await returns nil once met does, or else the cause of ctx or of the
// catalog's stop.
func (c *Catalog) await(ctx context.Context, met func() bool) error {
	for !met() {
		changed := c.progress.next()
		if met() {
			break
		}
		select {
		case <-changed:
		case <-ctx.Done():
			return context.Cause(ctx)
		case <-c.stopped.Done():
			return context.Cause(c.stopped)
		}
	}
	return nil
}

func (c *Catalog) awaitApplied(ctx context.Context, index Index) error {
	return c.await(ctx, func() bool { return c.Index() >= index })
}

func (c *Catalog) awaitAnnounced(index Index) error {
	return c.await(c.stopped, func() bool { return Index(c.announced.Load()) >= index })
}

// patiently bounds a wait for the cluster, with ErrNoQuorum as the cause.
func (c *Catalog) patiently(ctx context.Context) (context.Context, context.CancelFunc) {
	return context.WithTimeoutCause(ctx, c.tuning.patience, ErrNoQuorum)
}

// pause returns nil after d, or sooner the cause of ctx.
func pause(ctx context.Context, d time.Duration) error {
	select {
	case <-time.After(d):
	case <-ctx.Done():
	}
	return context.Cause(ctx)
}

// either returns a context that ends with the first of two.
func either(a, b context.Context) (context.Context, context.CancelFunc) {
	ctx, cancel := context.WithCancelCause(a)
	disarm := context.AfterFunc(b, func() { cancel(context.Cause(b)) })
	return ctx, func() {
		disarm()
		cancel(nil)
	}
}

// taskGroup owns goroutines that may be started while it is being stopped.
type taskGroup struct {
	mu      sync.Mutex // guards closed
	closed  bool
	running sync.WaitGroup
}

// spawn does nothing once wait has been called.
func (g *taskGroup) spawn(task func()) {
	g.mu.Lock()
	defer g.mu.Unlock()
	if !g.closed {
		g.running.Go(task)
	}
}

func (g *taskGroup) wait() {
	g.mu.Lock()
	g.closed = true
	g.mu.Unlock()
	g.running.Wait()
}
