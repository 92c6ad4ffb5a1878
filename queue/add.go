package queue

import (
	"iter"
	"slices"

	"github.com/nearside/nearside/internal/catalog"
	"github.com/nearside/nearside/internal/fsys"
)

const (
	timeFields  = fsys.FieldATime | fsys.FieldMTime
	ownerFields = fsys.FieldUID | fsys.FieldGID
	// longestCancel bounds the work of cancelling one file's updates.
	longestCancel = 32
)

// Add queues u for a change that tx has just made, merging it into an earlier
// update or cancelling some where it can. The caller fills in Op, Who, Since,
// Object and what Op uses.
func Add(tx *catalog.Tx, u catalog.Update) {
	object := tx.Inode(u.Object)
	switch {
	case u.Op == catalog.OpData && object.Queued.OpenData != 0:
		return
	case u.Op == catalog.OpAttr && mergeAttr(tx.Update(object.Queued.Last), &u):
		return
	case u.Op == catalog.OpRemove && object.Gone:
		if cancel(tx, object) {
			implyTimes(tx, u.At.Dir, &u)
			return
		}
		dropChangesTo(tx, object, &u)
	}
	if victim := tx.Inode(u.Victim); victim != nil && victim.Gone {
		dropChangesTo(tx, victim, &u)
	}

	u.Export, u.Kind, u.Prev = object.Export, object.Kind, object.Queued.Last
	u.Above = above(tx, object, &u)
	tx.AddUpdate(&u)
	if u.Ticket == 0 {
		u.Ticket = u.Seq
	}
	object.Queued.Last = u.Seq
	if u.Op == catalog.OpData {
		object.Queued.OpenData = u.Seq
	}
	count(tx, &u, func(n *uint32) { *n++ })
}

func above(tx *catalog.Tx, object *catalog.Inode, u *catalog.Update) []fsys.FileID {
	places := u.Places()
	if places == nil && !object.IsRoot() {
		places = namesOf(tx, object)
	}
	// A directory that lost its name does not lead to the top, by which a flush goes.
	dirs := []fsys.FileID{tx.Export(object.Export).Root}
	for _, at := range places {
		dirs = append(dirs, tx.Ancestry(at.Dir)...)
	}
	slices.Sort(dirs)
	return slices.Compact(dirs)
}

// namesOf lists the names that a file may have. Its Place is only the last that
// it was given, and may have been removed since.
func namesOf(tx *catalog.Tx, object *catalog.Inode) []catalog.Place {
	places := []catalog.Place{object.Place}
	if object.IsDir() || object.Links == 1 && tx.Entry(object.Place).Child == object.ID {
		return places
	}
	places = append(places, object.Home.Places...)
	for u := range updatesOf(object, tx.Update) {
		if places = append(places, u.Places()...); len(places) > longestCancel {
			break
		}
	}
	return places
}

// updatesOf yields the updates that have node as their Object, newest first.
func updatesOf(node *catalog.Inode, read func(catalog.Seq) *catalog.Update) iter.Seq[*catalog.Update] {
	return func(yield func(*catalog.Update) bool) {
		for u := read(node.Queued.Last); u != nil && yield(u); {
			u = read(u.Prev)
		}
	}
}

// count steps every counter that u is part of.
func count(tx *catalog.Tx, u *catalog.Update, step func(*uint32)) {
	object := tx.Inode(u.Object)
	step(&object.Queued.Updates)
	if u.Op == catalog.OpData {
		step(&object.Queued.Data)
	}
	if victim := tx.Inode(u.Victim); victim != nil {
		step(&victim.Queued.Updates)
	}
	for _, at := range u.Places() {
		step(&tx.Entry(at).Queued)
		step(&tx.Inode(at.Dir).Queued.Names)
	}
}

// retire takes u out of the queue, whether or not it ran.
func retire(tx *catalog.Tx, u *catalog.Update) {
	count(tx, u, func(n *uint32) { *n-- })
	queued := &tx.Inode(u.Object).Queued
	if queued.Last == u.Seq {
		queued.Last = u.Prev
	}
	if queued.OpenData == u.Seq {
		queued.OpenData = 0
	}
	tx.DeleteUpdate(u.Seq)
	for _, at := range u.Places() {
		implyTimes(tx, at.Dir, u)
	}
}

