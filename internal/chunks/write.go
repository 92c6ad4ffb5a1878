package chunks

import (
	"errors"
	"slices"

	"github.com/nearside/nearside/internal/fsys"
)

// maxJournalledWrite is the size up to which a write goes through the journal.
const maxJournalledWrite = 64 << 10

// errGuarded says that a large write should wait, without the file's lock, and try again.
var errGuarded = errors.New("blocks may not be overwritten yet")

// A write is one call of Write, which may take several attempts.
type write struct {
	data    []byte
	off     int64
	at      fsys.Time
	patient bool // it holds File.settling, and waits for the journal under File.mu

	before, after State
	need          claim
	record        *record  // of its images, if any
	barrier       sequence // with errGuarded
}

func (w *write) journalled() bool { return len(w.data) <= maxJournalledWrite }

// Write stores data as dirty bytes, and sets Written to at, or just past its
// old value if that is later; an at of zero, for a copy of bytes that were
// written before, leaves it alone. No other change lies between before and after.
// If isStable, which stable forces, the bytes survive power loss; if not, they
// do after Sync. With ErrFull or fsys.ErrNoSpace, nothing was written.
func (f *File) Write(data []byte, off int64, stable bool, at fsys.Time) (before, after State, isStable bool, err error) {
	if err := checkRange(off, int64(len(data))); err != nil {
		return State{}, State{}, false, err
	}
	w := write{data: data, off: off, at: at}
	for done := false; !done; {
		switch err = f.attempt(&w); {
		case errors.Is(err, errGuarded):
			err = f.store.journal.sync(w.barrier)
		case errors.Is(err, errShort):
			err = f.store.makeRoom(w.need.blocks)
		default:
			done = true
		}
		if err != nil {
			return w.before, w.before, false, err
		}
	}
	if w.record != nil {
		err = f.awaitPlaced(w.record)
	}
	if err == nil && !w.journalled() {
		if stable {
			err = f.Sync()
		} else {
			f.startSync(span(off, off+int64(len(data))))
		}
	}
	return w.before, w.after, err == nil && (stable || w.journalled()), err
}

