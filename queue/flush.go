package queue

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/nearside/nearside/internal/catalog"
	"github.com/nearside/nearside/internal/fsys"
)

// ErrHeld says that a flush cannot end, because of an update that home refused
// or that clashes with a change there.
var ErrHeld = errors.New("an update is held")

// scope is the updates that a flush waits for. Nodes send it to each other.
type scope struct {
	UpTo    catalog.Seq
	File    fsys.FileID
	Parents []fsys.FileID
}

func (s scope) covers(j *job) bool {
	return j.ticket <= s.UpTo && (j.object == s.File || slices.Contains(j.above, s.File) ||
		j.op == catalog.OpRename && slices.Contains(s.Parents, j.object))
}

// flush is one caller's wait. The schedule's mutex guards it.
type flush struct {
	scope
	left map[catalog.Seq]struct{}
	done chan struct{}
	// holds is how often each update had been held when the flush began.
	holds map[catalog.Seq]uint32
}

func (f *flush) drop(seq catalog.Seq) {
	if _, waited := f.left[seq]; waited {
		if delete(f.left, seq); len(f.left) == 0 {
			select {
			case f.done <- struct{}{}:
			default:
			}
		}
	}
}

// Flush returns nil once home has all that is queued now for file and what is
// below it, and the renames of its parents. It tries held updates again, sends
// all that it can, and waits through an outage.
func (q *Queue) Flush(ctx context.Context, file fsys.FileID, parents []fsys.FileID) error {
	if err := q.catchUp(); err != nil {
		return err
	}
	f := q.schedule.beginFlush(scope{q.schedule.newest(), file, parents})
	defer q.schedule.endFlush(f)
	defer q.urgeOthers(ctx, f.scope)()
	ticker := time.NewTicker(200 * time.Millisecond)
	defer ticker.Stop()
	for {
		left, obstacle := q.schedule.progress(f)
		if left == 0 {
			return nil
		}
		if u := q.readUpdate(obstacle); u != nil {
			return fmt.Errorf("%w: %s %q: %s", ErrHeld, u.Op, q.PathOf(u), u.Hold.Cause)
		}
		select {
		case <-f.done:
		case <-ticker.C:
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

// catchUp returns once the schedule has every update that was acknowledged anywhere.
func (q *Queue) catchUp() error {
	if err := q.catalog.Settle(); err != nil {
		return err
	}
	return q.schedule.load(q.catalog.EachUpdate)
}

func (s *schedule) newest() (newest catalog.Seq) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for seq := range s.jobs {
		newest = max(newest, seq)
	}
	return newest
}

func (s *schedule) beginFlush(what scope) *flush {
	f := &flush{what, map[catalog.Seq]struct{}{}, make(chan struct{}, 1), map[catalog.Seq]uint32{}}
	s.mu.Lock()
	defer s.mu.Unlock()
	defer s.signal()
	for seq := range s.held {
		f.holds[seq] = s.jobs[seq].holds
	}
	for _, j := range s.jobs {
		s.include(f, j)
	}
	for j, ok := s.rests.Min(); ok && len(f.left) > 0; j, ok = s.rests.Min() {
		s.makeReady(j)
	}
	s.flushes[f] = struct{}{}
	return f
}

func (s *schedule) endFlush(f *flush) {
	s.mu.Lock()
	defer s.mu.Unlock()
	delete(s.flushes, f)
}

func (s *schedule) include(f *flush, j *job) {
	if f.covers(j) {
		f.left[j.seq] = struct{}{}
		s.upgrade(j)
	}
}

// progress counts what f waits for. If all of that is stuck, it also names a
// held update that is to blame.
func (s *schedule) progress(f *flush) (left int, obstacle catalog.Seq) {
	s.mu.Lock()
	defer s.mu.Unlock()
	var stuck []catalog.Seq
	for seq := range s.held {
		if j := s.jobs[seq]; !j.claimed && j.holds > f.holds[seq] {
			stuck = append(stuck, seq)
		}
	}
	slices.Sort(stuck)
	behind := s.tokens.Behind(stuck)
	var oldest catalog.Seq
	for seq := range f.left {
		if behind[seq] == 0 {
			return len(f.left), 0
		}
		if oldest == 0 || seq < oldest {
			oldest = seq
		}
	}
	return len(f.left), behind[oldest]
}
