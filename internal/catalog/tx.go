package catalog

import (
	"bytes"
	"maps"

	"github.com/nearside/nearside/internal/fsys"
)

// Tx is one transaction. Each record that it hands out is the transaction's
// own copy: change it in place, and it is written at the end. A record that
// cannot be read looks absent, and fails the transaction.
type Tx struct {
	c       *Catalog
	base    basis
	earlier map[key][]byte // the writes of the group so far
	records map[key]*opened
	err     error
}

type opened struct {
	was []byte // empty if there was none
	now record // nil if there is none
}

// run adds the writes of change, if it succeeds, to the group's.
func (c *Catalog) run(change func(*Tx) error, base basis, group map[key][]byte) error {
	tx := &Tx{c: c, base: base, earlier: group, records: map[key]*opened{}}
	err := change(tx)
	if err == nil {
		tx.tidy()
	}
	if tx.err != nil {
		return tx.err
	}
	if err != nil {
		return err
	}
	for k, r := range tx.records {
		var value []byte
		if r.now != nil {
			value = encode(r.now)
		}
		if !bytes.Equal(value, r.was) {
			group[k] = value
		}
	}
	return nil
}

func (tx *Tx) fail(err error) {
	if tx.err == nil {
		tx.err = err
	}
}

// open returns the record under k, or nil.
func open[T any, P interface {
	*T
	record
}](tx *Tx, k key) P {
	r := tx.records[k]
	if r == nil {
		r = &opened{}
		tx.records[k] = r
		var inGroup bool
		if r.was, inGroup = tx.earlier[k]; !inGroup {
			var err error
			r.was, err = valueIn(tx.base.reader, k)
			tx.fail(err)
		}
		if len(r.was) > 0 {
			r.now = P(new(T))
			tx.fail(decode(r.was, r.now))
		}
	}
	found, _ := r.now.(P)
	return found
}

// put sets the record under k without reading what was there.
func (tx *Tx) put(k key, now record) {
	if r := tx.records[k]; r != nil {
		r.now = now
		return
	}
	unknown := []byte{0}
	tx.records[k] = &opened{was: unknown, now: now}
}

// Index is later than every Catalog.Index read before this transaction shows.
func (tx *Tx) Index() Index { return tx.base.index + 1 }

func (tx *Tx) header() *header {
	h := open[header](tx, headerKey)
	if h == nil {
		h = &header{}
		tx.put(headerKey, h)
	}
	return h
}

// Export returns an export, or nil.
func (tx *Tx) Export(id fsys.ExportID) *Export { return open[Export](tx, exportKey(id)) }

// Exports lists every export that the catalog ever had.
func (tx *Tx) Exports() (all []Export) {
	for id := range tx.header().LastExport {
		if export := tx.Export(id + 1); export != nil {
			all = append(all, *export)
		}
	}
	return all
}

// NewExport adds an export with an empty top directory.
func (tx *Tx) NewExport(path string) (*Export, *Inode) {
	h := tx.header()
	h.LastExport++
	root := tx.NewInode(h.LastExport, fsys.Attr{Kind: fsys.Directory, Links: 2})
	root.Place.Dir = root.ID
	export := &Export{ID: h.LastExport, Path: path, Root: root.ID, AnyRoot: true}
	tx.put(exportKey(export.ID), export)
	return export, root
}

// Inode returns an inode, or nil.
func (tx *Tx) Inode(id fsys.FileID) *Inode {
	if id == 0 {
		return nil
	}
	return open[Inode](tx, inodeKey(id))
}

// NewInode adds an inode with a number that was never used.
func (tx *Tx) NewInode(export fsys.ExportID, attr fsys.Attr) *Inode {
	h := tx.header()
	h.LastFile++
	node := &Inode{Attr: attr, Export: export}
	node.ID = h.LastFile
	tx.records[inodeKey(node.ID)] = &opened{now: node}
	return node
}

// InodeAtHome returns the inode last bound to one of home's file ids, or nil.
func (tx *Tx) InodeAtHome(export fsys.ExportID, volume uint64, homeID fsys.FileID) *Inode {
	if ref := open[fileRef](tx, homeKey(export, volume, homeID)); ref != nil {
		return tx.Inode(ref.File)
	}
	return nil
}

// Bind ties node to a file at home.
func (tx *Tx) Bind(node *Inode, handle string, volume uint64, homeID fsys.FileID) {
	if !node.Bound() || node.Home.Volume != volume || node.Home.Seen.ID != homeID {
		tx.unindex(node)
		tx.put(homeKey(node.Export, volume, homeID), &fileRef{node.Export, node.ID})
	}
	node.Home.Handle, node.Home.Volume, node.Home.Seen.ID = handle, volume, homeID
}