func (f *File) attempt(w *write) error {
	if w.patient {
		f.settling.Lock()
		defer f.settling.Unlock()
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	w.before, w.after = f.state(), f.state()
	if err := f.changeable(); err != nil || len(w.data) == 0 {
		return err
	}
	edits, err := f.plan(w.data, w.off, true, w.journalled())
	if err != nil {
		return err
	}
	w.need = f.claimFor(edits)
	if err := f.store.space.take(w.need); err != nil {
		return err
	}
	r := span(w.off, w.off+int64(len(w.data)))
	h := f.header
	h.size = max(h.size, r.End)
	if w.at != 0 {
		h.written = max(w.at, h.written+1)
	}
	if err = f.expose(w, edits); err == nil {
		w.record, err = f.put(h, edits, w.need)
	}
	if err != nil {
		f.store.space.giveBack(w.need)
		return err
	}
	if f.send != nil {
		f.send.noteWrite(r)
	}
	w.after = f.state()
	return nil
}

// plan turns bytes into edits of whole blocks: images for those that go through
// the journal, and plain blocks for those that go straight in place.
func (f *File) plan(data []byte, off int64, dirty, journalled bool) (edits []edit, err error) {
	for rest := span(off, off+int64(len(data))); rest.Len() > 0; {
		piece, whole := firstPiece(rest)
		rest.Start = piece.End
		c, err := f.chunk(piece.Start / chunkSize)
		if err != nil {
			return nil, err
		}
		e := edit{kind: editBlocks, Range: piece, data: window(data, off, piece)}
		if !whole {
			if e, err = f.merge(c, piece, e.data); err != nil {
				return nil, err
			}
		}
		// Bytes that share a block with the write must never be in flux.
		if journalled || !whole && c.guarded().has(blockNumber(e.Start)) {
			e.kind = editImage
		}
		e.stored.add(piece)
		if dirty {
			e.dirty.add(piece)
		}
		edits = append(edits, e)
	}
	return edits, nil
}

// merge lays data over the block that holds piece, and returns it with the block's old maps.
func (f *File) merge(c *chunk, piece fsys.Range, data []byte) (edit, error) {
	block := blockAt(piece.Start)
	e := edit{kind: editBlocks, Range: block, data: make([]byte, blockSize)}
	if c.present.has(blockNumber(block.Start)) {
		err := f.readBlocks(c, e.data, block.Start)
		if err == nil {
			e.stored, e.dirty = c.stored.clip(block), c.dirty.clip(block)
		} else if errors.Is(err, ErrCorrupt) {
			f.store.logDamage(err)
			// A new sum over damaged dirty bytes would make them look sound.
			kept := c.dirty.clip(block)
			if kept.remove(piece); len(kept) == 0 {
				err = f.discard(c, block)
			}
		}
		if err != nil {
			return edit{}, err
		}
	}
	copy(window(e.data, block.Start, piece), data)
	return e, nil
}

func (f *File) claimFor(edits []edit) (need claim) {
	for i := range edits {
		e := &edits[i]
		c, blocks := f.chunks[e.chunkIndex()], blocksOf(e.Range)
		need.blocks += blocks.minus(c.present).count()
		if len(e.dirty) > 0 {
			need.dirtyBlocks += blocks.minus(c.soiled).count()
		}
	}
	return need
}

// expose warns the journal of the guarded blocks that a write will overwrite in
// place. The first time that there is anything to wait for it returns
// errGuarded; the second time put waits, so that a write cannot starve.
func (f *File) expose(w *write, edits []edit) error {
	var warnings []edit
	var syncing bool
	for i := range edits {
		e := &edits[i]
		c := f.chunks[e.chunkIndex()]
		if guarded := c.guarded().and(blocksOf(e.Range)); e.kind == editBlocks && !guarded.empty() {
			warnings = append(warnings, edit{kind: editFlux, Range: e.Range})
			syncing = syncing || !guarded.and(c.syncing).empty()
		}
	}
	if len(warnings) == 0 {
		return nil
	}
	if syncing {
		w.patient = true
		return errGuarded
	}
	if err := f.commit(f.header, warnings...); err != nil || w.patient {
		return err
	}
	w.patient = w.barrier != 0
	w.barrier = f.seq
	return errGuarded
}

// put carries out planned edits, sets the header and, if it succeeds, ends the
// claim. The caller must pass the record, if there is one, to awaitPlaced.
func (f *File) put(h header, edits []edit, used claim) (*record, error) {
	now := f.store.space.clock.Load()
	for i := range edits {
		e := &edits[i]
		if err := f.drain(f.chunks[e.chunkIndex()].barrier); err != nil {
			return nil, err
		}
		e.stamp, e.sums = now, make([]uint32, e.Len()/blockSize)
		for block := range e.sums {
			e.sums[block] = checksum(e.data[block*blockSize:][:blockSize])
		}
	}
	if err := f.allocate(edits); err != nil {
		return nil, err
	}
	deferred, err := f.overwrite(edits)
	if err != nil {
		return nil, f.store.fail(err)
	}

	var record *record
	var change tally
	isDirect := func(e edit) bool { return e.kind == editBlocks }
	images := edits
	if slices.ContainsFunc(edits, isDirect) {
		images = slices.DeleteFunc(slices.Clone(edits), isDirect)
	}
	if len(images) > 0 {
		if record, err = f.log(h, images, deferred); err != nil {
			return nil, err
		}
		change = f.applyLogged(record)
	}
	for i := range edits {
		if edits[i].kind == editBlocks {
			change = change.plus(f.applyPending(&edits[i]))
		}
	}
	f.header = h
	f.store.space.account(f.key.Export, change, used)
	return record, nil
}

// allocate writes the blocks that are new. They come first because only they
// can find the disk full, and nothing is lost if they do.
func (f *File) allocate(edits []edit) error {
	for i := range edits {
		e := &edits[i]
		f.addSegment(e.Start)
		if err := f.writeBlocks(e, blocksOf(e.Range).minus(f.chunks[e.chunkIndex()].present)); err != nil {
			for j := range edits[:i+1] {
				f.freeUnused(f.chunks[edits[j].chunkIndex()])
			}
			return err
		}
	}
	return nil
}

// overwrite writes the present blocks that are exposed, and reports whether
// any others must wait for the journal.
func (f *File) overwrite(edits []edit) (deferred bool, err error) {
	for i := range edits {
		e := &edits[i]
		c := f.chunks[e.chunkIndex()]
		present := blocksOf(e.Range).and(c.present)
		switch {
		case present.and(c.guarded()).empty():
			if err := f.writeBlocks(e, present); err != nil {
				return false, err
			}
		case e.kind == editImage:
			deferred = true
		default:
			panic("chunks: a write in place to guarded blocks")
		}
	}
	return deferred, nil
}

func (f *File) writeBlocks(e *edit, blocks blockSet) error {
	for _, r := range blocks.ranges(e.chunkIndex()) {
		if err := f.store.segments.write(f.key, window(e.data, e.Start, r), r.Start); err != nil {
			return err
		}
	}
	return nil
}
