package queue

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/nearside/nearside/internal/catalog"
	"github.com/nearside/nearside/internal/fsys"
	"github.com/nearside/nearside/remote"
)

var errOtherRoot = errors.New("home shows another top directory than before; " +
	"if it holds the same files, start once with --accept-home")

// errElusive says that a call met a stale handle though the file is there. The
// server may be starting, or the stale one is the other handle of a rename or link.
var errElusive = fmt.Errorf("%w: home calls a file stale that it still has", fsys.ErrBusy)

// refindTries bounds the chase after a file that keeps moving.
const refindTries = 3

// session is a run of calls to home as one user.
type session struct {
	*Queue
	ctx  context.Context
	home remote.Home
	who  fsys.Cred
}

// AtHome runs call on a file's handle at home. If that is stale, it finds the
// file again by name and repeats the call; fsys.ErrStale means that it is gone.
func (q *Queue) AtHome(ctx context.Context, who fsys.Cred, id fsys.FileID, call func(context.Context, remote.Home, remote.Handle) error) error {
	return q.link.Do(ctx, func(ctx context.Context, home remote.Home) error {
		return session{q, ctx, home, who}.with(id, func(handle remote.Handle) error { return call(ctx, home, handle) })
	})
}

// Stat is Home.Stat by way of AtHome.
func (q *Queue) Stat(ctx context.Context, who fsys.Cred, id fsys.FileID) (file remote.File, err error) {
	err = q.link.Do(ctx, func(ctx context.Context, home remote.Home) (err error) {
		_, file, err = session{q, ctx, home, who}.stat(id)
		return err
	})
	return file, err
}

// Lookup is Home.Lookup by way of AtHome. A name that is free gives nil.
func (q *Queue) Lookup(ctx context.Context, who fsys.Cred, at catalog.Place) (file *remote.File, err error) {
	err = q.link.Do(ctx, func(ctx context.Context, home remote.Home) (err error) {
		file, err = session{q, ctx, home, who}.lookup(at)
		return err
	})
	return file, err
}

// stat also returns the inode as it is bound once home has answered.
func (s session) stat(id fsys.FileID) (node *catalog.Inode, file remote.File, err error) {
	err = s.chase(id, 0, func(bound *catalog.Inode) (err error) {
		node = bound
		file, err = s.statBound(bound)
		return err
	})
	return node, file, err
}

func (s session) statBound(node *catalog.Inode) (remote.File, error) {
	asOf := catalog.Index(s.schedule.lastMove.Load())
	file, err := s.home.Stat(s.ctx, s.who, remote.Handle(node.Home.Handle))
	switch {
	case err != nil:
		return file, err
	case !is(node, file):
		return file, fsys.ErrStale
	case node.IsDir():
		s.verified.Add(node.ID, asOf)
	}
	return file, nil
}

func (s session) with(id fsys.FileID, call func(remote.Handle) error) error {
	return s.withAt(id, 0, call)
}

func (s session) withAt(id fsys.FileID, depth int, call func(remote.Handle) error) error {
	return s.chase(id, depth, func(node *catalog.Inode) error {
		if s.mayMislead(node) {
			if _, err := s.statBound(node); err != nil {
				return err
			}
		}
		return call(remote.Handle(node.Home.Handle))
	})
}

// mayMislead reports whether a directory was moved since this one's handle was
// last seen to be good. Some servers' handles are paths, and then lead into
// whatever took the old path.
func (s session) mayMislead(node *catalog.Inode) bool {
	if !node.IsDir() || node.IsRoot() {
		return false
	}
	verified, _ := s.verified.Get(node.ID)
	return s.schedule.moving.Load() > 0 || max(verified, node.Home.Settled) < catalog.Index(s.schedule.lastMove.Load())
}

func (s session) chase(id fsys.FileID, depth int, call func(*catalog.Inode) error) error {
	for try, repeated := 0, false; try <= refindTries; try++ {
		node, err := s.inode(id)
		if err != nil {
			return err
		}
		if !node.Bound() || depth > catalog.MaxDepth {
			return fsys.ErrStale
		}
		if err := call(node); !errors.Is(err, fsys.ErrStale) && !errors.Is(err, errElusive) {
			return err
		}
		found, err := s.refind(node, depth)
		if err != nil {
			return err
		}
		latest, err := s.inode(id)
		switch {
		case err != nil:
			return err
		case latest.Home.Handle != node.Home.Handle || latest.Home.Seen.ID != node.Home.Seen.ID ||
			!slices.Equal(latest.Home.Places, node.Home.Places):
		case !found:
			return fsys.ErrStale
		case repeated:
			return errElusive
		default:
			repeated = true
		}
	}
	return errElusive
}