func (tx *Tx) unindex(node *Inode) {
	if !node.Bound() {
		return
	}
	k := homeKey(node.Export, node.Home.Volume, node.Home.Seen.ID)
	if ref := open[fileRef](tx, k); ref != nil && ref.File == node.ID {
		tx.put(k, nil)
	}
}

// Entry returns what a name stands for. Set its Child with SetChild.
func (tx *Tx) Entry(p Place) *Entry {
	entry := open[Entry](tx, entryKey(p))
	if entry == nil {
		entry = &Entry{}
		tx.put(entryKey(p), entry)
	}
	return entry
}

// firstCookie leaves room for "." and "..".
const firstCookie = 3

// SetChild makes a name in dir lead to child, or to nothing if child is nil.
// A new name gets a cookie above all that dir ever had.
func (tx *Tx) SetChild(dir *Inode, name string, child *Inode) {
	at := Place{dir.ID, name}
	entry := tx.Entry(at)
	if old := tx.Inode(entry.Child); old != nil {
		old.Names--
		dir.Listing.Children--
	}
	if child == nil {
		if entry.Child != 0 {
			tx.put(cookieKey(dir.ID, entry.Cookie), nil)
		}
		entry.Child, entry.Cookie = 0, 0
		return
	}
	if entry.Child == 0 {
		dir.Listing.LastCookie = max(dir.Listing.LastCookie+1, firstCookie)
		entry.Cookie = dir.Listing.LastCookie
	}
	entry.Child, child.Place = child.ID, at
	child.Names++
	dir.Listing.Children++
	tx.put(cookieKey(dir.ID, entry.Cookie), &listed{name, child.ID})
}

// MaxDepth is how deep directories may nest.
const MaxDepth = 2048

// Ancestry lists dir and the directories above it, upwards.
func (tx *Tx) Ancestry(dir fsys.FileID) []fsys.FileID {
	var ids []fsys.FileID
	for node := tx.Inode(dir); node != nil && len(ids) <= MaxDepth; node = tx.Inode(node.Place.Dir) {
		ids = append(ids, node.ID)
		if node.IsRoot() || node.Names == 0 {
			break
		}
	}
	return ids
}

// Update returns a queued update, or nil.
func (tx *Tx) Update(seq Seq) *Update {
	if seq == 0 {
		return nil
	}
	return open[Update](tx, updateKey(seq))
}

// AddUpdate numbers u and stores it.
func (tx *Tx) AddUpdate(u *Update) {
	h := tx.header()
	h.LastSeq++
	u.Seq = h.LastSeq
	tx.put(updateKey(u.Seq), u)
}

// DeleteUpdate forgets an update.
func (tx *Tx) DeleteUpdate(seq Seq) { tx.put(updateKey(seq), nil) }

// Chore is a kind of cleaning that a transaction leaves for later.
type Chore byte

const (
	// DeleteData is due for a file that is gone and has nothing left to send.
	DeleteData Chore = garbageTable
	// CheckLoose is due for a file that lost its last name in the catalog. It
	// may have moved at home, or be a directory with entries to clear out.
	CheckLoose Chore = looseTable
)

// FinishChore notes that a chore is done.
func (tx *Tx) FinishChore(chore Chore, export fsys.ExportID, id fsys.FileID) {
	tx.put(choreKey(chore, export, id), nil)
}

// tidy deletes the records that nothing needs any more, and notes chores.
func (tx *Tx) tidy() {
	for _, r := range maps.Clone(tx.records) {
		switch now := r.now.(type) {
		case *Entry:
			if *now == (Entry{}) {
				r.now = nil
			}
		case *Inode:
			if now.Gone || now.loose() {
				tx.tidyInode(r, now)
			}
		}
	}
}

func (tx *Tx) tidyInode(r *opened, now *Inode) {
	was := Inode{Names: 1}
	if len(r.was) > 0 {
		tx.fail(decode(r.was, &was))
	}
	ref := &fileRef{now.Export, now.ID}
	if now.dataUnused() && !was.dataUnused() {
		tx.put(choreKey(DeleteData, now.Export, now.ID), ref)
	}
	switch {
	case now.unused():
		tx.unindex(now)
		r.now = nil
	case now.loose() && (!was.loose() || now.Gone != was.Gone):
		tx.put(choreKey(CheckLoose, now.Export, now.ID), ref)
	}
}
