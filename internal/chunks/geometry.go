package chunks

import (
	"hash/crc32"
	"iter"
	"math/bits"

	"github.com/nearside/nearside/internal/fsys"
)

// These sizes are part of the stored format.
const (
	blockSize      = 4 << 10 // the unit of checksums, disk writes and space
	chunkSize      = 1 << 20 // the unit of maps and eviction
	segmentSize    = 1 << 30 // the part of a file that one data file holds
	blocksPerChunk = chunkSize / blockSize
	endOfFile      = fsys.MaxFileSize
)

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

func checksum(data []byte) uint32 { return crc32.Checksum(data, castagnoli) }

func roundDown(n, unit int64) int64 { return n &^ (unit - 1) }
func roundUp(n, unit int64) int64   { return roundDown(n+unit-1, unit) }

func chunkRange(index int64) fsys.Range { return span(index*chunkSize, (index+1)*chunkSize) }

// blockAt is the range of the block that holds off.
func blockAt(off int64) fsys.Range {
	start := roundDown(off, blockSize)
	return span(start, start+blockSize)
}

// blockNumber is the place, in its chunk, of the block that holds off.
func blockNumber(off int64) int { return int(off % chunkSize / blockSize) }

// byChunk yields the index of each chunk that r touches, and r's part in it.
func byChunk(r fsys.Range) iter.Seq2[int64, fsys.Range] {
	return func(yield func(int64, fsys.Range) bool) {
		for at := r.Start; at < r.End; {
			index := at / chunkSize
			end := min(r.End, (index+1)*chunkSize)
			if !yield(index, span(at, end)) {
				return
			}
			at = end
		}
	}
}

// firstPiece is the start of r: either part of one block, or whole blocks of one chunk.
func firstPiece(r fsys.Range) (piece fsys.Range, whole bool) {
	if r.Start%blockSize != 0 || r.Len() < blockSize {
		return overlap(r, blockAt(r.Start)), false
	}
	return span(r.Start, min(roundDown(r.End, blockSize), roundDown(r.Start, chunkSize)+chunkSize)), true
}

// window is the part of buf, which starts at offset off of a file, that holds r.
func window(buf []byte, off int64, r fsys.Range) []byte { return buf[r.Start-off : r.End-off] }

// blockSet is a set of the blocks of one chunk.
type blockSet [blocksPerChunk / 64]uint64

// blocksOf is the blocks that the ranges touch. They lie in one chunk and are not empty.
func blocksOf(ranges ...fsys.Range) (set blockSet) {
	for _, r := range ranges {
		for first, last := blockNumber(r.Start), blockNumber(r.End-1); first <= last; {
			n := min(last+1-first, 64-first%64)
			set[first/64] |= ^uint64(0) >> (64 - n) << (first % 64)
			first += n
		}
	}
	return set
}

func (s blockSet) has(block int) bool { return s[block/64]>>(block%64)&1 != 0 }
func (s blockSet) empty() bool        { return s == blockSet{} }

func (s blockSet) or(other blockSet) blockSet {
	for i := range s {
		s[i] |= other[i]
	}
	return s
}

func (s blockSet) and(other blockSet) blockSet { return s.minus(s.minus(other)) }

func (s blockSet) minus(other blockSet) blockSet {
	for i := range s {
		s[i] &^= other[i]
	}
	return s
}

func (s blockSet) count() (n int64) {
	for _, word := range s {
		n += int64(bits.OnesCount64(word))
	}
	return n
}

// all yields the blocks' numbers, ascending.
func (s blockSet) all() iter.Seq[int] {
	return func(yield func(int) bool) {
		for i, word := range s {
			for ; word != 0; word &= word - 1 {
				if !yield(i*64 + bits.TrailingZeros64(word)) {
					return
				}
			}
		}
	}
}

// ranges is the bytes that the blocks hold in the chunk with this index.
func (s blockSet) ranges(index int64) (set spans) {
	for block := range s.all() {
		r := blockAt(index*chunkSize + int64(block)*blockSize)
		if last := len(set) - 1; last >= 0 && set[last].End == r.Start {
			set[last].End = r.End
		} else {
			set = append(set, r)
		}
	}
	return set
}
