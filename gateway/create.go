package gateway

import (
	"context"
	"errors"
	"strings"

	"github.com/nearside/nearside/internal/catalog"
	"github.com/nearside/nearside/internal/fsys"
	"github.com/nearside/nearside/queue"
)

// dirSize is the size shown for a directory made at the edge.
const dirSize = 4096

// errReused ends a create's transaction with nothing to keep.
var errReused = errors.New("the file exists already")

// CreateMode says what Create does about a name that is taken. The zero value
// refuses it.
type CreateMode struct {
	// Reuse takes the regular file that is there, and applies only the size.
	Reuse bool
	// Exclusive takes it if a create with the same Verifier made it.
	Exclusive bool
	Verifier  fsys.Verifier
}

func (m CreateMode) accepts(there *catalog.Inode) bool {
	return there.Kind == fsys.Regular &&
		(m.Reuse || m.Exclusive && m.Verifier == there.Verifier && m.Verifier != fsys.Verifier{})
}

// Create makes a file of any kind.
func (e *Export) Create(ctx context.Context, who fsys.Cred, dir fsys.FileID, name string, spec fsys.Spec, mode CreateMode) (child fsys.Attr, dirDelta fsys.Delta, err error) {
	c := e.begin(ctx, who)
	child, dirDelta, err = c.create(catalog.Place{Dir: dir, Name: name}, spec, mode)
	if receipt := c.wasRepeat(err); receipt != nil {
		child, err = e.GetAttr(ctx, who, receipt.File)
		return child, fsys.Delta{}, err
	}
	return child, dirDelta, err
}

func (c call) create(at catalog.Place, spec fsys.Spec, mode CreateMode) (child fsys.Attr, dirDelta fsys.Delta, err error) {
	dir, name := at.Dir, at.Name
	if err := c.checkSpec(spec); err != nil {
		return child, dirDelta, err
	}
	if err := c.prepareName(at); err != nil {
		return child, dirDelta, err
	}
	var node *catalog.Inode
	dirDelta, err = c.changeDir(dir, func(tx *catalog.Tx, parent *catalog.Inode, receipt *catalog.Receipt) error {
		if node = tx.Inode(tx.Entry(at).Child); exists(node) && spec.Kind == fsys.Regular && mode.accepts(node) {
			return errReused
		}
		if err := c.mayAddName(tx, parent, name); err != nil {
			return err
		}
		if node = c.newInode(tx, parent, spec); node.IsDir() {
			if len(tx.Ancestry(dir)) >= catalog.MaxDepth {
				return fsys.ErrNameTooLong
			}
			parent.Links++
		}
		if node.Kind == fsys.Regular {
			c.custody.Assign(tx, node)
		}
		node.Verifier, receipt.File = mode.Verifier, node.ID
		setName(tx, parent, name, node)
		queue.Add(tx, catalog.Update{
			Op: catalog.OpCreate, Who: c.who, Since: now(), Object: node.ID, At: at,
			Change: fsys.Change{Mode: node.Mode, UID: node.UID, GID: node.GID},
		})
		return nil
	})
	reused := errors.Is(err, errReused)
	if err != nil && !reused {
		return child, dirDelta, err
	}
	if child, err = c.attrOf(node); err == nil && spec.Kind == fsys.Regular && spec.Attrs.Has(fsys.FieldSize) {
		var resized fsys.Delta
		if resized, err = c.truncate(node, child, spec.Attrs.Size); err == nil && reused {
			err = c.keepReceipt(node.ID)
		}
		child = resized.After
	}
	return child, dirDelta, err
}

func (c call) checkSpec(spec fsys.Spec) error {
	switch {
	case spec.Kind < fsys.Regular || spec.Kind > fsys.FIFO:
		return fsys.ErrInvalid
	case spec.Kind == fsys.Symlink && len(spec.Target) > fsys.MaxTargetLen:
		return fsys.ErrNameTooLong
	case spec.Kind == fsys.Symlink && (spec.Target == "" || strings.Contains(spec.Target, "\x00")):
		return fsys.ErrInvalid
	case (spec.Kind == fsys.BlockDevice || spec.Kind == fsys.CharDevice) && !c.who.IsRoot():
		return fsys.ErrNotPermitted
	case spec.Attrs.Has(fsys.FieldSize) && (spec.Attrs.Size < 0 || spec.Attrs.Size > fsys.MaxFileSize):
		return fsys.ErrTooBig
	}
	return nil
}

// prepareName learns what it can about a name that the call means to take.
func (c call) prepareName(at catalog.Place) error {
	if err := c.admitChange(); err != nil {
		return err
	}
	if _, err := c.find(at, toTake); err != nil {
		return err
	}
	if isDots(at.Name) {
		return fsys.ErrExist
	}
	return nil
}

