package chunks

import (
	"errors"
	"fmt"
	"sync"
	"sync/atomic"

	"github.com/nearside/nearside/internal/fsys"
)

const (
	dirtyPercent = 90
	// diskMargin is left free on the file system, because Pebble cannot go on without space.
	diskMargin = 16 << 20
	// diskCheckBlocks may be allocated between two looks at the file system.
	diskCheckBlocks = 1024
	maxEvictBlocks  = (64 << 20) / blockSize
)

// errShort says that eviction must come first.
var errShort = errors.New("no free blocks")

// A claim is blocks that are spoken for, but in no map.
type claim struct{ blocks, dirtyBlocks int64 }

// space accounts for the store's capacity, in blocks.
type space struct {
	capacity  int64
	available func() (int64, error) // bytes, on the file system
	low       chan struct{}
	// clock counts the blocks ever claimed. It dates uses, for eviction.
	clock atomic.Uint64

	mu         sync.Mutex
	exports    map[fsys.ExportID]tally
	total      tally
	claimed    claim
	diskBudget int64
	starved    bool // a claim was refused that the end of another might allow
	room       chan struct{}
}

func (s *space) init(capacity int64, usage map[fsys.ExportID]tally, clock uint64, available func() (int64, error)) {
	s.capacity, s.exports, s.available = capacity/blockSize, usage, available
	s.low = make(chan struct{}, 1)
	s.clock.Store(clock)
	for _, t := range usage {
		s.total = s.total.plus(t)
	}
}

// evictStep is how much eviction frees beyond what is needed.
func (s *space) evictStep() int64 { return min(s.capacity/32, maxEvictBlocks) }

// ageSlack is how far a chunk's recorded use may lag behind its real one.
func (s *space) ageSlack() uint64 { return uint64(s.capacity / 16) }

func (s *space) freeLocked() int64 { return s.capacity - s.total.blocks - s.claimed.blocks }

func (s *space) dirtyRoomLocked() int64 {
	return max(s.capacity*dirtyPercent/100-s.total.dirtyBlocks-s.claimed.dirtyBlocks, 0)
}

func (s *space) dirtyRoom() int64 {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.dirtyRoomLocked()
}

// supply returns the blocks that are free and those that hold only clean data.
func (s *space) supply() (free, clean int64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.freeLocked(), s.total.blocks - s.total.dirtyBlocks
}

// take grants a claim, or returns ErrFull, errShort or fsys.ErrNoSpace.
func (s *space) take(c claim) error {
	if c == (claim{}) {
		return nil
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if c.dirtyBlocks > 0 && c.dirtyBlocks > s.dirtyRoomLocked() {
		s.starved = s.starved || s.claimed.dirtyBlocks > 0
		return ErrFull
	}
	if c.blocks > 0 && c.blocks > s.freeLocked() {
		s.starved = true
		return errShort
	}
	if err := s.checkDisk(c.blocks); err != nil {
		return err
	}
	s.claimed.blocks += c.blocks
	s.claimed.dirtyBlocks += c.dirtyBlocks
	s.clock.Add(uint64(c.blocks))
	if s.freeLocked() < s.evictStep() {
		notify(s.low)
	}
	return nil
}

func (s *space) checkDisk(blocks int64) error {
	if blocks <= s.diskBudget {
		s.diskBudget -= blocks
		return nil
	}
	bytes, err := s.available()
	if err != nil {
		return err
	}
	spare := (bytes-diskMargin)/blockSize - blocks
	if spare < 0 {
		return fmt.Errorf("%w: the cache's file system has only %d bytes free", fsys.ErrNoSpace, bytes)
	}
	s.diskBudget = min(spare, diskCheckBlocks)
	return nil
}

// hold claims blocks that are about to leave the maps, until they have left the disk too.
func (s *space) hold(blocks int64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.claimed.blocks += blocks
}

// account records a change to an export's maps and ends a claim, in one step.
func (s *space) account(export fsys.ExportID, change tally, ended claim) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.exports[export] = s.exports[export].plus(change)
	s.total = s.total.plus(change)
	s.endLocked(ended)
	if change.dirty < 0 {
		s.announceRoom()
	}
}

// giveBack ends a claim that was not used up.
func (s *space) giveBack(c claim) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.endLocked(c)
	if s.starved {
		s.announceRoom()
	}
}

func (s *space) endLocked(c claim) {
	s.claimed.blocks -= c.blocks
	s.claimed.dirtyBlocks -= c.dirtyBlocks
}

func (s *space) announceRoom() {
	if s.room != nil {
		close(s.room)
	}
	s.room, s.starved = nil, false
}

func (s *space) nextRoom() <-chan struct{} {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.room == nil {
		s.room = make(chan struct{})
	}
	return s.room
}

func (s *space) usageOf(export fsys.ExportID) Usage {
	s.mu.Lock()
	defer s.mu.Unlock()
	t := s.exports[export]
	return Usage{Cached: t.stored, Dirty: t.dirty}
}
