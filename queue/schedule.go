package queue

import (
	"maps"
	"slices"
	"sync"
	"sync/atomic"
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
	replayed  outcome = iota
	cutOff            // it met something passing
	failed            // it is held, or soon will be
	elsewhere         // it is another node's
)

type jobState uint8

const (
	waiting jobState = iota // for its time or its tokens
	ready                   // for a worker and the link
	running
	resting // until its next try
	foreign // for another node to run it
)

// job is what the schedule keeps of an update.
type job struct {
	seq, ticket catalog.Seq
	object      fsys.FileID
	above       []fsys.FileID
	wake        fsys.Time // when it is due or, if resting, tried again
	op          catalog.Op
	state       jobState
	tries       uint8
	holds       uint32 // how often it was held
	claimed     bool   // some node is running it
	movesDir    bool
	recheck     bool // while running: whose it is may have changed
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

	// moving counts the directory renames that some node is running, and
	// lastMove dates the end of the latest.
	moving   atomic.Int32
	lastMove atomic.Uint64
	index    func() catalog.Index

	mu          sync.Mutex
	loaded      bool
	foreign     map[*job]struct{}
	running     map[*job]struct{}
	jobs        map[catalog.Seq]*job
	implied     int
	held        map[catalog.Seq]struct{}
	tokens      tokens.Table[catalog.Seq, object]
	due, rests  *btree.BTreeG[*job]
	names, data lane
	flushes     map[*flush]struct{}
}

func newSchedule(export fsys.ExportID, lag time.Duration, index func() catalog.Index) *schedule {
	const degree = 16
	bySeq := func(a, b *job) bool { return a.seq < b.seq }
	byWake := func(a, b *job) bool { return a.wake < b.wake || a.wake == b.wake && a.seq < b.seq }
	return &schedule{
		foreign: map[*job]struct{}{}, running: map[*job]struct{}{},
		export: export, index: index, lag: lag, changed: make(chan struct{}, 1),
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
	if len(changes.Updates)+len(changes.Finished) == 0 && !changes.Reset {
		return
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	defer s.signal()
	if s.loaded = s.loaded && !changes.Reset; !s.loaded {
		return
	}
	for _, u := range changes.Updates {
		if u.Export == s.export {
			s.note(u)
		}
	}
	for _, seq := range changes.Finished {
		s.finish(s.jobs[seq])
	}
}

// load reads the whole queue, at first and after the catalog has skipped ahead.
func (s *schedule) load(eachUpdate func(func(*catalog.Update)) error) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.loaded {
		return nil
	}
	finished := maps.Clone(s.jobs)
	if err := eachUpdate(func(u *catalog.Update) {
		if delete(finished, u.Seq); u.Export == s.export {
			s.note(u)
		}
	}); err != nil {
		return err
	}
	for _, j := range finished {
		s.finish(j)
	}
	s.loaded = true
	s.lastMove.Store(uint64(s.index() + 1)) // any number may have been missed
	return nil
}

func (s *schedule) finish(j *job) {
	switch {
	case j == nil:
	case j.state == running:
		j.finished = true
	default:
		s.remove(j)
	}
}

func (s *schedule) setClaimed(j *job, claimed bool) {
	switch {
	case claimed == j.claimed:
	case claimed && j.movesDir:
		s.moving.Add(1)
	case j.movesDir:
		s.lastMove.Store(uint64(s.index() + 1))
		s.moving.Add(-1)
	}
	j.claimed = claimed
}

// reconsider has this node look again at whose each update is.
func (s *schedule) reconsider() {
	s.mu.Lock()
	defer s.mu.Unlock()
	for j := range s.foreign {
		s.makeReady(j)
	}
	for j := range s.running {
		j.recheck = true
	}
}

func (s *schedule) note(u *catalog.Update) {
	wake := min(u.Since, now()) + fsys.Time(s.lag)
	j := s.jobs[u.Seq]
	if j == nil {
		j = &job{seq: u.Seq, object: u.Object, above: u.Above, op: u.Op, implied: u.Implied, wake: wake}
		j.movesDir = u.Op == catalog.OpRename && u.Kind == fsys.Directory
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
	j.ticket, j.holds = u.Ticket, u.Failures
	if s.setClaimed(j, u.Runner != catalog.TenureID{}); !j.claimed {
		if j.recheck = true; j.state == foreign {
			s.makeReady(j) // its last runner may have let go of it for good
		}
	}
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
	s.setClaimed(j, false)
	delete(s.foreign, j)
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
	delete(s.foreign, j)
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
			j.state, j.recheck, s.running[j] = running, false, struct{}{}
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
	delete(s.running, j)
	switch {
	case j.finished:
		s.remove(j)
		return
	case how == elsewhere && j.recheck:
		s.makeReady(j)
		return
	case how == elsewhere || how == replayed: // the catalog will say when it is finished
		j.state, s.foreign[j] = foreign, struct{}{}
		return
	}
	rest := firstRetry << j.tries
	if how == cutOff {
		rest = min(rest, time.Second)
	}
	if rest < lastRetry {
		j.tries++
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
	granted := s.rests.Len() + s.names.ready.Len() + s.data.ready.Len() + len(s.running) + len(s.foreign)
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
