package chunks

import (
	"errors"
	"slices"

	"github.com/nearside/nearside/internal/fsys"
)

// A Fill is room for bytes that are on their way from home. It is safe for concurrent use.
type Fill struct {
	file   *File
	pinned fsys.Range
	// wanted ends at the Base of the time of Reserve: beyond it home may still
	// have had bytes that a truncate took.
	wanted fsys.Range
	absent spans // at Borrow

	// Guarded by file.mu:
	blocks     int64 // claimed and not used yet
	superseded bool
}

// Reserve makes room for the absent bytes of r, or returns ErrFull, and keeps
// r's chunks from eviction until Release. Call it before the fetch begins, and
// keep the File until then too.
func (f *File) Reserve(r fsys.Range) (*Fill, error) {
	if err := checkRange(r.Start, r.Len()); err != nil {
		return nil, err
	}
	// The pin comes first, so that making room does not take what r already has.
	fill := &Fill{file: f, pinned: r}
	f.refs.Add(1)
	f.mu.Lock()
	f.fills = append(f.fills, fill)
	f.mu.Unlock()
	for {
		need, err := fill.claim()
		if err == nil {
			return fill, nil
		}
		if errors.Is(err, errShort) {
			err = f.store.makeRoom(need)
		}
		if err != nil {
			fill.release()
			return nil, err
		}
	}
}

// Borrow is Reserve without the room, for ReadOver: the bytes are to come from
// another node's cache, and will not be stored.
func (f *File) Borrow(r fsys.Range) (*Fill, error) {
	if err := checkRange(r.Start, r.Len()); err != nil {
		return nil, err
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	absent, err := f.missing(r)
	if err != nil {
		return nil, err
	}
	fill := &Fill{file: f, pinned: r, absent: absent}
	f.refs.Add(1)
	f.fills = append(f.fills, fill)
	return fill, nil
}

// ReadOver is Read, but bytes that have been absent since Borrow keep what buf
// has. It returns ErrSuperseded as Put does, and if any other byte is absent.
func (l *Fill) ReadOver(buf []byte, off int64) (int, State, error) {
	if off < 0 {
		return 0, State{}, checkRange(off, 0)
	}
	n, state, err := l.file.read(buf, off, func() (spans, error) {
		if l.superseded {
			return nil, ErrSuperseded
		}
		return l.absent, nil
	})
	if errors.Is(err, ErrMiss) {
		err = ErrSuperseded
	}
	return n, state, err
}

func (l *Fill) claim() (blocks int64, err error) {
	f := l.file
	f.mu.Lock()
	defer f.mu.Unlock()
	if err := f.changeable(); err != nil {
		return 0, err
	}
	l.wanted, l.superseded = overlap(l.pinned, span(0, f.base)), false
	missing, err := f.missing(l.wanted)
	if err != nil {
		return 0, err
	}
	var rounded spans
	for _, r := range missing {
		rounded.add(span(roundDown(r.Start, blockSize), roundUp(r.End, blockSize)))
	}
	if rounded.total()/blockSize > f.store.space.capacity {
		return 0, ErrFull
	}
	for _, r := range rounded {
		for index, part := range byChunk(r) {
			c, err := f.chunk(index)
			if err != nil {
				return 0, err
			}
			blocks += blocksOf(part).minus(c.present).count()
		}
	}
	if err := f.store.space.take(claim{blocks: blocks}); err != nil {
		return blocks, err
	}
	l.blocks = blocks
	return blocks, nil
}

// Put stores as clean those bytes of data that are in the reserved range and
// still absent. They become durable within about a second. It returns
// ErrSuperseded if, since Reserve, the file shrank, got a new generation or a lower
// Base, or lost damaged or forgotten data in the range.
func (l *Fill) Put(off int64, data []byte) error {
	if err := checkRange(off, int64(len(data))); err != nil {
		return err
	}
	records, err := l.put(off, data)
	for _, r := range records {
		err = errors.Join(err, l.file.awaitPlaced(r))
	}
	return err
}

// put returns the records for blocks that were partly stored already.
func (l *Fill) put(off int64, data []byte) (records []*record, err error) {
	f := l.file
	f.mu.Lock()
	defer f.mu.Unlock()
	if err := f.changeable(); err != nil {
		return nil, err
	}
	if l.superseded {
		return nil, ErrSuperseded
	}
	missing, err := f.missing(overlap(l.wanted, span(off, off+int64(len(data)))))
	if err != nil {
		return nil, err
	}
	for _, r := range missing {
		edits, err := f.plan(window(data, off, r), r.Start, false, false)
		if err != nil {
			return records, err
		}
		need := f.claimFor(edits)
		if l.superseded || need.blocks > l.blocks { // damaged blocks or known holes were dropped
			return records, ErrSuperseded
		}
		record, err := f.put(f.header, edits, need)
		if err != nil {
			return records, err
		}
		l.blocks -= need.blocks
		if record != nil {
			records = append(records, record)
		}
	}
	return records, nil
}

// Release gives back the room that was not used, and ends the pin.
func (l *Fill) Release() {
	if blocks, first := l.release(); first {
		l.file.store.space.giveBack(claim{blocks: blocks})
	}
}

func (l *Fill) release() (unused int64, first bool) {
	f := l.file
	f.mu.Lock()
	defer f.mu.Unlock()
	i := slices.Index(f.fills, l)
	if i < 0 {
		return 0, false
	}
	f.fills = slices.Delete(f.fills, i, i+1)
	f.unref()
	l.superseded = true
	return l.blocks, true
}

func (f *File) isPinned(index int64) bool {
	return slices.ContainsFunc(f.fills, func(l *Fill) bool { return overlap(l.pinned, chunkRange(index)).Len() > 0 })
}

// supersedeFills stops the fills that touch r, whose bytes may be older than those that r just lost.
func (f *File) supersedeFills(r fsys.Range) {
	for _, l := range f.fills {
		l.superseded = l.superseded || overlap(l.pinned, r).Len() > 0
	}
}
