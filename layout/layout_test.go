package layout

import (
	"slices"
	"testing"

	"github.com/nearside/nearside/internal/fsys"
)

func TestAJoinMovesOnlyAFairShare(t *testing.T) {
	const chunks = 12000
	before, after := []fsys.NodeID{1, 2, 3}, []fsys.NodeID{4, 3, 2, 1}
	shares := map[fsys.NodeID]int{}
	for i := range int64(chunks) {
		key := ChunkKey(7, i*ChunkSize)
		was, is := key.First(before), key.First(after)
		if shares[is]++; is != was && (is != 4 || key.Rank(after)[1] != was) {
			t.Fatalf("chunk %d moved from %d to %d", i, was, is)
		}
	}
	for _, node := range after {
		if share := shares[node]; share < chunks/4*9/10 || share > chunks/4*11/10 {
			t.Errorf("node %d holds %d of %d chunks", node, share, chunks)
		}
	}
}

func TestChunks(t *testing.T) {
	got := slices.Collect(Chunks(fsys.Range{Start: 5, End: 2*ChunkSize + 1}))
	want := []fsys.Range{{Start: 5, End: ChunkSize}, {Start: ChunkSize, End: 2 * ChunkSize}, {Start: 2 * ChunkSize, End: 2*ChunkSize + 1}}
	if !slices.Equal(got, want) {
		t.Fatalf("got %v", got)
	}
}