// implyTimes has home's directory take the edge's mtime once the last change
// to its names, cause, is out of the way.
func implyTimes(tx *catalog.Tx, id fsys.FileID, cause *catalog.Update) {
	if dir := tx.Inode(id); dir.Queued.Names == 0 && !dir.Gone {
		Add(tx, catalog.Update{
			Op: catalog.OpAttr, Object: id, Who: ownerOf(dir.Attr), Implied: true,
			Change: fsys.Change{Fields: fsys.FieldMTime}, Ticket: cause.Ticket, Since: cause.Since,
		})
	}
}

func ownerOf(a fsys.Attr) fsys.Cred { return fsys.Cred{UID: a.UID, GID: a.GID} }

func onlyTimes(u *catalog.Update) bool {
	return u.Op == catalog.OpAttr && u.Change.Fields&^timeFields == 0
}

// standFor makes u as urgent as an update that it replaces.
func standFor(u, replaced *catalog.Update) {
	u.Since = min(u.Since, replaced.Since)
	if replaced.Ticket != 0 && (u.Ticket == 0 || replaced.Ticket < u.Ticket) {
		u.Ticket = replaced.Ticket
	}
}

// mergeAttr folds u into the object's last update, if that changes nothing at
// home but the number of calls.
func mergeAttr(last, u *catalog.Update) bool {
	if last == nil || last.Op != catalog.OpAttr || last.Attempted || last.Implied != u.Implied || !last.Who.Equal(u.Who) {
		return false
	}
	// A directory's mode decides whether home allows the changes in between.
	if last.Kind == fsys.Directory && (!onlyTimes(last) || !onlyTimes(u)) {
		return false
	}
	to, from := &last.Change, u.Change
	to.Fields |= from.Fields
	if from.Has(fsys.FieldMode) {
		to.Mode = from.Mode
	}
	if from.Has(fsys.FieldUID) {
		to.UID = from.UID
	}
	if from.Has(fsys.FieldGID) {
		to.GID = from.GID
	}
	standFor(last, u)
	return true
}

// cancel drops every update of a removed file that home never heard of, unless
// one of them does something to another file or another update needs it.
func cancel(tx *catalog.Tx, object *catalog.Inode) bool {
	if object.Bound() || object.Queued.Names > 0 || object.Queued.Updates > longestCancel {
		return false
	}
	var chain []*catalog.Update
	for u := range updatesOf(object, tx.Update) {
		if u.Attempted || u.Victim != 0 {
			return false
		}
		chain = append(chain, u)
	}
	if len(chain) != int(object.Queued.Updates) {
		return false
	}
	for _, u := range chain {
		retire(tx, u)
	}
	return true
}

// dropChangesTo drops the last changes to a file that removal is about to take
// away. It stops at the last new name of the file, or of a directory above it:
// home must never show that name without the data that came before it.
func dropChangesTo(tx *catalog.Tx, object *catalog.Inode, removal *catalog.Update) {
	for range longestCancel {
		u := tx.Update(object.Queued.Last)
		if u == nil || u.At.Dir != 0 || object.IsDir() && !onlyTimes(u) {
			return
		}
		// Only the replay of an attribute change can tell that a new ctime at home is ours.
		if u.Hold == (catalog.Hold{}) && (u.Op == catalog.OpAttr && u.Attempted || treeMovedSince(tx, u)) {
			return
		}
		standFor(removal, u)
		if u.Dropped = tx.View().Live(u.Runner); u.Dropped {
			return // its tokens must last until its calls have ended
		}
		retire(tx, u)
	}
}

// treeMovedSince reports whether a directory above u may have a later rename queued.
func treeMovedSince(tx *catalog.Tx, u *catalog.Update) bool {
	return slices.ContainsFunc(u.Above, func(id fsys.FileID) bool {
		dir := tx.Inode(id)
		if dir == nil || dir.IsRoot() {
			return false
		}
		steps := 0
		for later := range updatesOf(dir, tx.Update) {
			if later.Seq < u.Seq {
				break
			}
			if steps++; later.Op == catalog.OpRename || steps > longestCancel {
				return true
			}
		}
		return false
	})
}
