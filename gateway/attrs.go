package gateway

import (
	"context"

	"github.com/nearside/nearside/internal/catalog"
	"github.com/nearside/nearside/internal/fsys"
	"github.com/nearside/nearside/queue"
)

// attrOf is a file's attributes as clients see them.
func (c call) attrOf(node *catalog.Inode) (fsys.Attr, error) { return c.custody.Attr(c.ctx, node) }

// GetAttr returns a file's attributes. For the top directory, by which hosts
// check that we are alive, it never waits.
func (e *Export) GetAttr(ctx context.Context, who fsys.Cred, id fsys.FileID) (fsys.Attr, error) {
	c := e.begin(ctx, who)
	load := c.fresh
	if id == e.root {
		load = c.inode
	}
	node, err := load(id)
	if err != nil {
		return fsys.Attr{}, err
	}
	if id == e.root {
		c.revalidate(node)
	}
	return c.attrOf(node)
}

// Access says what who may do with a file.
func (e *Export) Access(ctx context.Context, who fsys.Cred, id fsys.FileID) (fsys.Attr, fsys.Perm, error) {
	c := e.begin(ctx, who)
	node, err := c.fresh(id)
	if err != nil {
		return fsys.Attr{}, 0, err
	}
	rights := rightsTo(node, who)
	if e.options.ReadOnly {
		rights &^= fsys.MayWrite
	}
	attr, err := c.attrOf(node)
	return attr, rights, err
}

// SetAttr changes a file's attributes, if guardCTime is nil or its ctime.
func (e *Export) SetAttr(ctx context.Context, who fsys.Cred, id fsys.FileID, change fsys.Change, guardCTime *fsys.Time) (fsys.Delta, error) {
	c := e.begin(ctx, who)
	delta, err := c.setAttr(id, change, guardCTime)
	if c.wasRepeat(err) != nil {
		return fsys.Delta{}, nil
	}
	return delta, err
}

func (c call) setAttr(id fsys.FileID, change fsys.Change, guardCTime *fsys.Time) (fsys.Delta, error) {
	if err := c.admitChange(); err != nil {
		return fsys.Delta{}, err
	}
	node, err := c.fresh(id)
	if err != nil {
		return fsys.Delta{}, err
	}
	before, err := c.attrOf(node)
	if err != nil {
		return fsys.Delta{}, err
	}
	delta := fsys.Delta{Before: before, After: before}
	if guardCTime != nil && *guardCTime != before.CTime {
		return delta, fsys.ErrGuard
	}
	if err := c.mayChange(node, change); err != nil {
		return delta, err
	}
	if change.Has(fsys.FieldSize) {
		if err := c.checkIsNew(); err != nil {
			return delta, err
		}
		if delta, err = c.truncate(node, before, change.Size); err != nil {
			return delta, err
		}
		if delta.After.Size != before.Size {
			change.Fields &^= fsys.FieldMTimeNow
		}
	}
	if change.Fields &^= fsys.FieldSize; change.Fields == 0 {
		return delta, c.keepReceipt(id)
	}
	after, err := c.changeAttrs(id, delta.After, change, func(latest *catalog.Inode, change fsys.Change) error {
		if guardCTime != nil && latest.CTime > delta.After.CTime {
			return fsys.ErrGuard
		}
		return c.mayChange(latest, change)
	})
	// Writes do not wait for this, so Before is not known to be the last state.
	if err != nil || node.Queued.Data > 0 || delta.After != before {
		return fsys.Delta{After: after.After}, err
	}
	return after, nil
}

// changeAttrs makes a change of anything but size, if check allows it. Shown is
// the file as clients last saw it.
func (c call) changeAttrs(id fsys.FileID, shown fsys.Attr, change fsys.Change, check func(*catalog.Inode, fsys.Change) error) (delta fsys.Delta, err error) {
	var node *catalog.Inode
	err = c.transact(func(tx *catalog.Tx, _ *catalog.Receipt) (err error) {
		if node, err = c.live(tx.Inode(id)); err != nil {
			return err
		}
		if err := check(node, change); err != nil {
			return err
		}
		delta.Before = node.Attr
		node.Touch(max(now(), shown.CTime+1))
		node.Verifier = fsys.Verifier{}
		update := catalog.Update{Op: catalog.OpAttr, Who: c.who, Since: now(), Object: id, Change: c.applyChange(node, change)}
		if !c.owns(node) {
			// Home lets only the owner name a time or a mode.
			update.Who, update.Implied = fsys.Cred{UID: node.UID, GID: node.GID}, true
		}
		if update.Change.Fields != 0 {
			queue.Add(tx, update)
		}
		return nil
	})
	if err != nil {
		return fsys.Delta{}, err
	}
	if node.Queued.Data > 0 {
		delta.Before = fsys.Attr{}
	}
	delta.After, err = c.attrOf(node)
	return delta, err
}

// applyChange changes node, whose ctime is the present, and returns what home
// must be told.
func (c call) applyChange(node *catalog.Inode, change fsys.Change) fsys.Change {
	was := node.Attr
	if change.Has(fsys.FieldUID) {
		node.UID = change.UID
	}
	if change.Has(fsys.FieldGID) {
		node.GID = change.GID
	}
	switch {
	case node.Kind == fsys.Symlink:
	case change.Has(fsys.FieldMode):
		node.Mode = c.allowedMode(change.Mode, node.GID)
	case change.Has(fsys.FieldUID|fsys.FieldGID) && !node.IsDir():
		node.Mode = withoutSetID(node.Mode)
	}
	made := fsys.Change{Fields: setTimes(node, change), Mode: node.Mode, UID: node.UID, GID: node.GID}
	if node.UID != was.UID {
		made.Fields |= fsys.FieldUID
	}
	if node.GID != was.GID {
		made.Fields |= fsys.FieldGID
	}
	if node.Mode != was.Mode || made.Has(fsys.FieldUID|fsys.FieldGID) && node.Mode&(fsys.SetUID|fsys.SetGID) != 0 {
		made.Fields |= fsys.FieldMode
	}
	return made
}

func setTimes(node *catalog.Inode, change fsys.Change) (set fsys.Fields) {
	if change.Has(fsys.FieldATimeNow) {
		change.ATime = node.CTime
	}
	if change.Has(fsys.FieldMTimeNow) {
		change.MTime = node.CTime
	}
	if change.Has(fsys.FieldATime | fsys.FieldATimeNow) {
		node.ATime, set = change.ATime, fsys.FieldATime
	}
	if change.Has(fsys.FieldMTime | fsys.FieldMTimeNow) {
		node.MTime, node.MTimeSet, set = change.MTime, node.CTime, set|fsys.FieldMTime
	}
	return set
}
