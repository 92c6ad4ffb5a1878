package chunks

import (
	"errors"
	"fmt"
	"math"
	"slices"
	"sync"

	"github.com/nearside/nearside/internal/fsys"
)

// A batch has at most so many ranges, in at most so many chunks, which bounds its record.
const (
	maxBatchRanges = 4096
	maxBatchChunks = 4096
)

var (
	errSending    = errors.New("the file is being sent already")
	errSendClosed = errors.New("the pass is closed")
	errOutOfOrder = errors.New("an earlier batch is not done")
)

// A Send is one pass of write-back. The caller truncates home's file to Base if
// it is longer, sends the batches, sets home's size, and calls Finish.
type Send struct {
	file  *File
	state State

	// Guarded by file.mu:
	chunks  []int64  // those left that were dirty at the start, ascending
	cursor  int64    // batches have covered all below it
	limit   int64    // the lowest size since the start
	batches []*Batch // not done, oldest first
	err     error
}

// A Batch is dirty ranges that travel together.
type Batch struct {
	send   *Send
	ranges spans
	// secure returns once the ranges are durably dirty. Home must not get bytes
	// that a crash could turn back into clean ones or holes.
	secure func() error

	// Guarded by file.mu:
	unchanged spans // not written since Next
	limit     int64 // the lowest size since Next; zero once done
}

// BeginSend starts a pass over all that is dirty now. A file has one pass at a
// time, and the caller must Close it.
func (f *File) BeginSend() (*Send, error) {
	s, complete, err := f.beginSend()
	if err != nil {
		return nil, err
	}
	var listed []int64
	if !complete {
		// Dirty chunks that were not in memory stay listed until this pass cleans them.
		listed, err = f.store.ledger.indexes(tableDirty, f.key, 0, firstChunkFrom(endOfFile), math.MaxInt)
	}
	if err == nil {
		err = f.Sync() // home must not get a size that a crash could take back
	}
	if err != nil {
		s.Close()
		return nil, err
	}
	listed = append(listed, s.chunks...)
	slices.Sort(listed)
	s.chunks = slices.Compact(listed)
	return s, nil
}

// beginSend lists the dirty chunks in memory, and reports whether there are no others.
func (f *File) beginSend() (s *Send, complete bool, err error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if err := f.changeable(); err != nil {
		return nil, false, err
	}
	if f.send != nil {
		return nil, false, errSending
	}
	s = &Send{file: f, state: f.state(), limit: f.size}
	var dirty int64
	for index, c := range f.chunks {
		if c.tally.dirty > 0 {
			s.chunks = append(s.chunks, index)
			dirty += c.tally.dirty
		}
	}
	f.send = s
	f.refs.Add(1)
	return s, dirty == f.tally.dirty, nil
}

// State returns the file's state at BeginSend.
func (s *Send) State() State { return s.state }

func (s *Send) usable() error {
	if s.err != nil {
		return s.err
	}
	return s.file.changeable()
}

// Next returns the next dirty ranges, ascending and below State().Size. It
// returns nil at the end, or after an error, which Finish then reports. Several
// batches may be outstanding.
func (s *Send) Next(maxBytes int64, maxRanges int) *Batch {
	f := s.file
	f.mu.Lock()
	defer f.mu.Unlock()
	if s.usable() != nil {
		return nil
	}
	ranges, pending := s.collect(max(maxBytes, 1), min(max(maxRanges, 1), maxBatchRanges))
	if len(ranges) == 0 {
		return nil
	}
	seq := f.seq
	b := &Batch{send: s, ranges: ranges, unchanged: slices.Clone(ranges), limit: endOfFile}
	b.secure = func() error { return f.store.journal.sync(seq) }
	if pending {
		b.secure = sync.OnceValue(f.Sync)
	}
	s.batches = append(s.batches, b)
	return b
}

