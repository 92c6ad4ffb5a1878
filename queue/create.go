package queue

import (
	"errors"

	"github.com/nearside/nearside/internal/catalog"
	"github.com/nearside/nearside/internal/fsys"
	"github.com/nearside/nearside/remote"
)

func (a *attempt) create(object *catalog.Inode) error {
	file, err := a.createAs(a.who, object)
	if errors.Is(err, fsys.ErrExist) {
		return a.createOverExisting(object)
	}
	if err != nil {
		return err
	}
	if a.who.IsRoot() && file.Attr.UID != 0 && object.UID != 0 && file.Attr.UID != object.UID {
		// Home squashes root, and so will not let it give the file away.
		if file, err = a.createAgainAsOwner(object, file); err != nil {
			return err
		}
	}
	return a.completeCreate(object, file)
}

func (a *attempt) createAs(who fsys.Cred, object *catalog.Inode) (file remote.File, err error) {
	spec := fsys.Spec{Kind: object.Kind, Target: object.Target, Device: object.Device, Attrs: fsys.Change{
		Fields: fsys.FieldMode | timeFields, Mode: a.update.Change.Mode, ATime: object.ATime, MTime: object.MTime,
	}}
	err = a.with(a.update.At.Dir, func(dir remote.Handle) (err error) {
		file, err = a.home.Create(a.ctx, who, dir, a.update.At.Name, spec)
		return err
	})
	if errors.Is(err, fsys.ErrNotExist) {
		err = fsys.ErrStale
	}
	return file, err
}

func (a *attempt) createAgainAsOwner(object *catalog.Inode, made remote.File) (remote.File, error) {
	if err := a.removeName(); err != nil {
		return made, optional(err)
	}
	file, err := a.createAs(ownerOf(object.Attr), object)
	if denied(err) {
		return a.createAs(a.who, object)
	}
	a.who = ownerOf(object.Attr)
	return file, err
}

// completeCreate sets what home ignored in the create itself.
func (a *attempt) completeCreate(object *catalog.Inode, file remote.File) error {
	want := a.update.Change
	want.Fields, want.MTime = fsys.FieldMode, object.MTime
	if a.who.Equal(a.update.Who) {
		want.Fields |= ownerFields
	}
	if object.Queued.Data == 0 && object.Queued.Names == 0 { // or else a later update sets it
		want.Fields |= fsys.FieldMTime
	}
	// Apart, so that an owner that home refuses does not cost the rest.
	for _, fields := range []fsys.Fields{ownerFields, ^ownerFields} {
		part := want
		part.Fields &= fields
		after, err := a.apply(file, part)
		if err := optional(err); err != nil {
			return err
		}
		file = after
	}
	a.bindNew(file)
	return nil
}

func (a *attempt) bindNew(file remote.File) {
	a.record(a.update.Object, func(tx *catalog.Tx, node *catalog.Inode) {
		tx.Bind(node, string(file.Handle), file.Volume, file.Attr.ID)
		node.Home.Seen, node.Home.Checked = file.Attr, now()
		node.Home.AddPlace(a.update.At)
	})
}

// createOverExisting takes over what is under the name, if that loses nothing:
// the result of our own earlier attempt, or a directory that both sides made.
func (a *attempt) createOverExisting(object *catalog.Inode) error {
	file, err := a.lookup(a.update.At)
	if err != nil {
		return err
	}
	if file == nil {
		return errAgain
	}
	if file.Attr.Kind != object.Kind || !a.doubt && !object.IsDir() {
		return errTaken
	}
	if err := a.checkUnclaimed(*file); err != nil {
		return err
	}
	if object.IsDir() {
		return a.joinDirectory(object, *file)
	}
	switch {
	case object.Kind == fsys.Symlink:
		target, err := a.home.ReadLink(a.ctx, a.who, file.Handle)
		if err != nil {
			return err
		}
		if target != object.Target {
			return errTaken
		}
	case file.Attr.Size != 0 || file.Attr.Links > 1:
		return errTaken // no data or link follows until the create is recorded
	}
	return a.completeCreate(object, *file)
}

// checkUnclaimed refuses a file that the edge knows under another name.
func (a *attempt) checkUnclaimed(file remote.File) error {
	return a.catalog.Do(func(tx *catalog.Tx) error {
		other := tx.InodeAtHome(a.export, file.Volume, file.Attr.ID)
		if other != nil && !other.Gone && other.Home.Handle == string(file.Handle) {
			return errTaken
		}
		return nil
	})
}

func (a *attempt) joinDirectory(object *catalog.Inode, file remote.File) error {
	ours := a.doubt && file.Attr.UID == a.who.UID && file.Attr.Links <= 2
	if !ours {
		a.bindNew(file)
	} else if err := a.completeCreate(object, file); err != nil {
		return err
	}
	a.record(object.ID, func(tx *catalog.Tx, dir *catalog.Inode) {
		dir.Listing.At, dir.Home.Checked = 0, 0
		if !a.doubt {
			dir.Listing.Complete, dir.Listing.Guessed = false, true
			takeAccess(tx, dir, file.Attr)
		}
	})
	return nil
}