// refind looks for a file by name, and binds it to what it finds.
func (s session) refind(node *catalog.Inode, depth int) (found bool, err error) {
	if node.IsRoot() {
		if err = s.BindRoot(s.ctx, s.home); err != nil && s.ctx.Err() == nil {
			err = s.link.Fail(err)
		}
		return err == nil, err
	}
	for _, at := range node.Home.Places {
		var file remote.File
		err := s.withAt(at.Dir, depth+1, func(dir remote.Handle) (err error) {
			file, err = s.home.Lookup(s.ctx, s.who, dir, at.Name)
			return err
		})
		if missing(err) || err == nil && !passesFor(node, file) {
			continue
		}
		if err != nil {
			return false, err
		}
		return is(node, file), s.catalog.Do(func(tx *catalog.Tx) error {
			latest := tx.Inode(node.ID)
			other := tx.InodeAtHome(s.export, file.Volume, file.Attr.ID)
			if latest != nil && latest.Home.Handle == node.Home.Handle && (is(node, file) || other == nil || other.Gone) {
				tx.Bind(latest, string(file.Handle), file.Volume, file.Attr.ID)
			}
			return nil
		})
	}
	return false, nil
}

func missing(err error) bool {
	return errors.Is(err, fsys.ErrNotExist) || errors.Is(err, fsys.ErrStale) || errors.Is(err, fsys.ErrNotDir)
}

// passesFor reports whether a file found under one of node's names is node.
// Numbers are reused, and a restore from backup changes them, so they only
// count as evidence.
func passesFor(node *catalog.Inode, file remote.File) bool {
	seen := node.Home.Seen
	sameStamp := file.Attr.Size == seen.Size && file.Attr.MTime == seen.MTime
	switch {
	case file.Attr.Kind != node.Kind:
		return false
	case is(node, file):
		// A queued update makes its own check for changes.
		return sameStamp || node.IsDir() || node.Busy()
	}
	return len(node.Home.Places) == 1 && (sameStamp || node.IsDir())
}

// lookup finds a name at home. A name that is free gives nil.
func (s session) lookup(at catalog.Place) (found *remote.File, err error) {
	err = s.with(at.Dir, func(dir remote.Handle) error {
		file, err := s.home.Lookup(s.ctx, s.who, dir, at.Name)
		if err == nil {
			found = &file
		}
		return err
	})
	if errors.Is(err, fsys.ErrNotExist) {
		return nil, nil
	}
	return found, err
}

// BindRoot ties the export to home's top directory, unless that is another one
// than before: an empty mount point must not pass for a home that was emptied.
func (q *Queue) BindRoot(ctx context.Context, home remote.Home) error {
	file, err := home.Root(ctx)
	if err != nil {
		return err
	}
	if file.Attr.Kind != fsys.Directory {
		return errors.New("home's path is not a directory")
	}
	return q.catalog.Do(func(tx *catalog.Tx) error {
		export := tx.Export(q.export)
		root := tx.Inode(export.Root)
		same := is(root, file) && (root.Home.Volume == file.Volume || root.Home.Handle == string(file.Handle))
		if !same && !export.AnyRoot {
			return errOtherRoot
		}
		first := !root.Bound()
		tx.Bind(root, string(file.Handle), file.Volume, file.Attr.ID)
		export.AnyRoot = false
		if first {
			root.Home.Seen, root.Home.Checked = file.Attr, now()
			takeAccess(tx, root, file.Attr)
			if !root.Busy() {
				root.Links, root.Size, root.Used = file.Attr.Links, file.Attr.Size, file.Attr.Used
				root.ATime, root.MTime = file.Attr.ATime, file.Attr.MTime
			}
		}
		return nil
	})
}

// takeAccess gives a directory that the edge made up the mode and owner that
// home turns out to have, but for what a queued update sets.
func takeAccess(tx *catalog.Tx, dir *catalog.Inode, home fsys.Attr) {
	var queued fsys.Change
	for u := range updatesOf(dir, tx.Update) {
		queued.Fields |= u.Change.Fields
	}
	if !queued.Has(fsys.FieldMode) {
		dir.Mode = home.Mode
	}
	if !queued.Has(fsys.FieldUID) {
		dir.UID = home.UID
	}
	if !queued.Has(fsys.FieldGID) {
		dir.GID = home.GID
	}
	dir.Touch(now())
}
