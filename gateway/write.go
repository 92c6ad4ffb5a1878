package gateway

import (
	"context"
	"errors"

	"github.com/nearside/nearside/internal/catalog"
	"github.com/nearside/nearside/internal/chunks"
	"github.com/nearside/nearside/internal/custody"
	"github.com/nearside/nearside/internal/fsys"
	"github.com/nearside/nearside/queue"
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
		delta.After, err = c.attrOf(node)
		return delta, true, err
	}
	outcome, err := c.modify(node, custody.Change{Kind: custody.Write, Offset: offset, Stable: stable}, data)
	return outcome.Delta, outcome.Stable, err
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
	outcome, err := c.modify(node, custody.Change{Kind: custody.Truncate, Offset: size}, nil)
	return outcome.Delta, err
}

// modify changes a regular file's data, waiting for room if it must.
func (c call) modify(node *catalog.Inode, change custody.Change, data []byte) (outcome custody.Outcome, err error) {
	if node.Queued.OpenData == 0 {
		if err := c.admitChange(); err != nil {
			return outcome, err
		}
	}
	if err := c.dropSetID(node); err != nil {
		return outcome, err
	}
	change.File, change.Who, change.Call, change.From = node.ID, c.who, c.callID(), c.tenure.TenureID
	try := func() (err error) {
		outcome, err = c.custody.Apply(c.ctx, change, data)
		return err
	}
	if err = try(); errors.Is(err, chunks.ErrFull) {
		err = c.retryWithRoom(try)
	}
	return outcome, err
}

// coverWrites queues the update that will take a file's next writes home.
func (g *Gateway) coverWrites(tx *catalog.Tx, who fsys.Cred, file fsys.FileID) error {
	if g.draining.Load() {
		return errDraining
	}
	queue.Add(tx, catalog.Update{Op: catalog.OpData, Who: who, Since: now(), Object: file})
	return nil
}

// dropSetID keeps a program that a user has written to from running as its owner.
func (c call) dropSetID(node *catalog.Inode) error {
	if c.who.IsRoot() || withoutSetID(node.Mode) == node.Mode {
		return nil
	}
	change := fsys.Change{Fields: fsys.FieldMode, Mode: withoutSetID(node.Mode)}
	c.ctx = WithCallID(c.ctx, fsys.CallID{}) // the write is still to come
	_, err := c.changeAttrs(node.ID, node.Attr, change, func(latest *catalog.Inode, _ fsys.Change) error {
		if latest.Mode != node.Mode && latest.Mode != change.Mode {
			return fsys.ErrBusy
		}
		return nil
	})
	return err
}

// Commit makes the writes to a file that have returned survive power loss.
func (e *Export) Commit(ctx context.Context, _ fsys.Cred, id fsys.FileID) (fsys.Attr, error) {
	tenure := e.catalog.Tenure()
	node, err := e.inode(id)
	if err != nil {
		return fsys.Attr{}, err
	}
	if node.Queued.Data == 0 {
		return node.Attr, nil // home has them all
	}
	outcome, err := e.custody.Apply(ctx, custody.Change{Kind: custody.Sync, File: id, From: tenure.TenureID}, nil)
	return outcome.Delta.After, err
}
