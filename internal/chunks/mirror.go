package chunks

import (
	"cmp"
	"fmt"
	"slices"

	"github.com/nearside/nearside/internal/fsys"
)

// A revision's record has at most so many edits, in at most so many chunks.
const (
	maxRevisionEdits  = 8192
	maxRevisionChunks = 1024
)

// SetState durably sets the file's size, Base and Written. It drops all at or
// above size, and the clean bytes and holes at or above base. Unstored bytes
// that Base rises over become absent. A lower size or Base supersedes all
// Fills, and any other than before a Send. A crash may leave the old state with
// fewer clean bytes.
func (f *File) SetState(size, base int64, written fsys.Time) error {
	if err := checkRange(0, size); err != nil {
		return err
	}
	if base < 0 || base > size {
		return fmt.Errorf("%w: a Base of %d in a file of %d bytes", fsys.ErrInvalid, base, size)
	}
	return f.change(func() error {
		h := header{generation: f.generation, size: size, base: base, written: written}
		if h == f.header && len(f.pending) == 0 { // pending writes leave the journal's header behind
			return nil
		}
		if size != f.size || base != f.base {
			f.supersedeSend()
		}
		if base < f.base {
			f.supersedeFills(span(0, endOfFile))
			if err := f.forgetBytes(spans{span(base, min(f.base, size))}, true); err != nil {
				return err
			}
		}
		if size < f.size {
			return f.cut(size, h)
		}
		return f.commit(h)
	})
}

// MarkClean does for a mirror what Batch.Done and Send.Finish do for the node
// that sent the bytes. It durably raises Base to base, but not above the size,
// and cleans the bytes of ranges that lie below Base. After a crash some may
// still be dirty. The caller keeps writes to ranges away meanwhile.
func (f *File) MarkClean(ranges []fsys.Range, base int64) error {
	sent, err := spansOf(ranges)
	if err == nil {
		err = checkRange(0, base)
	}
	if err == nil {
		err = f.Sync() // or a crash could leave a hole where home has these bytes
	}
	if err != nil {
		return err
	}
	return f.change(func() error {
		v := revision{file: f, header: f.header}
		if base = min(base, f.size); base > f.base {
			v.header.base, v.edits = base, []edit{{kind: editHole, Range: span(f.base, base)}}
		}
		search := chunkSearch{file: f, dirtyOnly: true}
		for r := range sent.within(span(0, v.header.base)) {
			err := search.each(r, func(c *chunkMap) (bool, error) {
				var newer spans
				if loaded := f.chunks[c.index]; loaded != nil {
					newer = loaded.pending.and(c.soiled).ranges(c.index)
				}
				return true, v.add(editClean, c.dirty, slices.Collect(newer.gaps(overlap(r, chunkRange(c.index)))))
			})
			if err != nil {
				return err
			}
		}
		return v.commit()
	})
}

// Forget durably makes the bytes of ranges absent, or zero at or above Base,
// whatever they were. It supersedes the Fills that touch them, and a Send.
// After a crash some may be left.
func (f *File) Forget(ranges []fsys.Range) error {
	doomed, err := spansOf(ranges)
	if err != nil {
		return err
	}
	return f.change(func() error {
		for _, l := range f.fills {
			l.superseded = l.superseded || doomed.touches(l.pinned)
		}
		if len(doomed) > 0 {
			f.supersedeSend()
		}
		return f.forgetBytes(doomed, false)
	})
}

func spansOf(ranges []fsys.Range) (set spans, err error) {
	for _, r := range slices.SortedFunc(slices.Values(ranges), func(a, b fsys.Range) int { return cmp.Compare(a.Start, b.Start) }) {
		if err := checkRange(r.Start, r.Len()); err != nil {
			return nil, err
		}
		set.add(r)
	}
	return set, nil
}

// change takes mu to make a change, and then waits until all of the file's records are durable.
func (f *File) change(apply func() error) error {
	f.mu.Lock()
	err := f.changeable()
	if err == nil {
		err = apply()
	}
	seq := f.seq
	f.mu.Unlock()
	if err != nil {
		return err
	}
	return f.store.journal.sync(seq)
}

func (f *File) forgetBytes(doomed spans, keepDirty bool) error {
	v := revision{file: f, header: f.header}
	// Holes go first, or a crash could uncover one that lies under forgotten bytes.
	if err := v.add(editUnhole, f.holes, doomed); err != nil {
		return err
	}
	search := chunkSearch{file: f}
	for _, r := range doomed {
		err := search.each(r, func(c *chunkMap) (bool, error) {
			var kept spans
			if keepDirty {
				kept = c.dirty
			}
			return true, v.add(editForget, c.stored, slices.Collect(kept.gaps(overlap(r, chunkRange(c.index)))))
		})
		if err != nil {
			return err
		}
	}
	return v.commit()
}

// A revision is a change to a file that may be too large for one record. Its
// maker holds mu throughout.
type revision struct {
	file   *File
	header header
	edits  []edit
	chunks map[int64]*chunk // that the edits change
}

// add makes an edit of each range that touches what the file has.
func (v *revision) add(kind editKind, has, ranges spans) error {
	for _, r := range ranges {
		if !has.touches(r) {
			continue
		}
		e := edit{kind: kind, Range: r}
		if e.inOneChunk() {
			c, err := v.file.chunk(e.chunkIndex())
			if err != nil {
				return err
			}
			if v.chunks == nil {
				v.chunks = map[int64]*chunk{}
			}
			v.chunks[c.index] = c
		}
		v.edits = append(v.edits, e)
	}
	if len(v.edits) < maxRevisionEdits && len(v.chunks) < maxRevisionChunks {
		return nil
	}
	if err := v.commit(); err != nil {
		return err
	}
	return v.file.shed()
}

// commit logs the edits so far, and frees the disk space of the blocks that they empty.
func (v *revision) commit() error {
	f, edits, chunks := v.file, v.edits, v.chunks
	v.edits, v.chunks = nil, nil
	blocks := f.tally.blocks
	for part := range slices.Chunk(edits, maxRevisionEdits) {
		if err := f.commit(v.header, part...); err != nil {
			return err
		}
	}
	if f.tally.blocks == blocks {
		return nil
	}
	if err := f.drain(f.seq); err != nil {
		return err
	}
	if f.tally.blocks == 0 {
		f.removeSegments(segmentsFrom(0))
		return nil
	}
	for _, c := range chunks {
		f.freeUnused(c)
	}
	return nil
}

// shed unloads the file's chunks if there are too many in memory, which trim cannot do while mu is held.
func (f *File) shed() error {
	table := &f.store.table
	if table.loaded.Load() <= table.maxLoaded {
		return nil
	}
	if err := f.drain(f.seq); err != nil {
		return err
	}
	if err := f.store.checkpoint(); err != nil {
		return err
	}
	return f.unloadChunks(table.maxLoaded * 7 / 8)
}
