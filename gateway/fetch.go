package gateway

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"

	"github.com/nearside/nearside/internal/buffers"
	"github.com/nearside/nearside/internal/catalog"
	"github.com/nearside/nearside/internal/chunks"
	"github.com/nearside/nearside/internal/fsys"
	"github.com/nearside/nearside/layout"
	"github.com/nearside/nearside/queue"
	"github.com/nearside/nearside/remote"
)

// maxBytesAhead bounds all of an export's read-ahead in flight.
const maxBytesAhead = 128 << 20

// errDiverged says that home's file is not what a file with queued updates is
// based on.
var errDiverged = errors.New("the file is not as expected at home")

// fetches are the reads from home in progress. Misses on one range share one.
type fetches struct {
	mu     sync.Mutex
	byFile map[fsys.FileID][]*fetch
	bytes  int64
}

type fetch struct {
	*flight
	fsys.Range
	generation uint64
	user       fsys.UID
}

type urgency bool

const (
	onDemand urgency = true
	ahead    urgency = false
)

// startFetches sees to it that what file lacks of want is on its way, and returns
// the fetches that will bring it.
func (c call) startFetches(node *catalog.Inode, file *chunks.File, want []fsys.Range, how urgency) (needed []*fetch) {
	c.fetches.mu.Lock()
	defer c.fetches.mu.Unlock()
	missing := missingOf(file, want)
	for _, f := range c.fetches.byFile[node.ID] {
		if f.generation == node.Generation && slices.ContainsFunc(missing, func(r fsys.Range) bool { return overlap(r, f.Range) }) {
			needed, missing = append(needed, f), without(missing, f.Range)
		}
	}
	for len(missing) > 0 {
		// One call fetches a demand, so that it gets one version of the file.
		piece := span(missing)
		if how == ahead {
			if c.fetches.bytes >= min(maxBytesAhead, c.gateway.cacheSize/4) {
				break
			}
			piece = span(within(missing, fsys.Range{End: roundDown(piece.Start, layout.ChunkSize) + layout.ChunkSize}))
		}
		needed, missing = append(needed, c.startFetch(node, within(missing, piece))), without(missing, piece)
	}
	return needed
}

func missingOf(file *chunks.File, ranges []fsys.Range) (missing []fsys.Range) {
	for _, r := range ranges {
		missing = append(missing, file.Missing(r)...)
	}
	return missing
}

// startFetch needs fetches.mu.
func (c call) startFetch(node *catalog.Inode, missing []fsys.Range) *fetch {
	fs, who, piece := &c.fetches, c.cred(), span(missing)
	f := &fetch{Range: piece, generation: node.Generation, user: who.UID}
	f.flight = c.launch(func(ctx context.Context, started *flight) error {
		return c.begin(ctx, who).fetch(node, missing, started.asked)
	}, func(*flight) {
		fs.mu.Lock()
		defer fs.mu.Unlock()
		fs.bytes -= piece.Len()
		fs.byFile[node.ID] = slices.DeleteFunc(fs.byFile[node.ID], func(other *fetch) bool { return other == f })
		if len(fs.byFile[node.ID]) == 0 {
			delete(fs.byFile, node.ID)
		}
	})
	if fs.byFile == nil {
		fs.byFile = map[fsys.FileID][]*fetch{}
	}
	fs.byFile[node.ID] = append(fs.byFile[node.ID], f)
	fs.bytes += piece.Len()
	return f
}

// reserve makes room for a piece of a file. The caller releases it.
func (c call) reserve(node *catalog.Inode, piece fsys.Range) (fill *chunks.Fill, release func(), err error) {
	file, err := c.custody.Open(node)
	if err != nil {
		return nil, nil, err
	}
	if fill, err = file.Reserve(piece); err != nil {
		file.Release()
		return nil, nil, err
	}
	return fill, func() { fill.Release(); file.Release() }, nil
}

// fetch caches what is missing of a piece, if it is of the version that the
// cache holds the rest of. It returns nil if the reader should look again.
func (c call) fetch(node *catalog.Inode, missing []fsys.Range, when asked) error {
	piece := span(missing)
	fill, release, err := c.reserve(node, piece)
	if err != nil {
		return err
	}
	defer release()
	if node, err = c.inodeOfGeneration(node.ID, node.Generation); err != nil {
		return err
	}
	buf := buffers.Get(int(piece.Len()))
	defer buf.Release()
	if c.fetchFromPeers(node, missing, buf.Bytes) {
		for _, r := range missing {
			err = errors.Join(err, fill.Put(r.Start, window(buf.Bytes, piece.Start, r)))
		}
		return err
	}
	data, home, err := c.readHome(node.ID, piece.Start, buf.Bytes)
	if err != nil {
		return c.noteIfLost(node.ID, when, err)
	}
	latest, err := c.inodeOfGeneration(node.ID, node.Generation)
	switch whole := len(data) == len(buf.Bytes); {
	case err != nil:
		return err
	case whole && (isBasedOn(node, home.Attr) || isBasedOn(latest, home.Attr)):
		return fill.Put(piece.Start, data)
	case latest.Home.Settled != node.Home.Settled:
		return nil // our own write-back came between
	case !whole && isBasedOn(latest, home.Attr):
		return c.endedEarly(latest, piece)
	case latest.Busy():
		return errDiverged
	}
	return c.switchVersion(node.ID, home, when, piece.Start, data)
}

func (c call) inodeOfGeneration(id fsys.FileID, generation uint64) (*catalog.Inode, error) {
	latest, err := c.inode(id)
	if err == nil && latest.Generation != generation {
		err = chunks.ErrSuperseded
	}
	return latest, err
}

// endedEarly fails, unless the piece was truncated away here and then at home.
func (c call) endedEarly(node *catalog.Inode, piece fsys.Range) error {
	if node.Home.Writing.Active || piece.End > node.Home.Seen.Size {
		return chunks.ErrSuperseded
	}
	return fmt.Errorf("home's file ends before byte %d, though its size is %d", piece.End, node.Home.Seen.Size)
}

func isBasedOn(node *catalog.Inode, home fsys.Attr) bool {
	if node.Busy() {
		return queue.Untouched(node, home, false)
	}
	return catalog.StampOf(node.Home.Seen) == catalog.StampOf(home)
}

func (c call) readHome(id fsys.FileID, offset int64, buf []byte) (data []byte, file remote.File, err error) {
	err = c.queue.AtHome(c.ctx, c.who, id, func(ctx context.Context, home remote.Home, handle remote.Handle) (err error) {
		var n int
		if n, file, err = home.Read(ctx, c.who, handle, offset, buf); err != nil {
			return err
		}
		data = buf[:n]
		c.link.Heard()
		node, err := c.inode(id)
		if err == nil && file.Attr.ID != node.Home.Seen.ID {
			err = fsys.ErrStale
		}
		return err
	})
	return data, file, err
}

// switchVersion drops the cached version of a clean file for the one that a
// fetch found, and keeps the fetched data, so that even a file that never rests
// at home can be read.
func (c call) switchVersion(id fsys.FileID, home remote.File, when asked, offset int64, data []byte) error {
	node, err := c.adoptNow(id, home, when)
	if err != nil || len(data) == 0 || node.Busy() || !isBasedOn(node, home.Attr) {
		return err
	}
	fill, release, err := c.reserve(node, fsys.Range{Start: offset, End: offset + int64(len(data))})
	if err != nil {
		return err
	}
	defer release()
	if latest, err := c.inode(id); err != nil || latest.Home.Settled != node.Home.Settled {
		return err
	}
	return fill.Put(offset, data)
}
