package chunks

import (
	"slices"

	"github.com/nearside/nearside/internal/fsys"
)

// Truncate durably sets the file's size, and Written as Write does. Shrinking
// below Base lowers Base. It needs no room.
func (f *File) Truncate(size int64, at fsys.Time) (before, after State, err error) {
	if err := checkRange(0, size); err != nil {
		return State{}, State{}, err
	}
	f.mu.Lock()
	before = f.state()
	err = f.resize(size, at)
	after = f.state()
	seq := f.seq
	f.mu.Unlock()
	if err != nil {
		return before, after, err
	}
	return before, after, f.store.journal.sync(seq)
}

func (f *File) resize(size int64, at fsys.Time) error {
	if err := f.changeable(); err != nil {
		return err
	}
	h := header{generation: f.generation, size: size, base: min(f.base, size), written: max(at, f.written+1)}
	if size >= f.size {
		return f.commit(h)
	}
	return f.cut(size, h)
}

// cut durably forgets all from an offset on, and sets the header. It holds mu
// across the sync, so that nothing is written in place before the cut is durable.
func (f *File) cut(from int64, h header, more ...edit) error {
	if err := f.store.failure(); err != nil {
		return err
	}
	e := edit{kind: editCut, Range: span(from, endOfFile)}
	first := firstChunkFrom(from)
	edge, err := f.chunk(e.chunkIndex())
	if err != nil {
		return err
	}
	lost, err := f.tallyFrom(first)
	if err != nil {
		return err
	}
	r, err := f.log(h, append([]edit{e}, more...), false)
	if err == nil {
		err = f.drain(r.seq)
	}
	if err != nil {
		return err
	}

	posted := f.store.posted.load()
	f.cuts = slices.DeleteFunc(f.cuts, func(c cut) bool { return c.seq <= posted || c.first >= first })
	f.cuts = append(f.cuts, cut{r.seq, first})
	if edge.index < first {
		lost = lost.minus(edge.apply(&e))
		edge.pending = edge.pending.and(edge.present)
		edge.syncing = edge.syncing.and(edge.present)
		edge.seq = r.seq
	}
	f.header = h
	f.forget(&e, lost)
	return nil
}

// abandon forgets a file of which the journal has never heard.
func (f *File) abandon() { f.forget(&edit{kind: editCut, Range: span(0, endOfFile)}, f.tally) }

// forget removes what a cut takes from memory, from the disk and from the accounts.
func (f *File) forget(e *edit, lost tally) {
	first := firstChunkFrom(e.Start)
	for index := range f.chunks {
		if index >= first {
			delete(f.chunks, index)
			delete(f.pending, index)
			f.store.table.loaded.Add(-1)
		}
	}
	f.removeSegments(segmentsFrom(e.Start))
	tail := span(roundDown(e.Start, blockSize), roundUp(e.Start, segmentSize))
	if edge := f.chunks[e.chunkIndex()]; edge != nil && edge.present.has(blockNumber(e.Start)) {
		tail.Start += blockSize
	}
	if tail.Len() > 0 {
		f.store.noteLeak(f.store.segments.punch(f.key, tail))
	}
	f.apply(e)
	f.tally = f.tally.minus(lost)
	f.store.space.account(f.key.Export, tally{}.minus(lost), claim{})
	f.supersedeFills(span(0, endOfFile))
	if f.send != nil {
		f.send.noteCut(e.Start)
	}
}

// tallyFrom adds up the chunks from an index on.
func (f *File) tallyFrom(first int64) (sum tally, err error) {
	if first == 0 {
		return f.tally, nil
	}
	for index, c := range f.chunks {
		if index >= first {
			sum = sum.plus(c.tally)
		}
	}
	err = f.store.ledger.chunks(f.key, first, f.ledgerLimit(), func(c *chunkMap) {
		if f.chunks[c.index] == nil {
			sum = sum.plus(c.tally)
		}
	})
	return sum, err
}
