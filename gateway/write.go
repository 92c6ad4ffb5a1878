package gateway

import (
	"context"
	"errors"

	"github.com/nearside/nearside/internal/catalog"
	"github.com/nearside/nearside/internal/chunks"
	"github.com/nearside/nearside/internal/fsys"
)

// Write writes data, which the caller keeps. Unless the result says that it is
// stable, it may be lost before a Commit, and then the WriteVerifier changes.
func (e *Export) Write(ctx context.Context, who fsys.Cred, id fsys.FileID, offset int64, data []byte, stable bool) (delta fsys.Delta, isStable bool, err error) {
	c := e.begin(ctx, who)
	if e.options.ReadOnly {
		return delta, false, fsys.ErrReadOnly
	}
	node, err := c.fresh(id)
	if err != nil {
		return delta, false, err
	}
	if err := c.mayResize(node, offset, int64(len(data))); err != nil {
		return delta, false, err
	}
	if len(data) == 0 {
		delta.After, err = e.attrOf(node)
		return delta, true, err
	}
	delta, err = c.modify(node, func(file *chunks.File, at fsys.Time) (before, after chunks.State, err error) {
		before, after, isStable, err = file.Write(data, offset, stable, at)
		return before, after, err
	})
	return delta, isStable, err
}

func (c call) mayResize(node *catalog.Inode, offset, length int64) error {
	if err := c.mayUseData(node, fsys.MayWrite); err != nil {
		return err
	}
	if offset < 0 || offset > fsys.MaxFileSize-length {
		return fsys.ErrTooBig
	}
	return nil
}

func (c call) truncate(node *catalog.Inode, shown fsys.Attr, size int64) (fsys.Delta, error) {
	if err := c.mayResize(node, size, 0); err != nil || size == shown.Size {
		return fsys.Delta{Before: shown, After: shown}, err
	}
	return c.modify(node, func(file *chunks.File, at fsys.Time) (before, after chunks.State, err error) {
		return file.Truncate(size, at)
	})
}

// modify changes a regular file's data, waiting for room if it must.
func (c call) modify(node *catalog.Inode, change func(*chunks.File, fsys.Time) (before, after chunks.State, err error)) (delta fsys.Delta, err error) {
	if node.Queued.OpenData == 0 {
		if err := c.admitChange(); err != nil {
			return delta, err
		}
	}
	if err := c.dropSetID(node); err != nil {
		return delta, err
	}
	try := func() error {
		return c.queue.Modify(c.who, node.ID, func(latest *catalog.Inode, file *chunks.File) error {
			before, after, err := change(file, max(now(), latest.CTime+1))
			if err == nil {
				delta = fsys.Delta{Before: attrWith(latest, before), After: attrWith(latest, after)}
			}
			return err
		})
	}
	if err = try(); errors.Is(err, chunks.ErrFull) {
		err = c.retryWithRoom(try)
	}
	return delta, err
}

// dropSetID keeps a program that a user has written to from running as its owner.
func (c call) dropSetID(node *catalog.Inode) error {
	if c.who.IsRoot() || withoutSetID(node.Mode) == node.Mode {
		return nil
	}
	change := fsys.Change{Fields: fsys.FieldMode, Mode: withoutSetID(node.Mode)}
	_, err := c.changeAttrs(node.ID, node.Attr, change, func(latest *catalog.Inode, _ fsys.Change) error {
		if latest.Mode != node.Mode && latest.Mode != change.Mode {
			return fsys.ErrBusy
		}
		return nil
	})
	return err
}

// Commit makes the writes to a file that have returned survive power loss.
func (e *Export) Commit(_ context.Context, _ fsys.Cred, id fsys.FileID) (fsys.Attr, error) {
	node, err := e.inode(id)
	if err != nil {
		return fsys.Attr{}, err
	}
	if node.Queued.Data == 0 {
		return node.Attr, nil // home has them all
	}
	file, err := e.queue.Data(node)
	if err == nil {
		defer file.Release()
		err = file.Sync()
	}
	if err != nil && !errors.Is(err, chunks.ErrSuperseded) {
		return fsys.Attr{}, err
	}
	return e.attrOf(node)
}
