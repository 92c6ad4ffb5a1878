package chunks

import (
	"encoding/binary"
	"fmt"

	"github.com/nearside/nearside/internal/fsys"
)

// formatVersion covers the ledger, the journal and the data files.
const formatVersion = 1

func appendInts(b []byte, values ...int64) []byte {
	for _, v := range values {
		b = binary.AppendUvarint(b, uint64(v))
	}
	return b
}

func appendSpans(b []byte, s spans) []byte {
	b = appendInts(b, int64(len(s)))
	var at int64
	for _, r := range s {
		b = appendInts(b, r.Start-at, r.Len())
		at = r.End
	}
	return b
}

func appendHeader(b []byte, h header) []byte {
	return appendInts(b, int64(h.generation), h.size, h.base, int64(h.written))
}

func appendTally(b []byte, t tally) []byte {
	return appendInts(b, t.stored, t.dirty, t.blocks, t.dirtyBlocks)
}

func appendFileMap(b []byte, m *fileMap) []byte {
	b = appendTally(appendHeader(b, m.header), m.tally)
	return appendSpans(appendSpans(b, m.holes), m.segments)
}

func appendChunkMap(b []byte, c *chunkMap) []byte {
	b = appendInts(b, int64(c.stamp))
	b = appendSpans(appendSpans(appendSpans(b, c.stored), c.dirty), c.flux.ranges(c.index))
	for block := range c.present.all() {
		b = binary.LittleEndian.AppendUint32(b, c.sums[block])
	}
	return b
}

func appendRecord(b []byte, r *record) []byte {
	b = appendInts(b, int64(r.key.Export), int64(r.key.File))
	b = appendInts(appendHeader(b, r.header), int64(len(r.edits)))
	for i := range r.edits {
		e := &r.edits[i]
		b = appendInts(b, int64(e.kind), e.Start, e.Len(), int64(e.stamp))
		if e.kind != editBlocks && e.kind != editImage {
			continue
		}
		b = appendSpans(appendSpans(b, e.stored), e.dirty)
		for _, sum := range e.sums {
			b = binary.LittleEndian.AppendUint32(b, sum)
		}
		if e.kind == editImage {
			b = append(b, e.data...)
		}
	}
	return b
}

// A decoder reads what the append functions wrote. After an error it returns zeros.
type decoder struct {
	rest []byte
	err  error
}

func (d *decoder) require(ok bool) bool {
	if !ok && d.err == nil {
		d.rest, d.err = nil, fmt.Errorf("%w: a record is malformed", ErrCorrupt)
	}
	return d.err == nil
}

func (d *decoder) finish() error {
	d.require(len(d.rest) == 0)
	return d.err
}

func (d *decoder) int() int64 {
	v, n := binary.Uvarint(d.rest)
	if !d.require(n > 0) {
		return 0
	}
	d.rest = d.rest[n:]
	return int64(v)
}

func (d *decoder) upTo(limit int64) int64 {
	if v := d.int(); d.require(v >= 0 && v <= limit) {
		return v
	}
	return 0
}

func (d *decoder) bytes(n int64) []byte {
	if !d.require(n <= int64(len(d.rest))) {
		return nil
	}
	b := d.rest[:n]
	d.rest = d.rest[n:]
	return b
}

func (d *decoder) sum() uint32 {
	if b := d.bytes(4); b != nil {
		return binary.LittleEndian.Uint32(b)
	}
	return 0
}

func (d *decoder) spans(bounds fsys.Range) spans {
	s := make(spans, d.upTo(int64(len(d.rest))))
	var at int64
	for i := range s {
		start := at + d.upTo(endOfFile)
		at = start + d.upTo(endOfFile)
		s[i] = span(start, at)
		if !d.require(bounds.Start <= start && start < at && at <= bounds.End) {
			return nil
		}
	}
	return s
}

func (d *decoder) header() header {
	return header{uint64(d.int()), d.upTo(endOfFile), d.upTo(endOfFile), fsys.Time(d.int())}
}

func (d *decoder) tally() tally { return tally{d.int(), d.int(), d.int(), d.int()} }

func (d *decoder) fileMap() fileMap {
	all := span(0, endOfFile)
	return fileMap{header: d.header(), tally: d.tally(), holes: d.spans(all), segments: d.spans(all)}
}

func (d *decoder) chunkMap(index int64) chunkMap {
	all := chunkRange(index)
	c := chunkMap{index: index, stamp: uint64(d.int()), stored: d.spans(all), dirty: d.spans(all), flux: blocksOf(d.spans(all)...)}
	c.recount()
	if len(c.stored) > 0 {
		c.sums = make([]uint32, blockNumber(c.stored[len(c.stored)-1].End-1)+1)
	}
	for block := range c.present.all() {
		c.sums[block] = d.sum()
	}
	return c
}

// record's images point into the decoder's input.
func (d *decoder) record() *record {
	r := &record{key: Key{fsys.ExportID(d.int()), fsys.FileID(d.int())}, header: d.header()}
	r.edits = make([]edit, d.upTo(int64(len(d.rest))))
	for i := range r.edits {
		e := &r.edits[i]
		e.kind, e.Start = editKind(d.upTo(int64(editUnhole))), d.upTo(endOfFile)
		e.End, e.stamp = e.Start+d.upTo(endOfFile), uint64(d.int())
		if !d.require(e.kind != 0 && (!e.inOneChunk() || e.Len() > 0 && e.End <= chunkRange(e.chunkIndex()).End)) {
			break
		}
		if e.kind != editBlocks && e.kind != editImage {
			continue
		}
		d.require(e.Start%blockSize == 0 && e.End%blockSize == 0)
		e.stored, e.dirty = d.spans(e.Range), d.spans(e.Range)
		e.sums = make([]uint32, e.Len()/blockSize)
		for block := range e.sums {
			e.sums[block] = d.sum()
		}
		if e.kind == editImage {
			e.data = d.bytes(e.Len())
		}
	}
	return r
}
