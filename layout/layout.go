// Package layout is the arithmetic of placement. Every node computes the same
// answers from the same members, and a change of members moves only the share
// of the node that came or went.
package layout

import (
	"cmp"
	"iter"
	"slices"

	"github.com/nearside/nearside/internal/fsys"
)

// ChunkSize is the unit in which a file's clean data is spread over nodes.
const ChunkSize = 1 << 20

// A Key is something to place. Its value is part of the protocol between nodes.
type Key uint64

// FileKey places a file's queue and the copies of its dirty data.
func FileKey(file fsys.FileID) Key { return Key(mix(uint64(file))) }

// ChunkKey places the chunk that holds a byte of a file.
func ChunkKey(file fsys.FileID, offset int64) Key {
	return Key(mix(uint64(FileKey(file)) + uint64(offset/ChunkSize)))
}

// mix is the finalizer of the SplitMix64 generator.
func mix(x uint64) uint64 {
	x = (x ^ x>>30) * 0xbf58476d1ce4e5b9
	x = (x ^ x>>27) * 0x94d049bb133111eb
	return x ^ x>>31
}

func (k Key) compare(a, b fsys.NodeID) int {
	return cmp.Compare(mix(uint64(k)^mix(uint64(a))), mix(uint64(k)^mix(uint64(b))))
}

// First picks the node for k by rendezvous hashing, or zero if there is none.
func (k Key) First(nodes []fsys.NodeID) fsys.NodeID {
	if len(nodes) == 0 {
		return 0
	}
	return slices.MinFunc(nodes, k.compare)
}

// Rank orders nodes as First would pick them, one after the other.
func (k Key) Rank(nodes []fsys.NodeID) []fsys.NodeID {
	return slices.SortedFunc(slices.Values(nodes), k.compare)
}

// Chunks cuts r at the boundaries of chunks.
func Chunks(r fsys.Range) iter.Seq[fsys.Range] {
	return func(yield func(fsys.Range) bool) {
		for start := r.Start; start < r.End; {
			end := min(r.End, (start/ChunkSize+1)*ChunkSize)
			if !yield(fsys.Range{Start: start, End: end}) {
				return
			}
			start = end
		}
	}
}
