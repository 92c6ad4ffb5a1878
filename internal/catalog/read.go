package catalog

import (
	"bytes"
	"errors"
	"fmt"

	"github.com/cockroachdb/pebble/v2"

	"github.com/nearside/nearside/internal/fsys"
)

// value returns what is stored under k, or nothing.
func valueIn(state pebble.Reader, k key) ([]byte, error) {
	value, closer, err := state.Get([]byte(k))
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
	value, err := valueIn(c.db, k)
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
}](state pebble.Reader, prefix, start key, visit func(key, P) bool) (err error) {
	iter, err := state.NewIter(&pebble.IterOptions{LowerBound: []byte(start), UpperBound: prefix.end()})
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

// readRecord returns the latest record under k, or nil.
func readRecord[T any, P interface {
	*T
	record
}](c *Catalog, k, revokedAs key) (P, error) {
	var found bool
	var into P
	err := c.read(func(r *reading) (err error) {
		r.touch(revokedAs)
		into = new(T)
		found, err = c.load(k, into)
		return err
	})
	if !found || err != nil {
		return nil, err
	}
	return into, nil
}

// Inode returns an inode, or nil. It is shared: the caller must not change it.
//
// Inode and the other reads, but for EachUpdate and Chores, see every change
// that any node has seen. They send no message while this node has a lease, and
// wait up to about ten seconds for one before they fail with ErrNoQuorum.
func (c *Catalog) Inode(id fsys.FileID) (node *Inode, err error) {
	err = c.read(func(r *reading) (err error) {
		node, err = c.inodeInView(r, id)
		return err
	})
	if err != nil {
		return nil, err
	}
	return node, nil
}

func (c *Catalog) inodeInView(r *reading, id fsys.FileID) (*Inode, error) {
	if r != nil {
		r.touch(inodeKey(id))
	}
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
func (c *Catalog) Child(p Place) (entry Entry, child *Inode, err error) {
	k := entryKey(p)
	err = c.read(func(r *reading) (err error) {
		r.touch(k)
		entry, child = Entry{}, nil
		if _, err = c.load(k, &entry); err == nil && entry.Child != 0 {
			child, err = c.inodeInView(r, entry.Child)
		}
		return err
	})
	if err != nil {
		return Entry{}, nil, err
	}
	return entry, child, nil
}

// Child is one of a directory's entries, with its shared inode.
type Child struct {
	Name   string
	Cookie fsys.Cookie
	Inode  *Inode
}

// Children returns dir, or nil, and up to limit of its entries after a cookie,
// all as of one moment.
func (c *Catalog) Children(dir fsys.FileID, after fsys.Cookie, limit int) (node *Inode, children []Child, err error) {
	listing := makeKey(cookieTable, uint64(dir))
	err = c.read(func(r *reading) (err error) {
		r.touch(listing)
		children = nil
		if node, err = c.inodeInView(r, dir); node == nil || after >= node.Listing.LastCookie {
			return err
		}
		scanErr := scan(c.db, listing, cookieKey(dir, after+1), func(k key, l *listed) bool {
			var child *Inode
			if child, err = c.inodeInView(r, l.Child); child != nil {
				children = append(children, Child{l.Name, fsys.Cookie(k.number(1)), child})
			}
			return err == nil && len(children) < limit
		})
		return errors.Join(err, scanErr)
	})
	if err != nil {
		return nil, nil, err
	}
	return node, children, nil
}

// Exports lists every export that the catalog ever had.
func (c *Catalog) Exports() (all []Export, err error) {
	table := makeKey(exportTable)
	err = c.read(func(r *reading) error {
		r.touch(table)
		all = nil
		return scan(c.db, table, table, func(_ key, e *Export) bool {
			all = append(all, *e)
			return true
		})
	})
	return all, err
}

// Export returns one export.
func (c *Catalog) Export(id fsys.ExportID) (Export, error) {
	export, err := readRecord[Export](c, exportKey(id), makeKey(exportTable))
	switch {
	case err != nil:
		return Export{}, err
	case export == nil:
		return Export{}, fmt.Errorf("the catalog has no export %d", id)
	}
	return *export, nil
}

// Update returns a queued update, or nil.
func (c *Catalog) Update(seq Seq) (*Update, error) {
	return readRecord[Update](c, updateKey(seq), updateKey(seq))
}

// Receipt returns a call's receipt, or nil.
func (c *Catalog) Receipt(call fsys.CallID) (*Receipt, error) {
	return readRecord[Receipt](c, receiptKey(call), receiptKey(call))
}

// scanLocal gives look this node's state as it is, and holds no lock meanwhile.
func (c *Catalog) scanLocal(look func(pebble.Reader) error) error {
	var state *pebble.Snapshot
	err := c.readLocal(func() error {
		c.scans.Add(1)
		state = c.db.NewSnapshot()
		return nil
	})
	if err != nil {
		return err
	}
	defer c.scans.Done()
	return errors.Join(look(state), state.Close())
}

// EachUpdate visits the queued updates of all exports, oldest first. It needs no
// lease: it shows one moment, no older than what observers have heard.
func (c *Catalog) EachUpdate(visit func(*Update)) error {
	return c.scanLocal(func(state pebble.Reader) error {
		return scan(state, makeKey(updateTable), makeKey(updateTable), func(_ key, u *Update) bool {
			visit(u)
			return true
		})
	})
}

// Chores lists up to limit files, numbered above after, for which a chore is
// due. Like EachUpdate, it needs no lease.
func (c *Catalog) Chores(chore Chore, export fsys.ExportID, after fsys.FileID, limit int) (ids []fsys.FileID, err error) {
	err = c.readLocal(func() error {
		return scan(c.db, makeKey(byte(chore), uint64(export)), choreKey(chore, export, after+1), func(_ key, r *fileRef) bool {
			ids = append(ids, r.File)
			return len(ids) < limit
		})
	})
	return ids, err
}
