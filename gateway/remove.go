package gateway

import (
	"context"
	"errors"
	"slices"

	"github.com/nearside/nearside/internal/catalog"
	"github.com/nearside/nearside/internal/fsys"
	"github.com/nearside/nearside/queue"
)

// Remove removes a name of anything but a directory.
func (e *Export) Remove(ctx context.Context, who fsys.Cred, dir fsys.FileID, name string) (fsys.Delta, error) {
	return e.begin(ctx, who).remove(catalog.Place{Dir: dir, Name: name}, false)
}

// RemoveDir removes an empty directory.
func (e *Export) RemoveDir(ctx context.Context, who fsys.Cred, dir fsys.FileID, name string) (fsys.Delta, error) {
	return e.begin(ctx, who).remove(catalog.Place{Dir: dir, Name: name}, true)
}

func (c call) remove(at catalog.Place, wantDir bool) (fsys.Delta, error) {
	delta, err := c.removeOnce(at, wantDir)
	if c.wasRepeat(err) != nil {
		return fsys.Delta{}, nil
	}
	return delta, err
}

func (c call) removeOnce(at catalog.Place, wantDir bool) (fsys.Delta, error) {
	if c.options.ReadOnly {
		return fsys.Delta{}, fsys.ErrReadOnly
	}
	if err := c.prepareRemoval(at, toUse, wantDir); err != nil {
		return fsys.Delta{}, err
	}
	return c.changeDir(at.Dir, func(tx *catalog.Tx, dir *catalog.Inode, _ *catalog.Receipt) error {
		child := tx.Inode(tx.Entry(at).Child)
		if !exists(child) {
			return fsys.ErrNotExist
		}
		if err := c.mayRemove(dir, child, wantDir); err != nil {
			return err
		}
		setName(tx, dir, at.Name, nil)
		lostName(dir, child)
		queue.Add(tx, catalog.Update{Op: catalog.OpRemove, Who: c.who, Since: now(), Object: child.ID, At: at})
		return nil
	})
}

// prepareRemoval learns what a name holds and, if that is a directory that is
// to go, whether it is empty.
func (c call) prepareRemoval(at catalog.Place, why purpose, wantDir bool) error {
	child, err := c.find(at, why)
	switch {
	case err != nil:
		return err
	case isDots(at.Name):
		return fsys.ErrInvalid
	case child == nil || !child.IsDir() || !wantDir:
		return nil
	}
	err = c.listWhole(child)
	if errors.Is(err, fsys.ErrAccess) {
		// One may remove a directory that one may not read.
		c.who = fsys.Cred{UID: child.UID, GID: child.GID}
		err = c.listWhole(child)
	}
	return err
}

func (c call) mayRemove(dir, child *catalog.Inode, wantDir bool) error {
	switch err := c.mayUnlink(dir, child); {
	case err != nil:
		return err
	case wantDir && !child.IsDir():
		return fsys.ErrNotDir
	case !wantDir && child.IsDir():
		return fsys.ErrIsDir
	case child.Listing.Children > 0:
		return fsys.ErrNotEmpty
	case wantDir && !child.Listing.Complete:
		return fsys.ErrBusy // another took the name since it was listed
	}
	return nil
}

// lostName accounts for a name of child that was just taken out of dir.
func lostName(dir, child *catalog.Inode) {
	child.Touch(now())
	if child.IsDir() {
		child.Links, child.Gone = 0, true
		lostSubdirectory(dir)
		return
	}
	child.Links = max(child.Links-1, min(child.Names, 1))
	child.Gone = child.Links == 0
}

// lostSubdirectory allows for homes that do not count subdirectories.
func lostSubdirectory(dir *catalog.Inode) {
	if dir.Links > 2 {
		dir.Links--
	}
}

// Rename moves a name, replacing what the new one held.
func (e *Export) Rename(ctx context.Context, who fsys.Cred, fromDir fsys.FileID, fromName string, toDir fsys.FileID, toName string) (fromDelta, toDelta fsys.Delta, err error) {
	c := e.begin(ctx, who)
	fromDelta, toDelta, err = c.rename(catalog.Place{Dir: fromDir, Name: fromName}, catalog.Place{Dir: toDir, Name: toName})
	if c.wasRepeat(err) != nil {
		return fsys.Delta{}, fsys.Delta{}, nil
	}
	return fromDelta, toDelta, err
}

func (c call) rename(from, to catalog.Place) (fromDelta, toDelta fsys.Delta, err error) {
	if err := c.admitChange(); err != nil {
		return fromDelta, toDelta, err
	}
	moved, err := c.find(from, toUse)
	switch {
	case err != nil:
	case isDots(from.Name):
		err = fsys.ErrInvalid
	case moved == nil:
		err = fsys.ErrNotExist
	default:
		err = c.prepareRemoval(to, toTake, moved.IsDir() && from != to)
	}
	if err != nil {
		return fromDelta, toDelta, err
	}
	fromDelta, err = c.changeDir(from.Dir, func(tx *catalog.Tx, source *catalog.Inode, _ *catalog.Receipt) error {
		target, err := c.live(tx.Inode(to.Dir))
		if err != nil {
			return err
		}
		toDelta = fsys.Delta{Before: target.Attr, After: target.Attr}
		if err := c.move(tx, source, target, from, to); err != nil {
			return err
		}
		toDelta.After = target.Attr
		return nil
	})
	return fromDelta, toDelta, err
}

func (c call) move(tx *catalog.Tx, source, target *catalog.Inode, from, to catalog.Place) error {
	moved, victim := tx.Inode(tx.Entry(from).Child), tx.Inode(tx.Entry(to).Child)
	if !exists(moved) {
		return fsys.ErrNotExist
	}
	if moved == victim {
		return nil
	}
	if err := c.mayMove(tx, source, target, moved); err != nil {
		return err
	}
	replaces := exists(victim)
	if replaces {
		if err := c.mayRemove(target, victim, moved.IsDir()); err != nil {
			return err
		}
	} else if err := c.mayAddName(tx, target, to.Name); err != nil {
		return err
	}
	update := catalog.Update{Op: catalog.OpRename, Who: c.who, Since: now(), Object: moved.ID, At: from, To: to}
	setName(tx, source, from.Name, nil)
	setName(tx, target, to.Name, moved)
	moved.Touch(now())
	if replaces {
		lostName(target, victim)
		update.Victim = victim.ID
	}
	if moved.IsDir() && source != target {
		lostSubdirectory(source)
		target.Links++
	}
	queue.Add(tx, update)
	return nil
}

func (c call) mayMove(tx *catalog.Tx, source, target, moved *catalog.Inode) error {
	if err := c.mayUnlink(source, moved); err != nil || !moved.IsDir() || source == target {
		return err
	}
	switch above := tx.Ancestry(target.ID); {
	case slices.Contains(above, moved.ID):
		return fsys.ErrInvalid
	case len(above) >= catalog.MaxDepth:
		return fsys.ErrNameTooLong // and the list may be cut short
	}
	return c.may(moved, fsys.MayWrite) // its ".." changes
}
