package spread

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"strings"
	"sync"

	"github.com/nearside/nearside/remote"
)

// maxCausesShown bounds the streams that an error names.
const maxCausesShown = 3

var (
	errAllTried   = errors.New("every stream was tried")
	errNoGateway  = errors.New("no gateway is up")
	errAvoided    = unreachable(errors.New("the stream has fallen silent"))
	errAnotherTop = errors.New("the servers that answer show another top directory")
)

// health is what is known of a stream. The values travel between nodes.
type health uint8

const (
	unknown health = iota
	working
	late // it owes an answer, and is used only if no stream is working
	down
)

// condition is what a gateway knows of one of its streams.
type condition struct {
	Health health
	Cause  string // why it is down
	Top    top
}

func (c condition) isAlive() bool { return c.Health == working || c.Health == late }

// stream is one gateway's way to one server.
type stream struct {
	gateway string // empty for this node
	server  int    // its place in the gateway's list
	carry   func(context.Context, *call) (result, error)

	// The table's mutex guards the rest.
	condition
	alive, usable term
	shunned       bool // for its top directory, which has been logged
	gauges        [directions]gauge
}

func (s *stream) String() string {
	if s.gateway == "" {
		return fmt.Sprintf("server %d", s.server+1)
	}
	return fmt.Sprintf("server %d through %q", s.server+1, s.gateway)
}

// term is a context that lasts for as long as something holds of a stream.
type term struct {
	ctx context.Context
	end context.CancelCauseFunc
}

func (t *term) set(holds bool, otherwise error) {
	if t.ctx == nil || holds && t.ctx.Err() != nil {
		t.ctx, t.end = context.WithCancelCause(context.Background())
	}
	if !holds {
		t.end(otherwise)
	}
}

// table is every stream that a node knows of, and the pieces waiting for one.
type table struct {
	logger *slog.Logger

	mu  sync.Mutex // guards the fields below, and those of each stream
	all []*stream  // in order of preference
	// usable are the streams that take new calls. The slice is never changed.
	usable []*stream
	// failure says why there are none. It is nil while some may yet turn up.
	failure    error
	suspension error
	// peersUnknown says that the other gateways' streams are still to be added.
	peersUnknown bool
	top          top // what a usable stream shows; zero until one is chosen
	changed      chan struct{}
	queues       [directions]pieceQueue
}

func newTable(logger *slog.Logger) *table {
	return &table{logger: logger, changed: make(chan struct{}), failure: unreachable(errNoGateway)}
}

// edit makes a change, and then draws every consequence of it.
func (t *table) edit(change func()) {
	t.mu.Lock()
	defer t.mu.Unlock()
	change()
	t.followTop()
	t.usable, t.failure = t.choose()
	for _, s := range t.all {
		gone := errors.New(cmp.Or(s.Cause, errStopped.Error()))
		s.alive.set(s.isAlive(), gone)
		if s.isAlive() {
			gone = errAvoided
		} else {
			s.gauges[reading].forget()
			s.gauges[writing].forget()
		}
		s.usable.set(slices.Contains(t.usable, s), gone)
	}
	close(t.changed)
	t.changed = make(chan struct{})
	t.dispatch(reading)
	t.dispatch(writing)
}

func (t *table) choose() (usable []*stream, failure error) {
	if t.suspension != nil {
		return nil, unreachable(t.suspension)
	}
	for _, wanted := range []health{working, late} {
		for _, s := range t.all {
			if s.Health == wanted && s.Top == t.top {
				usable = append(usable, s)
			}
		}
		if len(usable) > 0 {
			return usable, nil
		}
	}
	if t.expectsMore() {
		return nil, nil
	}
	var causes []string
	for _, s := range t.all {
		if s.isAlive() {
			return nil, unreachable(errAnotherTop)
		}
		if len(causes) < maxCausesShown {
			causes = append(causes, fmt.Sprintf("%v: %s", s, s.Cause))
		}
	}
	if len(causes) == 0 {
		return nil, unreachable(errNoGateway)
	}
	return nil, fmt.Errorf("%w: %s", remote.ErrUnreachable, strings.Join(causes, "; "))
}

func (t *table) expectsMore() bool {
	return t.peersUnknown || slices.ContainsFunc(t.all, func(s *stream) bool { return s.Health == unknown })
}

// add needs an edit.
func (t *table) add(s *stream) {
	t.all = append(t.all, s)
	slices.SortFunc(t.all, func(a, b *stream) int {
		return cmp.Or(min(len(a.gateway), 1)-min(len(b.gateway), 1), a.server-b.server, strings.Compare(a.gateway, b.gateway))
	})
}

// remove needs an edit.
func (t *table) remove(s *stream, cause error) {
	s.condition = condition{Health: down, Cause: cause.Error()}
	s.alive.set(false, cause)
	s.usable.set(false, cause)
	t.all = slices.DeleteFunc(t.all, func(other *stream) bool { return other == s })
}

// report sets a stream's condition, unless the news comes from a watcher whose
// time is up.
func (t *table) report(ctx context.Context, s *stream, change func(*condition)) {
	t.mu.Lock()
	next := s.condition
	change(&next)
	same := next == s.condition
	t.mu.Unlock()
	if same {
		return
	}
	t.edit(func() {
		if ctx.Err() == nil && t.suspension == nil {
			change(&s.condition)
		}
	})
}

// suspend takes every stream down for a cause or, given nil, has them found out anew.
func (t *table) suspend(cause error) {
	t.edit(func() {
		if errors.Is(t.suspension, errStopped) || cause == nil && t.suspension == nil {
			return
		}
		t.suspension = cause
		for _, s := range t.all {
			s.condition = condition{}
			if cause != nil {
				s.condition = condition{Health: down, Cause: cause.Error()}
			}
		}
	})
}

func (t *table) suspended() error {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.suspension != nil {
		return t.failure
	}
	return nil
}

// until waits for ready, which it calls with the mutex held, after each edit.
func (t *table) until(ctx context.Context, ready func() bool) error {
	for ctx.Err() == nil {
		t.mu.Lock()
		done, changed := ready(), t.changed
		t.mu.Unlock()
		if done {
			return nil
		}
		select {
		case <-changed:
		case <-ctx.Done():
		}
	}
	return ctx.Err()
}

// await returns the usable streams, of which there is at least one.
func (t *table) await(ctx context.Context) (usable []*stream, failure error) {
	err := t.until(ctx, func() bool {
		usable, failure = t.usable, t.failure
		return len(usable) > 0 || failure != nil
	})
	return usable, cmp.Or(err, failure)
}

// ping fails once before the table turns to another top directory, so that its
// caller checks that directory before it goes on.
func (t *table) ping(ctx context.Context) (failure error) {
	err := t.until(ctx, func() bool {
		failure = t.failure
		return failure != nil || len(t.usable) > 0 && t.usable[0].Health == working
	})
	if err == nil && failure != nil {
		t.edit(func() {
			if t.failure != nil {
				t.top = top{}
			}
		})
	}
	return cmp.Or(err, failure)
}