// collect advances the cursor, and reports whether any of the ranges has pending blocks.
func (s *Send) collect(maxBytes int64, maxRanges int) (ranges spans, pending bool) {
	for visited := 0; len(s.chunks) > 0 && (visited < maxBatchChunks || len(ranges) == 0); visited++ {
		c, err := s.file.chunk(s.chunks[0])
		if err != nil {
			s.err = err
			return nil, false
		}
		for r := range c.dirty.within(span(s.cursor, s.state.Size)) {
			if maxBytes == 0 || len(ranges) == maxRanges && r.Start != s.cursor {
				return ranges, pending
			}
			taken := span(r.Start, r.Start+min(r.Len(), maxBytes))
			ranges.add(taken)
			pending = pending || !c.pending.and(blocksOf(taken)).empty()
			maxBytes -= taken.Len()
			if s.cursor = taken.End; taken != r {
				return ranges, pending
			}
		}
		s.chunks = s.chunks[1:]
	}
	return ranges, pending
}

func (s *Send) noteWrite(r fsys.Range) {
	for _, b := range s.batches {
		b.unchanged.remove(r)
	}
}

func (s *Send) noteCut(size int64) {
	s.limit = min(s.limit, size)
	for _, b := range s.batches {
		b.limit = min(b.limit, size)
	}
}

// supersedeSend fails the pass under way, whose bytes or Base no longer hold.
func (f *File) supersedeSend() {
	if f.send != nil {
		f.send.err = ErrSuperseded
	}
}

// Ranges returns the batch's ranges, which the caller must not change.
func (b *Batch) Ranges() []fsys.Range { return b.ranges }

// Read fills buf with the current bytes of part of a range. It may be called
// concurrently, and returns ErrSuperseded if a truncate took any of them, or if
// the batch is done or its pass is over.
func (b *Batch) Read(buf []byte, off int64) error {
	if r := span(off, off+int64(len(buf))); r.End < off || !b.ranges.covers(r) {
		return fmt.Errorf("%w: %d bytes at offset %d are not in the batch", fsys.ErrInvalid, len(buf), off)
	}
	if err := b.secure(); err != nil {
		return err
	}
	_, _, err := b.send.file.read(buf, off, func() (spans, error) {
		if off+int64(len(buf)) > b.limit || b.send.err != nil {
			return nil, ErrSuperseded
		}
		return nil, nil
	})
	return err
}

// Done says that home has the batch on stable storage. It durably raises Base
// to the batch's end, but not above any size that the file had since BeginSend,
// and cleans the bytes below Base that were not written again since Next.
// Batches are done in order.
func (b *Batch) Done() error {
	if err := b.secure(); err != nil {
		return err
	}
	s := b.send
	return s.advance(func() error {
		if len(s.batches) == 0 || s.batches[0] != b {
			return errOutOfOrder
		}
		if err := s.raise(b.ranges[len(b.ranges)-1].End, b.unchanged); err != nil {
			return err
		}
		s.batches, b.limit = slices.Delete(s.batches, 0, 1), 0
		return nil
	})
}

// Finish says that all batches are done and that home's size is State().Size.
// It durably raises Base to that size, within the same bound as Done.
func (s *Send) Finish() error {
	return s.advance(func() error {
		// A chunk that Next never reached may hold dirty bytes, but they stay dirty.
		if len(s.batches) > 0 {
			return errOutOfOrder
		}
		return s.raise(s.state.Size, nil)
	})
}

// advance makes a change under the file's lock and then waits until it is durable.
func (s *Send) advance(change func() error) error {
	return s.file.change(func() error {
		if s.err != nil {
			return s.err
		}
		return change()
	})
}

func (s *Send) raise(to int64, sent spans) error {
	f := s.file
	h := f.header
	h.base = max(h.base, min(to, s.limit))
	var edits []edit
	if h.base > f.base {
		edits = append(edits, edit{kind: editHole, Range: span(f.base, h.base)})
	}
	for r := range sent.within(span(0, h.base)) {
		for index, part := range byChunk(r) {
			if len(edits) > 2*(maxBatchRanges+maxBatchChunks) {
				break // writes have shredded the batch; the rest goes again
			}
			if _, err := f.chunk(index); err != nil {
				return err
			}
			edits = append(edits, edit{kind: editClean, Range: part})
		}
	}
	if len(edits) == 0 {
		return nil
	}
	return f.commit(h, edits...)
}

// Close ends the pass. What is not done stays dirty.
func (s *Send) Close() {
	f := s.file
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.send == s {
		f.send, s.err = nil, errSendClosed
		f.unref()
	}
}
