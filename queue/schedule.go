package queue

import (
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/google/btree"

	"github.com/nearside/nearside/internal/catalog"
	"github.com/nearside/nearside/internal/fsys"
	"github.com/nearside/nearside/tokens"
)

const (
	// Data and names have lanes of their own, so that big files cannot keep
	// every worker waiting for the link.
	nameWorkers = 384
	dataWorkers = 128

	firstRetry = 50 * time.Millisecond
	lastRetry  = 30 * time.Second
)

// outcome is how one replay of an update ended.
type outcome uint8

const (
	replayed outcome = iota
	cutOff           // home went away
	failed           // it is held, or met something passing
)

type jobState uint8

const (
	waiting jobState = iota // for its time or its tokens
	ready                   // for a worker and the link
	running
	resting // until its next try
)

// job is what the schedule keeps of an update.
type job struct {
	seq, ticket catalog.Seq
	object      fsys.FileID
	above       []fsys.FileID
	wake        fsys.Time // when it is due or, if resting, tried again
	op          catalog.Op
	state       jobState
	failures    uint8
	implied     bool
	finished    bool // while running: it has left the catalog
}

type lane struct {
	ready *btree.BTreeG[*job]
	free  int
}

// schedule decides which updates run when. It mirrors the catalog's queue and
// does no I/O.
type schedule struct {
	export  fsys.ExportID
	lag     time.Duration
	changed chan struct{}

	mu          sync.Mutex
	jobs        map[catalog.Seq]*job
	implied     int
	held        map[catalog.Seq]struct{}
	tokens      tokens.Table[catalog.Seq, object]
	due, rests  *btree.BTreeG[*job]
	names, data lane
	flushes     map[*flush]struct{}
}

func newSchedule(export fsys.ExportID, lag time.Duration) *schedule {
	const degree = 16
	bySeq := func(a, b *job) bool { return a.seq < b.seq }
	byWake := func(a, b *job) bool { return a.wake < b.wake || a.wake == b.wake && a.seq < b.seq }
	return &schedule{
		export: export, lag: lag, changed: make(chan struct{}, 1),
		jobs: map[catalog.Seq]*job{}, held: map[catalog.Seq]struct{}{}, flushes: map[*flush]struct{}{},
		due: btree.NewG(degree, byWake), rests: btree.NewG(degree, byWake),
		names: lane{btree.NewG(degree, bySeq), nameWorkers},
		data:  lane{btree.NewG(degree, bySeq), dataWorkers},
	}
}

func (s *schedule) laneOf(j *job) *lane {
	if j.op == catalog.OpData {
		return &s.data
	}
	return &s.names
}

func (s *schedule) signal() {
	select {
	case s.changed <- struct{}{}:
	default:
	}
}

// follow brings in what one entry of the catalog's log did.
func (s *schedule) follow(changes catalog.Changes) {
	if len(changes.Updates)+len(changes.Finished) == 0 {
		return
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, u := range changes.Updates {
		if u.Export == s.export {
			s.note(u)
		}
	}
	for _, seq := range changes.Finished {
		switch j := s.jobs[seq]; {
		case j == nil:
		case j.state == running:
			j.finished = true // its tokens stay until its calls have ended
		default:
			s.remove(j)
		}
	}
	s.signal()
}

func (s *schedule) note(u *catalog.Update) {
	wake := min(u.Since, now()) + fsys.Time(s.lag)
	j := s.jobs[u.Seq]
	if j == nil {
		j = &job{seq: u.Seq, object: u.Object, above: u.Above, op: u.Op, implied: u.Implied, wake: wake}
		s.jobs[j.seq] = j
		s.tokens.Share(j.seq, claimsOf(u))
		s.due.ReplaceOrInsert(j)
		if j.implied {
			s.implied++
		}
	} else if _, waits := s.due.Delete(j); waits {
		j.wake = min(j.wake, wake)
		s.due.ReplaceOrInsert(j)
	}
	j.ticket = u.Ticket
	if u.Hold != (catalog.Hold{}) {
		s.held[j.seq] = struct{}{}
	} else {
		delete(s.held, j.seq)
	}
	for f := range s.flushes {
		s.include(f, j)
	}
}

func (s *schedule) remove(j *job) {
	s.due.Delete(j)
	s.rests.Delete(j)
	s.laneOf(j).ready.Delete(j)
	delete(s.jobs, j.seq)
	delete(s.held, j.seq)
	if j.implied {
		s.implied--
	}
	s.grant(s.tokens.Release(j.seq))
	for f := range s.flushes {
		f.drop(j.seq)
	}
}

func (s *schedule) grant(seqs []catalog.Seq) {
	for _, seq := range seqs {
		s.makeReady(s.jobs[seq])
	}
}

func (s *schedule) makeReady(j *job) {
	s.due.Delete(j)
	s.rests.Delete(j)
	j.state = ready
	s.laneOf(j).ready.ReplaceOrInsert(j)
}

func (s *schedule) upgrade(j *job) {
	s.due.Delete(j)
	s.grant(s.tokens.Upgrade(j.seq))
}

// next returns the updates to start, and how long nothing else will fall due.
func (s *schedule) next(at time.Time, linkUp bool) (start []catalog.Seq, idle time.Duration) {
	s.mu.Lock()
	defer s.mu.Unlock()
	wake := func(timers *btree.BTreeG[*job], action func(*job)) time.Duration {
		for j, ok := timers.Min(); ok; j, ok = timers.Min() {
			if wait := j.wake.Std().Sub(at); wait > 0 {
				return wait
			}
			action(j)
		}
		return time.Hour
	}
	idle = min(wake(s.due, s.upgrade), wake(s.rests, s.makeReady))
	for _, l := range []*lane{&s.names, &s.data} {
		for ; linkUp && l.free > 0 && l.ready.Len() > 0; l.free-- {
			j, _ := l.ready.DeleteMin()
			j.state = running
			start = append(start, j.seq)
		}
	}
	return start, idle
}

// returned takes an update back from its worker.
func (s *schedule) returned(seq catalog.Seq, how outcome, at time.Time) {
	s.mu.Lock()
	defer s.mu.Unlock()
	defer s.signal()
	j := s.jobs[seq]
	s.laneOf(j).free++
	if j.finished || how == replayed {
		s.remove(j)
		return
	}
	rest := firstRetry << j.failures
	if how == cutOff {
		rest = min(rest, time.Second)
	}
	if rest < lastRetry {
		j.failures++
	}
	j.state, j.wake = resting, fsys.TimeOf(at.Add(min(rest, lastRetry)))
	s.rests.ReplaceOrInsert(j)
}

func (s *schedule) hurry() (moving bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	defer s.signal()
	for j, ok := s.due.Min(); ok; j, ok = s.due.Min() {
		s.upgrade(j)
	}
	granted := s.rests.Len() + s.names.ready.Len() + s.data.ready.Len() +
		nameWorkers - s.names.free + dataWorkers - s.data.free
	return granted > len(s.held)
}

func (s *schedule) counts() (queued, held int) {
	s.mu.Lock()
	defer s.mu.Unlock()
	return len(s.jobs) - s.implied, len(s.held)
}

func (s *schedule) under(dir fsys.FileID) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.tokens.Held(object{file: dir, aspect: location})
}

func (s *schedule) heldSeqs() []catalog.Seq {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.Sorted(maps.Keys(s.held))
}
