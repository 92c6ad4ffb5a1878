package gateway

import (
	"context"
	"sync"

	"github.com/nearside/nearside/internal/catalog"
	"github.com/nearside/nearside/internal/fsys"
)

// maxTasks bounds an export's questions to home that are in progress.
const maxTasks = 8192

// A flight is a question to home. It goes on when its callers stop waiting.
type flight struct {
	asked
	done chan struct{}
	err  error // set before done is closed

	mu      sync.Mutex
	steps   int
	stepped chan struct{}
}

// asked says when a question to home was put, by the clock and by the catalog.
type asked struct {
	at    fsys.Time
	index catalog.Index
}

func (e *Export) askNow() asked { return asked{now(), e.catalog.Index()} }

// nextStep is closed when a flight with many parts has finished another.
func (f *flight) nextStep() <-chan struct{} {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.stepped == nil {
		f.stepped = make(chan struct{})
	}
	return f.stepped
}

func (f *flight) hasStepped() bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.steps > 0
}

func (f *flight) step() {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.steps++
	if f.stepped != nil {
		close(f.stepped)
		f.stepped = nil
	}
}

// launch runs a flight in the background. Landed is called there too, before
// the flight's waiters hear of it.
func (e *Export) launch(run func(context.Context, *flight) error, landed func(*flight)) *flight {
	f := &flight{asked: e.askNow(), done: make(chan struct{})}
	refused := e.tasks.Add(1) > maxTasks
	e.gateway.tasks.Go(func() {
		defer e.tasks.Add(-1)
		if f.err = fsys.ErrBusy; !refused {
			f.err = run(e.gateway.background, f)
		}
		landed(f)
		close(f.done)
	})
	return f
}

// flights lets callers with the same question share one flight.
type flights struct {
	mu     sync.Mutex
	flying map[question]*flight
}

// A question includes the user, since home may answer each differently.
type question struct {
	about catalog.Place
	user  fsys.UID
}

// join returns a flight that was launched at or after notBefore.
func (fs *flights) join(c call, about catalog.Place, notBefore fsys.Time, run func(call, *flight) error) *flight {
	key := question{about, c.who.UID}
	fs.mu.Lock()
	defer fs.mu.Unlock()
	if f := fs.flying[key]; f != nil && f.at >= notBefore {
		return f
	}
	who := c.cred()
	f := c.launch(func(ctx context.Context, f *flight) error {
		return run(c.begin(ctx, who), f)
	}, func(f *flight) {
		fs.mu.Lock()
		defer fs.mu.Unlock()
		if fs.flying[key] == f {
			delete(fs.flying, key)
		}
	})
	if fs.flying == nil {
		fs.flying = map[question]*flight{}
	}
	fs.flying[key] = f
	return f
}
