package remote

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"
)

const (
	pingEvery = time.Second
	// silenceLimit without any answer from home means that the link is down.
	silenceLimit = 5 * time.Second
	greetLimit   = 20 * time.Second
	retryEvery   = 200 * time.Millisecond
)

var (
	errPaused = errors.New("disconnected by the admin")
	errSilent = fmt.Errorf("no answer for %v", silenceLimit)
)

// Link watches the way to one home. Once home is away, calls through the Link
// fail at once, and so do those that were waiting for it.
type Link struct {
	home   Home
	logger *slog.Logger
	poke   chan struct{}

	answers atomic.Int64

	mu    sync.Mutex // orders changes of state
	state atomic.Pointer[linkState]
}

// linkState is never changed, only replaced.
type linkState struct {
	up     context.Context // nil unless the link is up; ends when it goes down
	cut    context.CancelFunc
	cause  error // why it is down; nil too before the first probe
	paused bool
	// next is closed when a probe ends or the state changes.
	next chan struct{}
}

// LinkStatus is a Link's state.
type LinkStatus struct {
	Up, Paused bool
	// Cause says why the link is down. It is nil until the first probe ends.
	Cause error
}

// NewLink returns a link that comes up once Run has reached home.
func NewLink(home Home, paused bool, logger *slog.Logger) *Link {
	l := &Link{home: home, logger: logger, poke: make(chan struct{}, 1)}
	l.state.Store(&linkState{next: make(chan struct{})})
	l.Pause(paused)
	return l
}

// Status reports the link's state. The channel is closed when that may have changed.
func (l *Link) Status() (LinkStatus, <-chan struct{}) {
	s := l.state.Load()
	return LinkStatus{s.up != nil, s.paused, s.cause}, s.next
}

// Down reports whether home is known to be away.
func (l *Link) Down() bool { return l.state.Load().cause != nil }

// Heard notes an answer in the course of a long Do, which shows that the link lives.
func (l *Link) Heard() { l.answers.Add(1) }

// Do runs call with a context that ends if the link goes down, which gives
// ErrUnreachable. While the link's state is not known yet, it waits.
func (l *Link) Do(ctx context.Context, call func(context.Context, Home) error) error {
	s := l.state.Load()
	for ; s.up == nil; s = l.state.Load() {
		if s.cause != nil {
			return unreachable(s.cause)
		}
		select {
		case <-s.next:
		case <-ctx.Done():
			return ctx.Err()
		}
	}
	callCtx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(s.up, cancel)()
	err := call(callCtx, l.home)
	switch {
	case err == nil:
		l.answers.Add(1)
	case ctx.Err() != nil:
		return ctx.Err()
	case s.up.Err() != nil:
		return unreachable(l.state.Load().cause)
	case errors.Is(err, ErrUnreachable):
		l.Probe()
	}
	return err
}

// unreachable keeps only the words of cause, which must not pass for home's
// verdict on a file.
func unreachable(cause error) error {
	if cause == nil {
		return ErrUnreachable
	}
	return fmt.Errorf("%w: %s", ErrUnreachable, cause.Error())
}

// Probe has the link checked now.
func (l *Link) Probe() {
	select {
	case l.poke <- struct{}{}:
	default:
	}
}

// Pause starts or ends a planned outage.
func (l *Link) Pause(paused bool) {
	l.change(func(s *linkState) {
		if s.paused == paused {
			return
		}
		s.paused, s.up, s.cause = paused, nil, nil
		if paused {
			s.cause = errPaused
		}
	})
	l.Probe()
}

// Fail takes the link down until home can be greeted again, and returns the
// error for the caller to pass on.
func (l *Link) Fail(cause error) error {
	l.change(func(s *linkState) {
		if !s.paused {
			s.up, s.cause = nil, cause
		}
	})
	return unreachable(cause)
}

func (l *Link) change(edit func(*linkState)) {
	l.mu.Lock()
	defer l.mu.Unlock()
	old := l.state.Load()
	s := *old
	edit(&s)
	s.next = make(chan struct{})
	l.state.Store(&s)
	close(old.next)
	if old.up != nil && s.up == nil {
		old.cut()
	}
	switch {
	case old.up == nil && s.up != nil:
		l.logger.Info("home is connected")
	case old.cause == nil && s.cause != nil:
		l.logger.Warn("home is disconnected", "cause", s.cause)
	}
}

// Run probes home until ctx ends. Before the link comes up, greet must accept
// the home that answers.
func (l *Link) Run(ctx context.Context, greet func(context.Context, Home) error) {
	for ctx.Err() == nil {
		wait := pingEvery
		if s := l.state.Load(); !s.paused {
			if err := l.probe(ctx, s, greet); err != nil && ctx.Err() == nil {
				_ = l.Fail(err)
				wait = retryEvery
			}
		}
		select {
		case <-ctx.Done():
		case <-l.poke:
		case <-time.After(wait):
		}
	}
}

func (l *Link) probe(ctx context.Context, was *linkState, greet func(context.Context, Home) error) error {
	if err := l.ping(ctx); err != nil {
		return err
	}
	if was.up == nil {
		greetCtx, cancel := context.WithTimeout(ctx, greetLimit)
		defer cancel()
		if err := greet(greetCtx, l.home); err != nil {
			return err
		}
	}
	l.change(func(s *linkState) {
		if was.up == nil && s.up == nil && !s.paused {
			s.up, s.cut = context.WithCancel(ctx)
			s.cause = nil
		}
	})
	return nil
}

// ping waits for as long as other calls get answers: a full link is slow, not
// dead. It counts ticks, not time, so that a stall of our own is not blamed on home.
func (l *Link) ping(ctx context.Context) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	result := make(chan error, 1)
	go func() { result <- l.home.Ping(ctx) }()

	const ticks = 10
	ticker := time.NewTicker(silenceLimit / ticks)
	defer ticker.Stop()
	for silent, heard := 0, l.answers.Load(); silent < ticks; silent++ {
		select {
		case err := <-result:
			return err
		case <-ticker.C:
		}
		if now := l.answers.Load(); now != heard {
			silent, heard = -1, now
		}
	}
	cancel()
	if err := <-result; err == nil {
		return nil
	}
	return errSilent
}
