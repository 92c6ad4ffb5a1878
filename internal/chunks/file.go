package chunks

import (
	"bytes"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/nearside/nearside/internal/fsys"
)

// State is a file's size and how much of it the store holds.
type State struct {
	Size int64
	// Base is how much of home's file is still valid.
	Base int64
	// Written is the time of the last write or truncate, or zero if there was none.
	Written fsys.Time
	// Stored and Dirty count bytes. Stored includes Dirty.
	Stored, Dirty int64
}

// A File is one generation of a cached file. Its methods are safe for
// concurrent use, and keep no buffer that they are given.
type File struct {
	store   *Store
	key     Key
	origin  uint64 // the generation, for reading without mu
	refs    atomic.Int64
	current atomic.Bool // ended is nil

	settling sync.Mutex // held from marking blocks as syncing until they are recorded

	// mu guards the rest, and the file's data files. Unexported methods expect
	// it to be held exclusively unless they take it or say otherwise.
	mu sync.RWMutex
	fileMap
	ended    error // why the file is of no more use
	replaced bool  // it has left the table
	recorded bool  // the journal or the ledger knows it
	seq      sequence
	chunks   map[int64]*chunk
	cuts     []cut            // those that the ledger may lack
	unplaced []*record        // oldest first; their images are newer than the data files
	pending  map[int64]*chunk // includes all chunks with pending blocks
	fills    []*Fill
	send     *Send
}

// A chunk is a chunk's map in memory, which may be ahead of the journal.
type chunk struct {
	chunkMap
	pending blockSet // written in place, but neither synced nor in the journal
	syncing blockSet // the pending blocks that a sync under way covers
	seq     sequence // its last record
	barrier sequence // its last record that exposed blocks
	used    atomic.Uint64
}

// guarded is the blocks that may not be overwritten in place, because the
// journal vouches for their bytes or is about to. The others are exposed, once
// the barrier is durable.
func (c *chunk) guarded() blockSet { return c.present.minus(c.pending).minus(c.flux).or(c.syncing) }

// A cut hides the ledger's chunks from an index on, until its record is posted.
type cut struct {
	seq   sequence
	first int64
}

// Release ends the caller's use of the file.
func (f *File) Release() {
	f.unref()
	if s := f.store; s.table.loaded.Load() > 2*s.table.maxLoaded && s.failure() == nil {
		// Run is not keeping up, so callers help.
		if err := s.trim(); err != nil {
			_ = s.fail(err) // Run returns it
		}
	}
}

func (f *File) unref() {
	if f.refs.Add(-1) < 0 {
		panic("chunks: a File was released twice")
	}
}

// State returns the file's state.
func (f *File) State() State {
	f.mu.RLock()
	defer f.mu.RUnlock()
	return f.state()
}

func (f *File) state() State {
	return State{Size: f.size, Base: f.base, Written: f.written, Stored: f.tally.stored, Dirty: f.tally.dirty}
}

func (f *File) end(cause error) {
	f.ended = cause
	f.current.Store(false)
}

// changeable returns why the file takes no changes, if so.
func (f *File) changeable() error {
	if f.ended != nil {
		return f.ended
	}
	return f.store.failure()
}

func checkRange(off, length int64) error {
	if off < 0 || length < 0 {
		return fmt.Errorf("%w: %d bytes at offset %d", fsys.ErrInvalid, length, off)
	}
	if off > endOfFile-length {
		return fmt.Errorf("%w: %d bytes at offset %d", fsys.ErrTooBig, length, off)
	}
	return nil
}

// chunk loads a chunk's map. It stays in f.chunks at least while mu is held.
func (f *File) chunk(index int64) (*chunk, error) {
	if c := f.chunks[index]; c != nil {
		return c, nil
	}
	m, err := f.ledgerChunk(index)
	if err != nil {
		return nil, err
	}
	c := &chunk{chunkMap: m}
	if f.chunks == nil {
		f.chunks = map[int64]*chunk{}
	}
	f.chunks[index] = c
	f.store.table.loaded.Add(1)
	return c, nil
}

