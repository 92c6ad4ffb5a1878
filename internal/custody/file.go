package custody

import (
	"context"
	"math"
	"slices"
	"sync"

	"github.com/nearside/nearside/internal/chunks"
	"github.com/nearside/nearside/internal/fsys"
)

var wholeFile = fsys.Range{End: math.MaxInt64}

// file is what a node keeps in memory of a file in use. Its locks nest in the
// order steps, ranges, mu, Service.mu.
type file struct {
	id   fsys.FileID
	refs int // guarded by Service.mu

	// steps keeps the copying of a mirror apart from the cleaning of a batch.
	steps  sync.Mutex
	ranges rangeLock

	mu sync.Mutex
	// While writes are on their way to the mirrors, clients are shown the state
	// without them, since a failover could still undo them.
	writing int
	shown   chunks.State
	changes uint64 // counts the writes
	// distrusts counts the changes that only some copies took. One of them
	// spoils an alignment that is under way.
	distrusts uint64
	copying   *copying // the mirrors' alignment, if it is under way
}

// use returns a file's record, which the caller passes to done.
func (s *Service) use(id fsys.FileID) *file {
	s.mu.Lock()
	defer s.mu.Unlock()
	f := s.files[id]
	if f == nil {
		f = &file{id: id}
		s.files[id] = f
	}
	f.refs++
	return f
}

func (s *Service) done(f *file) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if f.refs--; f.refs == 0 {
		delete(s.files, f.id)
	}
}

func (f *file) state(data *chunks.File) chunks.State {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.writing > 0 {
		return f.shown
	}
	return data.State()
}

func (f *file) beginWrite(data *chunks.File) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.writing++; f.writing == 1 {
		f.shown = data.State()
	}
	f.changes++
}

// endWrite lets show bring the write into what clients see.
func (f *file) endWrite(show func(*chunks.State)) (before, after chunks.State) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.writing--
	before = f.shown
	show(&f.shown)
	return before, f.shown
}

func (f *file) changeCount() uint64 {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.changes
}

func (f *file) distrustCount() uint64 {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.distrusts
}

type lockMode bool

const (
	shared    lockMode = false
	exclusive lockMode = true
)

// rangeLock grants byte ranges in the order asked. All of the file, shared,
// keeps writers out and lets readers in.
type rangeLock struct {
	mu    sync.Mutex
	queue []*rangeClaim
}

type rangeClaim struct {
	fsys.Range
	mode    lockMode
	waits   int // for earlier claims
	granted chan struct{}
}

func (c *rangeClaim) conflicts(other *rangeClaim) bool {
	return (c.mode == exclusive || other.mode == exclusive) && c.Start < other.End && other.Start < c.End
}

func (l *rangeLock) lock(ctx context.Context, r fsys.Range, mode lockMode) (*rangeClaim, error) {
	claim := &rangeClaim{Range: r, mode: mode}
	l.mu.Lock()
	for _, earlier := range l.queue {
		if claim.conflicts(earlier) {
			claim.waits++
		}
	}
	if claim.waits > 0 {
		claim.granted = make(chan struct{})
	}
	l.queue = append(l.queue, claim)
	l.mu.Unlock()
	if claim.granted == nil {
		return claim, nil
	}
	select {
	case <-claim.granted:
		return claim, nil
	case <-ctx.Done():
		l.unlock(claim)
		return nil, ctx.Err()
	}
}

func (l *rangeLock) unlock(claim *rangeClaim) {
	l.mu.Lock()
	defer l.mu.Unlock()
	at := slices.Index(l.queue, claim)
	l.queue = slices.Delete(l.queue, at, at+1)
	for _, later := range l.queue[at:] {
		if later.conflicts(claim) {
			if later.waits--; later.waits == 0 {
				close(later.granted)
			}
		}
	}
}

// with runs do under the lock.
func (l *rangeLock) with(ctx context.Context, r fsys.Range, mode lockMode, do func() error) error {
	claim, err := l.lock(ctx, r, mode)
	if err != nil {
		return err
	}
	defer l.unlock(claim)
	return do()
}
