package queue

import (
	"errors"
	"fmt"

	"golang.org/x/sync/errgroup"

	"github.com/nearside/nearside/internal/catalog"
	"github.com/nearside/nearside/internal/fsys"
	"github.com/nearside/nearside/remote"
)

func (a *attempt) addLink() error {
	u := &a.update
	object, before, err := a.stat(u.Object)
	if err != nil {
		return err
	}
	err = a.with(u.At.Dir, func(dir remote.Handle) error {
		return a.home.Link(a.ctx, a.who, before.Handle, dir, u.At.Name)
	})
	if refused(err) {
		return a.doWithoutLink(object, err)
	}
	if errors.Is(err, fsys.ErrExist) {
		var there *remote.File
		if there, err = a.lookup(u.At); err == nil && (there == nil || !is(object, *there)) {
			err = errTaken
		}
	}
	if err != nil {
		return err
	}
	return a.restat(u.Object, &before)
}

// doWithoutLink gets round a refused link if the file's next change of names is
// a removal. That either undoes the link, or makes it the first half of a move,
// as git and mail programs make them.
func (a *attempt) doWithoutLink(object *catalog.Inode, refusal error) error {
	link := a.update
	var next *catalog.Update
	for u := range updatesOf(object, a.readUpdate) {
		if u.Seq <= link.Seq {
			break
		}
		if u.At.Dir != 0 {
			next = u
		}
	}
	switch {
	case next == nil || next.Op != catalog.OpRemove:
		return refusal
	case next.At == link.At:
		return nil
	case !errors.Is(refusal, fsys.ErrNotSupported):
		return refusal
	}
	move := *a
	move.update.At, move.update.To = next.At, link.At
	err := move.rename()
	a.results = move.results
	return err
}

// restat absorbs the new ctime of a file that gained or lost a name. Without
// before, an earlier attempt made the change.
func (a *attempt) restat(id fsys.FileID, before *remote.File) error {
	if node, err := a.inode(id); err != nil || node.Gone && node.Queued.Updates == 1 {
		return optional(err)
	}
	_, after, err := a.stat(id)
	if err != nil {
		return optional(err)
	}
	if before == nil {
		before = &after
	}
	a.absorbNames(id, before.Attr, after)
	return nil
}

func (a *attempt) rename() error {
	u := &a.update
	var from, to *remote.File
	var lookups errgroup.Group
	lookups.Go(func() (err error) { from, err = a.lookup(u.At); return err })
	lookups.Go(func() (err error) { to, err = a.lookup(u.To); return err })
	if err := lookups.Wait(); err != nil {
		return err
	}
	object, err := a.inode(u.Object)
	if err != nil {
		return err
	}
	switch {
	case from != nil && a.isStill(object, *from):
		if err := a.renameOver(to); err != nil {
			return err
		}
		after, err := a.lookup(u.To)
		if err := optional(err); err != nil {
			return err
		}
		if after != nil {
			a.absorbNames(u.Object, from.Attr, *after)
		}
	case to != nil && a.isStill(object, *to):
		a.absorbNames(u.Object, to.Attr, *to) // it is there already
		to = nil
	default:
		return errMoved
	}
	a.record(u.Object, func(_ *catalog.Tx, node *catalog.Inode) {
		node.Home.DropPlace(u.At)
		node.Home.AddPlace(u.To)
	})
	if u.Victim == 0 {
		return nil
	}
	return a.lostName(u.Victim, u.To, to)
}

// isStill is is, but allows for a home that has renumbered its files.
func (a *attempt) isStill(node *catalog.Inode, file remote.File) bool {
	if is(node, file) {
		return true
	}
	rebound, _, err := a.stat(node.ID)
	return err == nil && is(rebound, file)
}

// renameOver renames, if what the new name holds at home is ours to replace.
func (a *attempt) renameOver(there *remote.File) error {
	u := &a.update
	if there != nil {
		if u.Victim == 0 {
			return errTaken
		}
		if err := a.checkRemovable(u.Victim, *there); err != nil {
			return err
		}
	}
	err := a.with(u.At.Dir, func(fromDir remote.Handle) error {
		return a.with(u.To.Dir, func(toDir remote.Handle) error {
			return a.home.Rename(a.ctx, a.who, fromDir, u.At.Name, toDir, u.To.Name)
		})
	})
	if errors.Is(err, fsys.ErrNotExist) {
		return errMoved
	}
	return notEmptyIsClash(err)
}

func (a *attempt) checkRemovable(id fsys.FileID, there remote.File) error {
	node, err := a.inode(id)
	switch {
	case err != nil:
		return err
	case !a.isStill(node, there):
		return clash(fmt.Sprintf("the name holds another file at home (number %d, not %d)", there.Attr.ID, node.Home.Seen.ID))
	case !Untouched(node, there.Attr, false):
		return errChanged
	case node.Kind == fsys.Symlink && there.Attr.MTime != node.Home.Seen.MTime && there.Attr.MTime != node.MTime:
		return errChanged // it was made again, and got the same number
	}
	return nil
}

func notEmptyIsClash(err error) error {
	if errors.Is(err, fsys.ErrNotEmpty) || errors.Is(err, fsys.ErrExist) {
		return clash("the directory has new entries at home")
	}
	return err
}

func (a *attempt) remove() error {
	u := &a.update
	there, err := a.lookup(u.At)
	if err != nil && !missing(err) {
		return err
	}
	if there != nil {
		if err := a.checkRemovable(u.Object, *there); err != nil {
			return err
		}
		if err := a.removeName(); err != nil && !errors.Is(err, fsys.ErrNotExist) {
			return notEmptyIsClash(err)
		}
	}
	return a.lostName(u.Object, u.At, there)
}

func (a *attempt) removeName() error {
	return a.with(a.update.At.Dir, func(dir remote.Handle) error {
		return a.home.Remove(a.ctx, a.who, dir, a.update.At.Name, a.update.Kind)
	})
}

func (a *attempt) lostName(id fsys.FileID, at catalog.Place, before *remote.File) error {
	a.record(id, func(_ *catalog.Tx, node *catalog.Inode) { node.Home.DropPlace(at) })
	return a.restat(id, before)
}