// ledgerChunk reads the map of a chunk that is not in memory. It needs mu only shared.
func (f *File) ledgerChunk(index int64) (chunkMap, error) {
	if index >= f.ledgerLimit() {
		return chunkMap{index: index}, nil
	}
	return f.store.ledger.chunk(chunkID{f.key, index})
}

// ledgerLimit is the index from which chunks that are not in memory are empty,
// whatever the ledger says. It needs mu only shared.
func (f *File) ledgerLimit() int64 {
	if f.tally.blocks == 0 || !f.recorded {
		return 0
	}
	limit, posted := firstChunkFrom(f.size), f.store.posted.load()
	for _, c := range f.cuts {
		if c.seq > posted {
			limit = min(limit, c.first)
		}
	}
	return limit
}

// log appends a record of the edits and of the file's header to the journal,
// without waiting for a sync. Deferred says that its images are not in place yet.
func (f *File) log(h header, edits []edit, deferred bool) (*record, error) {
	s := f.store
	r := &record{key: f.key, header: h, edits: edits}
	for tries := 0; !s.journal.append(r); tries++ {
		if tries > 0 {
			time.Sleep(time.Millisecond) // another file's images hold the checkpoint up
		}
		// The writers of this file's images cannot place them while we hold mu.
		if err := f.drain(f.seq); err != nil {
			return nil, err
		}
		if err := s.checkpoint(); err != nil {
			return nil, err
		}
	}
	f.seq, f.recorded = r.seq, true
	if deferred {
		f.unplaced = append(f.unplaced, r)
	} else {
		r.markPlaced()
	}
	return r, nil
}

func (r *record) markPlaced() {
	for i := range r.edits {
		r.edits[i].data = nil
	}
	r.placed.Store(true)
}

// commit logs edits that carry no data, and applies them. Their chunks are loaded.
func (f *File) commit(h header, edits ...edit) error {
	r, err := f.log(h, edits, false)
	if err != nil {
		return err
	}
	f.header = h
	f.store.space.account(f.key.Export, f.applyLogged(r), claim{})
	return nil
}

func (f *File) applyLogged(r *record) (change tally) {
	for i := range r.edits {
		e := &r.edits[i]
		f.apply(e)
		if !e.inOneChunk() {
			continue
		}
		c := f.chunks[e.chunkIndex()]
		change = change.plus(c.apply(e))
		c.pending = c.pending.and(c.present)
		switch e.kind {
		case editBlocks, editImage:
			c.pending = c.pending.minus(blocksOf(e.Range))
		case editFlux, editDrop, editForget:
			c.barrier = r.seq
		case editTouch:
			continue // losing a date is harmless, so the chunk need not stay in memory
		case editClean, editHole, editUnhole, editCut, editErase:
		}
		c.syncing = c.syncing.and(c.pending)
		c.seq = r.seq
	}
	f.tally = f.tally.plus(change)
	return change
}

// drain waits until the records up to seq are durable, and puts the images of
// all durable records in place.
func (f *File) drain(seq sequence) error {
	if err := f.store.journal.sync(seq); err != nil {
		return err
	}
	durable := f.store.journal.durable.load()
	for len(f.unplaced) > 0 && f.unplaced[0].seq <= durable {
		r := f.unplaced[0]
		for i := range r.edits {
			if err := f.store.segments.write(f.key, r.edits[i].data, r.edits[i].Start); err != nil {
				return f.store.fail(err)
			}
		}
		r.markPlaced()
		f.unplaced = slices.Delete(f.unplaced, 0, 1)
	}
	return nil
}

// awaitPlaced is drain for a caller that does not hold mu, and takes it only after the sync.
func (f *File) awaitPlaced(r *record) error {
	if f.store.journal.sync(r.seq) == nil && r.placed.Load() {
		return nil
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	err := f.drain(r.seq)
	if err != nil && !r.placed.Load() {
		// Reads go on after a failure, but the caller's buffer does not.
		for i := range r.edits {
			r.edits[i].data = bytes.Clone(r.edits[i].data)
		}
	}
	return err
}
