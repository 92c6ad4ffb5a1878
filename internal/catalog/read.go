package catalog

import (
	"bytes"
	"errors"
	"fmt"

	"github.com/cockroachdb/pebble/v2"

	"github.com/nearside/nearside/internal/fsys"
)

// value returns what is stored under k, or nothing.
func (c *Catalog) value(k key) ([]byte, error) {
	value, closer, err := c.db.Get([]byte(k))
	if errors.Is(err, pebble.ErrNotFound) {
		return nil, nil
	}
	if err != nil {
		return nil, fmt.Errorf("read the catalog: %w", err)
	}
	value = bytes.Clone(value)
	return value, closer.Close()
}

func (c *Catalog) load(k key, into record) (found bool, err error) {
	value, err := c.value(k)
	if err != nil || value == nil {
		return false, err
	}
	return true, decode(value, into)
}

// scan visits the records from start on whose keys begin with prefix, for as
// long as visit returns true.
func scan[T any, P interface {
	*T
	record
}](c *Catalog, prefix, start key, visit func(key, P) bool) (err error) {
	iter, err := c.db.NewIter(&pebble.IterOptions{LowerBound: []byte(start), UpperBound: prefix.end()})
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, iter.Close()) }()
	for iter.First(); iter.Valid(); iter.Next() {
		r := P(new(T))
		if err := decode(iter.Value(), r); err != nil {
			return err
		}
		if !visit(key(iter.Key()), r) {
			break
		}
	}
	return nil
}

// Inode returns an inode, or nil. It is shared: the caller must not change it.
func (c *Catalog) Inode(id fsys.FileID) (*Inode, error) {
	c.view.RLock()
	defer c.view.RUnlock()
	return c.inodeInView(id)
}

func (c *Catalog) inodeInView(id fsys.FileID) (*Inode, error) {
	if node, ok := c.inodes.Get(id); ok {
		return node, nil
	}
	node := &Inode{}
	if found, err := c.load(inodeKey(id), node); !found || err != nil {
		return nil, err
	}
	c.inodes.Add(id, node)
	return node, nil
}

// Child returns what a name stands for, with the shared inode if there is one.
func (c *Catalog) Child(p Place) (Entry, *Inode, error) {
	c.view.RLock()
	defer c.view.RUnlock()
	var entry Entry
	if _, err := c.load(entryKey(p), &entry); err != nil || entry.Child == 0 {
		return entry, nil, err
	}
	child, err := c.inodeInView(entry.Child)
	return entry, child, err
}

// Child is one of a directory's entries, with its shared inode.
type Child struct {
	Name   string
	Cookie fsys.Cookie
	Inode  *Inode
}

// Children returns dir, or nil, and up to limit of its entries after a cookie,
// all as of one moment.
func (c *Catalog) Children(dir fsys.FileID, after fsys.Cookie, limit int) (*Inode, []Child, error) {
	c.view.RLock()
	defer c.view.RUnlock()
	node, err := c.inodeInView(dir)
	if node == nil || after >= node.Listing.LastCookie {
		return node, nil, err
	}
	var children []Child
	scanErr := scan(c, makeKey(cookieTable, uint64(dir)), cookieKey(dir, after+1), func(k key, l *listed) bool {
		var child *Inode
		if child, err = c.inodeInView(l.Child); child != nil {
			children = append(children, Child{l.Name, fsys.Cookie(k.number(1)), child})
		}
		return err == nil && len(children) < limit
	})
	return node, children, errors.Join(err, scanErr)
}

// Exports lists every export that the catalog ever had.
func (c *Catalog) Exports() ([]Export, error) {
	var all []Export
	err := scan(c, makeKey(exportTable), makeKey(exportTable), func(_ key, e *Export) bool {
		all = append(all, *e)
		return true
	})
	return all, err
}

// Export returns one export.
func (c *Catalog) Export(id fsys.ExportID) (Export, error) {
	var export Export
	found, err := c.load(exportKey(id), &export)
	if err == nil && !found {
		err = fmt.Errorf("the catalog has no export %d", id)
	}
	return export, err
}

// Update returns a queued update, or nil.
func (c *Catalog) Update(seq Seq) (*Update, error) {
	u := &Update{}
	if found, err := c.load(updateKey(seq), u); !found || err != nil {
		return nil, err
	}
	return u, nil
}

// EachUpdate visits the queued updates of all exports, oldest first.
func (c *Catalog) EachUpdate(visit func(*Update)) error {
	return scan(c, makeKey(updateTable), makeKey(updateTable), func(_ key, u *Update) bool {
		visit(u)
		return true
	})
}

// Chores lists up to limit files, numbered above after, for which a chore is due.
func (c *Catalog) Chores(chore Chore, export fsys.ExportID, after fsys.FileID, limit int) ([]fsys.FileID, error) {
	var ids []fsys.FileID
	err := scan(c, makeKey(byte(chore), uint64(export)), choreKey(chore, export, after+1), func(_ key, r *fileRef) bool {
		ids = append(ids, r.File)
		return len(ids) < limit
	})
	return ids, err
}
