package chunks

import (
	"slices"

	"github.com/nearside/nearside/internal/fsys"
)

// maxHoles bounds a file's set of known holes. Past it the smallest is
// forgotten, which costs only a fetch.
const maxHoles = 4096

// editKind says what an edit does to its range. The values are stored.
type editKind uint8

const (
	editBlocks editKind = iota + 1 // sets the maps and sums of blocks whose bytes are synced in place
	editImage                      // likewise, for blocks whose bytes the journal carries
	editFlux                       // warns that blocks are about to be overwritten in place
	editClean                      // home has these bytes
	editDrop                       // forgets the blocks without dirty bytes, and all holes
	editTouch                      // the chunk was read
	editHole                       // unstored bytes are zeros
	editCut                        // forgets everything from the range's start on
	editErase                      // forgets the file, which a cut has emptied
	editForget                     // forgets these bytes, dirty or clean
	editUnhole                     // forgets the holes in the range
)

// An edit is one change to a file's maps. The same edits are applied to the
// maps in memory at once, and to those in the ledger at a checkpoint.
type edit struct {
	kind editKind
	fsys.Range
	stamp uint64 // of blocks, an image or a touch: the space clock at the last use

	// Of blocks or an image:
	stored, dirty spans
	sums          []uint32
	data          []byte
}

// inOneChunk reports whether the edit changes the map of the chunk that holds its range.
func (e *edit) inOneChunk() bool { return e.kind < editHole || e.kind == editForget }

func (e *edit) chunkIndex() int64 { return e.Start / chunkSize }

// A tally counts what a chunk, a file or an export holds.
type tally struct {
	stored, dirty       int64 // bytes
	blocks, dirtyBlocks int64
}

func (t tally) plus(o tally) tally {
	return tally{t.stored + o.stored, t.dirty + o.dirty, t.blocks + o.blocks, t.dirtyBlocks + o.dirtyBlocks}
}

func (t tally) minus(o tally) tally {
	return tally{t.stored - o.stored, t.dirty - o.dirty, t.blocks - o.blocks, t.dirtyBlocks - o.dirtyBlocks}
}

// A chunkMap says what one chunk holds. A block with any stored byte is on
// disk in full, and its sum covers all of it.
type chunkMap struct {
	index         int64
	stored, dirty spans    // dirty lies within stored
	sums          []uint32 // by block number; meaningful for present blocks
	flux          blockSet // after a crash, these blocks may hold any mix of old and new bytes
	stamp         uint64

	// Derived by recount:
	present, soiled blockSet // blocks with stored bytes, and with dirty bytes
	tally           tally
}

func (c *chunkMap) recount() {
	c.present, c.soiled = blocksOf(c.stored...), blocksOf(c.dirty...)
	c.flux = c.flux.and(c.present)
	c.tally = tally{c.stored.total(), c.dirty.total(), c.present.count(), c.soiled.count()}
}

func (c *chunkMap) evictable() blockSet { return c.present.minus(c.soiled) }

func (c *chunkMap) setSums(first int, sums ...uint32) {
	if short := first + len(sums) - len(c.sums); short > 0 {
		c.sums = append(c.sums, make([]uint32, short)...)
	}
	copy(c.sums[first:], sums)
}

// apply returns the change in the chunk's tally.
func (c *chunkMap) apply(e *edit) tally {
	before := c.tally
	switch e.kind {
	case editBlocks, editImage:
		c.stored.replace(e.Range, e.stored)
		c.dirty.replace(e.Range, e.dirty)
		c.setSums(blockNumber(e.Start), e.sums...)
		c.flux = c.flux.minus(blocksOf(e.Range))
	case editFlux:
		c.flux = c.flux.or(blocksOf(e.Range))
	case editClean:
		c.dirty.remove(e.Range)
	case editDrop:
		for _, r := range c.evictable().and(blocksOf(e.Range)).ranges(c.index) {
			c.stored.remove(r)
		}
	case editCut, editForget:
		c.stored.remove(e.Range)
		c.dirty.remove(e.Range)
	case editTouch, editHole, editUnhole, editErase:
	}
	c.stamp = max(c.stamp, e.stamp)
	c.recount()
	return c.tally.minus(before)
}

// A header is the part of a file's state that every journal record repeats.
type header struct {
	generation uint64
	size, base int64
	written    fsys.Time
}

// A fileMap is what the store knows of a file, apart from its chunks.
type fileMap struct {
	header
	holes    spans // below base; an unstored byte in here is zero
	segments spans // the numbers of the data files that may exist
	tally    tally
}

// apply does the part of an edit that is not about chunks.
func (m *fileMap) apply(e *edit) {
	switch e.kind {
	case editBlocks, editImage:
		m.addSegment(e.Start)
	case editHole:
		m.holes.add(e.Range)
	case editDrop, editUnhole:
		m.holes.remove(e.Range)
	case editCut:
		m.holes.remove(e.Range)
		m.segments.remove(segmentsFrom(e.Start))
	case editFlux, editClean, editTouch, editErase, editForget:
	}
	if len(m.holes) > maxHoles {
		m.holes.remove(slices.MinFunc(m.holes, func(a, b fsys.Range) int { return int(a.Len() - b.Len()) }))
	}
}

func (m *fileMap) addSegment(off int64) { m.segments.add(span(off/segmentSize, off/segmentSize+1)) }

// segmentsFrom is the numbers of the segments that hold nothing below off.
func segmentsFrom(off int64) fsys.Range {
	return span(roundUp(off, segmentSize)/segmentSize, endOfFile/segmentSize)
}

// firstChunkFrom is the index of the first chunk that holds nothing below off.
func firstChunkFrom(off int64) int64 { return roundUp(off, chunkSize) / chunkSize }
