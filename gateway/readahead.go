package gateway

import (
	"context"
	"sync"

	"github.com/nearside/nearside/internal/catalog"
	"github.com/nearside/nearside/internal/fsys"
	"github.com/nearside/nearside/layout"
)

const (
	// A sequential reader earns windowGrowth bytes of read-ahead for each byte
	// that it has read, up to maxWindow: 1 Gb/s for 400 ms.
	windowGrowth = 4
	maxWindow    = 48 << 20
	// firstWindow brings a small file whole with its first read.
	firstWindow = 128 << 10
	// reorder is how many reads' worth a stream's calls may overtake each other.
	reorder = 8
)

// readers follows the sequential streams in one file, as a disk image has several.
type readers struct {
	mu         sync.Mutex
	generation uint64
	streams    [4]stream // the most recent first
}

type stream struct {
	fsys.Range       // what it has read
	asked      int64 // read-ahead has covered up to here
}

// readAhead notes a read, and has the holders fetch what its stream has earned.
// Home's file is valid up to limit.
func (c call) readAhead(node *catalog.Inode, read fsys.Range, limit int64, missed bool) {
	if read.End >= limit {
		return
	}
	r, known := c.readers.Get(node.ID)
	if !known {
		r = &readers{}
		c.readers.Add(node.ID, r)
	}
	next := r.note(node.Generation, read, missed, min(maxWindow, c.gateway.cacheSize/8))
	if next.End = min(next.End, limit); next.Len() <= 0 || c.link.Down() {
		return
	}
	file, err := c.custody.Open(node)
	if err != nil {
		return // a demand will meet it again
	}
	defer file.Release()
	for holder, ranges := range c.byHolder(node.ID, lacking(file, aligned(next, limit))) {
		request := lending{File: node.ID, Generation: node.Generation, Ranges: ranges, Limit: limit, Who: c.cred(), Ahead: true}
		if holder == c.catalog.Self() {
			_, _ = c.lendHere(request, nil)
			continue
		}
		c.launch(func(ctx context.Context, _ *flight) error {
			_, _, err := c.calls.lend.Call(ctx, c.catalog.Mesh(), holder, request, nil, nil)
			return err
		}, func(*flight) {})
	}
}

// note returns what to fetch ahead of a read.
func (r *readers) note(generation uint64, read fsys.Range, missed bool, limit int64) fsys.Range {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.generation != generation {
		r.generation, r.streams = generation, [4]stream{}
	}
	s := r.streamOf(read)
	s.End = max(s.End, read.End)
	var window int64
	switch {
	case s.Start == 0:
		window = max(firstWindow, windowGrowth*s.Len())
	case s.Len() > read.Len():
		window = windowGrowth * s.Len()
	}
	window = min(window, limit)
	next := fsys.Range{Start: max(s.asked, s.End), End: s.End + window}
	if missed {
		next.Start = s.End // something was skipped or evicted
	}
	if window >= 2*layout.ChunkSize {
		next.End = roundDown(next.End, layout.ChunkSize)
	} else if next.Len() < window/4 {
		return fsys.Range{}
	}
	s.asked = max(s.asked, next.End)
	return next
}

// streamOf finds the stream that a read continues, or starts one.
func (r *readers) streamOf(read fsys.Range) *stream {
	slack := reorder * read.Len()
	at, found := len(r.streams)-1, stream{Range: read}
	for i, s := range r.streams {
		if s.Len() > 0 && s.End-slack <= read.Start && read.Start <= s.End+slack {
			at, found = i, s
			break
		}
	}
	copy(r.streams[1:at+1], r.streams[:at])
	r.streams[0] = found
	return &r.streams[0]
}
