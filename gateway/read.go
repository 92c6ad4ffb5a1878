package gateway

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/nearside/nearside/internal/catalog"
	"github.com/nearside/nearside/internal/chunks"
	"github.com/nearside/nearside/internal/custody"
	"github.com/nearside/nearside/internal/fsys"
	"github.com/nearside/nearside/internal/mesh"
	"github.com/nearside/nearside/remote"
)

// readTries bounds how often a read starts over because its file changed.
const readTries = 32

// Read fills buf, or reads to the end of the file. All the bytes are of one
// version of home's file, with the edge's writes on top.
func (e *Export) Read(ctx context.Context, who fsys.Cred, id fsys.FileID, offset int64, buf []byte) (n int, attr fsys.Attr, err error) {
	c := e.begin(ctx, who)
	node, err := c.fresh(id)
	for try := 0; err == nil; try++ {
		if err := c.mayUseData(node, fsys.MayRead|fsys.MayExecute); err != nil {
			return 0, fsys.Attr{}, err
		}
		if offset < 0 {
			return 0, fsys.Attr{}, fsys.ErrInvalid
		}
		if n, attr, err = c.readOnce(node, min(offset, fsys.MaxFileSize), buf); !errors.Is(err, chunks.ErrSuperseded) {
			return n, attr, err
		}
		if try == readTries {
			return 0, fsys.Attr{}, fmt.Errorf("%w: the file keeps changing", fsys.ErrBusy)
		}
		time.Sleep(time.Duration(try) * time.Millisecond)
		node, err = e.inode(id)
	}
	return 0, fsys.Attr{}, err
}

// readOnce gives chunks.ErrSuperseded if it has to start over.
func (c call) readOnce(node *catalog.Inode, offset int64, buf []byte) (n int, attr fsys.Attr, err error) {
	if node.Queued.Data == 0 {
		// A keeper of a clean file has nothing that others may not have too, but
		// it is where what the edge wrote is cached.
		keeper, _ := custody.Primary(node, c.catalog.LastView())
		if n, err = c.readClean(node, offset, buf, keeper == 0); keeper == 0 || !errors.Is(err, chunks.ErrMiss) {
			return n, node.Attr, err
		}
	}
	err = c.custody.AtPrimary(c.ctx, node.ID, func(primary fsys.NodeID) (err error) {
		if primary == c.catalog.Self() {
			n, attr, err = c.readKept(node.ID, offset, buf)
		} else {
			attr, n, err = c.calls.read.Call(c.ctx, c.catalog.Mesh(), primary, reading{node.ID, offset, len(buf), c.who}, nil, buf)
		}
		if errors.Is(err, mesh.ErrUnreachable) && node.Queued.Data == 0 && !c.link.Down() {
			// The keeper may stay up for the other nodes, and home has it all.
			if got, cleanErr := c.readClean(node, offset, buf, true); !errors.Is(cleanErr, remote.ErrUnreachable) {
				n, attr, err = got, node.Attr, cleanErr
			}
		}
		return err
	})
	return n, attr, err
}

func clip(offset int64, buf []byte, size int64) (fsys.Range, []byte) {
	buf = buf[:min(int64(len(buf)), max(size-offset, 0))]
	return fsys.Range{Start: offset, End: offset + int64(len(buf))}, buf
}

// readClean reads a file that has no unsent data. What this node holds of such
// a file is good without a word to anyone.
func (c call) readClean(node *catalog.Inode, offset int64, buf []byte, mayGather bool) (int, error) {
	want, buf := clip(offset, buf, node.Size)
	if len(buf) == 0 {
		return 0, nil
	}
	file, err := c.custody.Open(node)
	if err != nil {
		return 0, err
	}
	defer file.Release()
	switch err = file.ReadClean(buf, offset); {
	case err == nil:
		c.readAhead(node, want, node.Size, false)
	case errors.Is(err, chunks.ErrMiss) && mayGather:
		err = c.gather(node, want, []fsys.Range{aligned(want, node.Size)}, node.Size, buf)
	}
	if err != nil {
		return 0, err
	}
	latest, err := c.inodeOfGeneration(node.ID, node.Generation)
	if err == nil && (latest.Queued.Data > 0 || latest.MTimeSet != node.MTimeSet) {
		err = chunks.ErrSuperseded
	}
	return len(buf), err
}

// readKept reads a file that this node keeps: its own bytes, over what the
// holders have of home's. No lock is held while those are gathered.
func (c call) readKept(id fsys.FileID, offset int64, buf []byte) (n int, attr fsys.Attr, err error) {
	asked := fsys.Range{Start: offset, End: offset + int64(len(buf))}
	var want fsys.Range // what the file has of it
	var node *catalog.Inode
	var base int64
	var missing []fsys.Range
	var pin *chunks.Fill
	attr, err = c.custody.Read(c.ctx, id, asked, func(kept *catalog.Inode, file *chunks.File, size int64) (err error) {
		var state chunks.State
		want, buf = clip(offset, buf, size)
		n, state, err = file.Read(buf, offset)
		if node, base = kept, state.Base; !errors.Is(err, chunks.ErrMiss) {
			return err
		}
		if pin, err = file.Borrow(aligned(want, fsys.MaxFileSize)); err == nil {
			missing = file.Missing(aligned(want, base))
		}
		return err
	})
	if pin != nil {
		defer pin.Release()
	}
	if err != nil || pin == nil {
		if err == nil {
			c.readAhead(node, want, base, false)
		}
		return n, attr, err
	}
	if err := c.gather(node, want, missing, base, buf); err != nil {
		return 0, attr, err
	}
	attr, err = c.custody.Read(c.ctx, id, asked, func(kept *catalog.Inode, _ *chunks.File, size int64) (err error) {
		// The pin vouches for the gathered bytes only if every write came through here.
		if kept.Generation != node.Generation || kept.Custody.Epoch != node.Custody.Epoch ||
			kept.Custody.Keeper(c.catalog.Self()) == nil || max(min(asked.End, size), offset) != want.End {
			return chunks.ErrSuperseded
		}
		n, _, err = pin.ReadOver(buf, offset)
		return err
	})
	return n, attr, err
}
