package gateway

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/nearside/nearside/internal/catalog"
	"github.com/nearside/nearside/internal/chunks"
	"github.com/nearside/nearside/internal/fsys"
	"github.com/nearside/nearside/queue"
	"github.com/nearside/nearside/remote"
)

// readTries bounds how often a read starts over because its file changed.
const readTries = 32

// Read fills buf, or reads to the end of the file. All the bytes are of one
// version of home's file, with the edge's writes on top.
func (e *Export) Read(ctx context.Context, who fsys.Cred, id fsys.FileID, offset int64, buf []byte) (n int, attr fsys.Attr, err error) {
	c := e.begin(ctx, who)
	node, err := c.fresh(id)
	want := fsys.Range{Start: min(offset, fsys.MaxFileSize)}
	want.End = want.Start + int64(len(buf))
	for try := 0; err == nil; try++ {
		if err := c.mayUseData(node, fsys.MayRead|fsys.MayExecute); err != nil {
			return 0, fsys.Attr{}, err
		}
		if offset < 0 {
			return 0, fsys.Attr{}, fsys.ErrInvalid
		}
		n, attr, err = c.readCached(node, want, buf, try == 0)
		if errors.Is(err, chunks.ErrMiss) {
			err = c.fetchMissing(node, want, try == 0)
		} else if !errors.Is(err, chunks.ErrSuperseded) {
			return n, attr, err
		}
		if err == nil || errors.Is(err, chunks.ErrSuperseded) {
			if node, err = e.inode(id); try == readTries {
				err = fmt.Errorf("%w: the file keeps changing at home", fsys.ErrBusy)
			}
		}
	}
	return 0, fsys.Attr{}, err
}

func (c call) readCached(node *catalog.Inode, want fsys.Range, buf []byte, first bool) (int, fsys.Attr, error) {
	file, err := c.queue.Data(node)
	if err != nil {
		return 0, fsys.Attr{}, err
	}
	defer file.Release()
	n, state, err := file.Read(buf, want.Start)
	if err != nil {
		return 0, fsys.Attr{}, err
	}
	if first && want.End < state.Base {
		c.readAhead(node, want, false)
	}
	return n, attrWith(node, state), nil
}

// fetchMissing returns nil when it is worth reading the cache again.
func (c call) fetchMissing(node *catalog.Inode, want fsys.Range, first bool) error {
	err := c.miss(func() error {
		needed, err := c.startFetches(node, want, onDemand)
		if first {
			c.readAhead(node, want, true)
		}
		for _, f := range needed {
			if err == nil {
				err = c.await(f.flight)
			}
			if errors.Is(err, fsys.ErrAccess) && f.user != c.who.UID {
				return nil // home refused someone else
			}
		}
		return err
	})
	switch {
	case errors.Is(err, errDiverged):
		return c.settleWithHome(node.ID)
	case errors.Is(err, chunks.ErrFull):
		_, err = c.pause(nil) // other fetches hold all the room
	}
	return err
}

// settleWithHome sends a file's updates, which shows whether they explain why
// home's file is not as expected, or clash with another's change.
func (c call) settleWithHome(id fsys.FileID) error {
	err := c.miss(func() error {
		return c.link.Do(c.ctx, func(ctx context.Context, _ remote.Home) error { return c.queue.Flush(ctx, id, nil) })
	})
	if errors.Is(err, queue.ErrHeld) {
		return fmt.Errorf("the part of the file that is not cached has changed at home: %w", err)
	}
	return err
}

// span is the least range that covers all of sorted.
func span(sorted []fsys.Range) fsys.Range {
	return fsys.Range{Start: sorted[0].Start, End: sorted[len(sorted)-1].End}
}

// without takes cut out of sorted ranges.
func without(sorted []fsys.Range, cut fsys.Range) []fsys.Range {
	if !slices.ContainsFunc(sorted, func(r fsys.Range) bool { return overlap(r, cut) }) {
		return sorted
	}
	var left []fsys.Range
	for _, r := range sorted {
		if r.Start < cut.Start {
			left = append(left, fsys.Range{Start: r.Start, End: min(r.End, cut.Start)})
		}
		if r.End > cut.End {
			left = append(left, fsys.Range{Start: max(r.Start, cut.End), End: r.End})
		}
	}
	return left
}

func overlap(a, b fsys.Range) bool { return a.Start < b.End && b.Start < a.End }
