package queue

import (
	"errors"

	"github.com/nearside/nearside/internal/catalog"
	"github.com/nearside/nearside/internal/fsys"
	"github.com/nearside/nearside/remote"
)

// setAttr sends mode and owner as they were set, since later updates rely on
// them, and times as they are now.
func (a *attempt) setAttr() error {
	err := a.trySetAttr()
	if a.update.Implied {
		return optional(err)
	}
	return err
}

func (a *attempt) trySetAttr() error {
	object, before, err := a.stat(a.update.Object)
	if err != nil {
		return err
	}
	change := a.update.Change
	change.ATime, change.MTime = object.ATime, object.MTime
	if accessClashes(change, object.Home.Seen, before.Attr) {
		return clash("its mode or owner was changed at home too")
	}
	dataIsOurs := Untouched(object, before.Attr, a.doubt)
	if !sameData(object, before.Attr) {
		change.Fields &^= fsys.FieldMTime // it would hide the other write
	}
	if dataIsOurs && object.Kind == fsys.Regular && differences(change, before.Attr).Has(fsys.FieldMTime) {
		size := before.Attr.Size
		writing := catalog.Writing{Active: true, MinSize: size, MaxSize: size, MTime: change.MTime}
		if err := a.beginWriting(before, writing); err != nil {
			return err
		}
	}
	after, err := a.apply(before, change)
	if errors.Is(err, fsys.ErrStale) {
		return errAgain
	}
	if err != nil && !a.update.Implied || optional(err) != nil {
		return err
	}
	dataIsOurs = dataIsOurs && (object.Kind != fsys.Regular ||
		after.Attr.Size == before.Attr.Size && (change.Has(fsys.FieldMTime) || after.Attr.MTime == before.Attr.MTime))
	a.record(object.ID, func(tx *catalog.Tx, node *catalog.Inode) {
		absorb(tx, node, before.Attr, after, change.Fields, dataIsOurs)
	})
	return nil
}

// accessClashes reports whether change would undo someone's chmod or chown.
func accessClashes(change fsys.Change, seen, home fsys.Attr) bool {
	// Writes and chowns clear the set-id bits as a side effect.
	const plain = ^(fsys.SetUID | fsys.SetGID)
	change = differences(change, home)
	return change.Has(fsys.FieldMode) && home.Mode&plain != seen.Mode&plain && home.Mode&plain != change.Mode&plain ||
		change.Has(fsys.FieldUID) && home.UID != seen.UID ||
		change.Has(fsys.FieldGID) && home.GID != seen.GID
}

// differences leaves out of change what a file has already.
func differences(change fsys.Change, has fsys.Attr) fsys.Change {
	drop := func(field fsys.Fields, same bool) {
		if same {
			change.Fields &^= field
		}
	}
	drop(fsys.FieldMode, change.Mode == has.Mode || has.Kind == fsys.Symlink)
	drop(fsys.FieldUID, change.UID == has.UID)
	drop(fsys.FieldGID, change.GID == has.GID)
	drop(fsys.FieldATime, change.ATime == has.ATime)
	drop(fsys.FieldMTime, change.MTime == has.MTime)
	return change
}

// apply makes a change to file, with no call if there is nothing to do. It
// returns the file as far as it got.
func (a *attempt) apply(file remote.File, change fsys.Change) (remote.File, error) {
	steps := []fsys.Fields{change.Fields}
	if change.Has(fsys.FieldMode) && change.Mode&(fsys.SetUID|fsys.SetGID) != 0 {
		// Servers drop the set-id bits from a mode that comes with an owner.
		steps = []fsys.Fields{change.Fields & ownerFields, change.Fields &^ ownerFields}
	}
	for _, change.Fields = range steps {
		if needed := differences(change, file.Attr); needed.Fields != 0 {
			after, err := a.home.SetAttr(a.ctx, a.who, file.Handle, needed)
			if err != nil {
				return file, err
			}
			file = after
		}
	}
	return file, nil
}

// beginWriting durably notes that home's file, which is as found, is about to
// change by our hand.
func (a *attempt) beginWriting(found remote.File, writing catalog.Writing) error {
	return a.tenure.Do(func(tx *catalog.Tx) error {
		node := tx.Inode(a.update.Object)
		if node == nil {
			return fsys.ErrStale
		}
		absorb(tx, node, found.Attr, found, 0, true)
		node.Home.Writing, node.Home.Settled = writing, tx.Index()
		return nil
	})
}