// changeDir runs a transaction on a directory's names.
func (c call) changeDir(id fsys.FileID, change func(*catalog.Tx, *catalog.Inode, *catalog.Receipt) error) (delta fsys.Delta, err error) {
	err = c.transact(func(tx *catalog.Tx, receipt *catalog.Receipt) error {
		dir, err := c.live(tx.Inode(id))
		if err != nil {
			return err
		}
		delta = fsys.Delta{Before: dir.Attr, After: dir.Attr}
		if err := change(tx, dir, receipt); err != nil {
			return err
		}
		delta.After = dir.Attr
		return nil
	})
	return delta, err
}

func (c call) mayAddName(tx *catalog.Tx, dir *catalog.Inode, name string) error {
	switch {
	case exists(tx.Inode(tx.Entry(catalog.Place{Dir: dir.ID, Name: name}).Child)):
		return fsys.ErrExist
	case dir.Listing.Children >= maxChildren:
		return errDirectoryFull
	}
	return c.may(dir, fsys.MayWrite|fsys.MayExecute)
}

// setName is a change to a directory by a client, which moves its times.
func setName(tx *catalog.Tx, dir *catalog.Inode, name string, child *catalog.Inode) {
	tx.SetChild(dir, name, child)
	dir.Touch(now())
	dir.MTime = dir.CTime
}

func (c call) newInode(tx *catalog.Tx, dir *catalog.Inode, spec fsys.Spec) *catalog.Inode {
	born, given := now(), spec.Attrs
	node := tx.NewInode(c.id, fsys.Attr{
		Kind: spec.Kind, Mode: 0o600, Links: 1, UID: c.who.UID, GID: c.who.GID, Device: spec.Device,
		ATime: born, MTime: born, CTime: born,
	})
	node.MTimeSet, node.Home.Checked = born, born
	setTimes(node, given)
	inherits := dir.Mode&fsys.SetGID != 0
	if inherits {
		node.GID = dir.GID
	}
	// An owner that the caller may not give is ignored, as squashed root's is.
	if given.Has(fsys.FieldUID) && c.who.IsRoot() {
		node.UID = given.UID
	}
	if given.Has(fsys.FieldGID) && (c.who.IsRoot() || c.who.InGroup(given.GID)) {
		node.GID = given.GID
	}
	switch {
	case given.Has(fsys.FieldMode):
		node.Mode = c.allowedMode(given.Mode, node.GID)
	case node.IsDir():
		node.Mode = 0o700
	}
	switch node.Kind {
	case fsys.Directory:
		node.Links, node.Size, node.Used = 2, dirSize, dirSize
		node.Listing = catalog.Listing{Complete: true, At: born}
		if inherits {
			node.Mode |= fsys.SetGID
		}
	case fsys.Symlink:
		node.Mode, node.Target, node.Size = 0o777, spec.Target, int64(len(spec.Target))
	}
	return node
}

// Link gives a file another name.
func (e *Export) Link(ctx context.Context, who fsys.Cred, id, dir fsys.FileID, name string) (file fsys.Attr, dirDelta fsys.Delta, err error) {
	c := e.begin(ctx, who)
	if file, dirDelta, err = c.addLink(id, catalog.Place{Dir: dir, Name: name}); c.wasRepeat(err) != nil {
		return fsys.Attr{}, fsys.Delta{}, nil
	}
	return file, dirDelta, err
}

func (c call) addLink(id fsys.FileID, at catalog.Place) (file fsys.Attr, dirDelta fsys.Delta, err error) {
	dir, name := at.Dir, at.Name
	if err := c.prepareName(at); err != nil {
		return file, dirDelta, err
	}
	node, err := c.fresh(id)
	if err != nil {
		return file, dirDelta, err
	}
	if file, err = c.attrOf(node); err != nil {
		return file, dirDelta, err
	}
	dirDelta, err = c.changeDir(dir, func(tx *catalog.Tx, parent *catalog.Inode, _ *catalog.Receipt) (err error) {
		switch node, err = c.live(tx.Inode(id)); {
		case err != nil:
			return err
		case node.IsDir():
			return fsys.ErrNotPermitted
		case node.Links >= fsys.MaxLinks:
			return fsys.ErrTooManyLinks
		}
		if err := c.mayAddName(tx, parent, name); err != nil {
			return err
		}
		node.Links++
		node.Touch(max(now(), file.CTime+1))
		setName(tx, parent, name, node)
		queue.Add(tx, catalog.Update{Op: catalog.OpLink, Who: c.who, Since: now(), Object: id, At: at})
		return nil
	})
	if err == nil {
		file, err = c.attrOf(node)
	}
	return file, dirDelta, err
}
