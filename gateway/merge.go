package gateway

import (
	"fmt"
	"slices"

	"github.com/nearside/nearside/internal/catalog"
	"github.com/nearside/nearside/internal/fsys"
	"github.com/nearside/nearside/remote"
)

// maxChildren is the most entries that a directory may have.
const maxChildren = 10_000_000

var errDirectoryFull = fmt.Errorf("%w: a directory may have %d entries", fsys.ErrNoSpace, maxChildren)

// finding is what home said of one name: a file, or nil if it is free.
type finding struct {
	name string
	file *remote.File
	// denied says that a client was told that the name is free.
	denied bool
}

// merger takes what home says of one directory's names into the catalog.
type merger struct {
	*Export
	dir   fsys.FileID
	when  asked
	watch *catalog.Watch
	// partial says that some finding had to be left out for now.
	partial bool
}

// newMerger is called before home is asked. The caller closes its watch.
func (e *Export) newMerger(dir fsys.FileID) *merger {
	watch := e.catalog.Watch(dir)
	return &merger{Export: e, dir: dir, watch: watch, when: asked{now(), watch.Since}}
}

func (m *merger) merge(findings []finding) error {
	children := make([]*catalog.Inode, len(findings))
	err := m.catalog.Do(func(tx *catalog.Tx) error {
		dir, err := m.live(tx.Inode(m.dir))
		if err != nil {
			return err
		}
		for i, found := range findings {
			children[i] = m.mergeOne(tx, dir, found)
		}
		if dir.Listing.Children > maxChildren {
			return errDirectoryFull
		}
		return nil
	})
	for i, child := range children {
		if err == nil && child != nil {
			m.noteChecked(child, *findings[i].file, m.when)
		}
	}
	return err
}

// mergeOne returns the inode that now stands for found's file, if any.
func (m *merger) mergeOne(tx *catalog.Tx, dir *catalog.Inode, found finding) *catalog.Inode {
	at := catalog.Place{Dir: dir.ID, Name: found.name}
	entry := tx.Entry(at)
	old := tx.Inode(entry.Child)
	same := exists(old) && found.file != nil && sameFile(old, *found.file, true)
	if entry.Queued > 0 || tx.Touched(m.watch, at.Name) {
		// The edge knows better, unless its updates are cancelled.
		m.partial = m.partial || found.file != nil && !same
		return nil
	}
	if same {
		adopt(tx, old, *found.file, m.when)
		return old
	}
	if exists(old) && m.inUse(old, m.when) {
		m.partial = true // its changes stay within reach; the queue reports the clash
		return nil
	}
	var child *catalog.Inode
	if found.file != nil {
		if child = m.inodeFor(tx, dir, *found.file); child == nil {
			m.partial = true
			return nil
		}
		child.Home.AddPlace(at)
	}
	if old != nil {
		old.Home.DropPlace(at)
	}
	if old != nil || child != nil && (dir.Listing.Complete || found.denied) {
		dir.Touch(now()) // clients must forget what they were told
	}
	tx.SetChild(dir, at.Name, child)
	return child
}

// sameFile reports whether file is the one that node is bound to. A new handle
// may mean another file that reuses the number, or a server that changes handles.
func sameFile(node *catalog.Inode, file remote.File, samePlace bool) bool {
	seen := node.Home.Seen
	switch {
	case !node.Bound() || seen.ID != file.Attr.ID || node.Kind != file.Attr.Kind:
		return false
	case node.Home.Handle == string(file.Handle):
		return true
	case node.IsDir():
		return samePlace || seen.MTime == file.Attr.MTime
	}
	return catalog.StampOf(seen) == catalog.StampOf(file.Attr)
}

// inodeFor finds or makes the inode for a file that turned up under a new name.
// It returns nil if that has to wait for the queue.
func (m *merger) inodeFor(tx *catalog.Tx, dir *catalog.Inode, file remote.File) *catalog.Inode {
	known := tx.InodeAtHome(m.id, file.Volume, file.Attr.ID)
	switch {
	case exists(known) && sameFile(known, file, false):
		if known.IsDir() && !m.detach(tx, known, dir) {
			return nil
		}
		adopt(tx, known, file, m.when)
		return known
	case known != nil && (known.Home.Settled > m.when.index || known.Busy() && mayBeLinkTo(known, file)):
		return nil
	}
	node := tx.NewInode(m.id, file.Attr)
	node.Links, node.CTime = max(node.Links, 1), min(node.CTime, now())
	tx.Bind(node, string(file.Handle), file.Volume, file.Attr.ID)
	node.Home.Seen, node.Home.Settled, node.Home.Checked = file.Attr, tx.Index(), m.when.at
	return node
}

// mayBeLinkTo reports whether file, which has node's number, can be another name
// for it. If not, it reuses the number or was moved from under the edge.
func mayBeLinkTo(node *catalog.Inode, file remote.File) bool {
	return !node.IsDir() && node.Kind == file.Attr.Kind && max(node.Home.Seen.Links, file.Attr.Links) > 1
}

// detach takes a directory that was moved at home, into to, from its old place.
func (m *merger) detach(tx *catalog.Tx, moved, to *catalog.Inode) bool {
	if moved.IsRoot() || slices.Contains(tx.Ancestry(to.ID), moved.ID) {
		return false
	}
	if moved.Names > 0 {
		if tx.Entry(moved.Place).Queued > 0 {
			return false
		}
		from := tx.Inode(moved.Place.Dir)
		tx.SetChild(from, moved.Place.Name, nil)
		from.Touch(now())
	}
	moved.Home.Places = nil
	return true
}
