package gateway

import (
	"context"
	"errors"

	"github.com/nearside/nearside/internal/catalog"
	"github.com/nearside/nearside/internal/fsys"
	"github.com/nearside/nearside/remote"
)

// nameCheck is when home was last asked about a name, and in which generation
// of its directory.
type nameCheck struct {
	at         fsys.Time
	generation uint64
}

// Lookup finds a name in a directory.
func (e *Export) Lookup(ctx context.Context, who fsys.Cred, dir fsys.FileID, name string) (child, dirAttr fsys.Attr, err error) {
	c := e.begin(ctx, who)
	node, err := c.find(catalog.Place{Dir: dir, Name: name}, toUse)
	if err == nil && node == nil {
		err = fsys.ErrNotExist
	}
	if err == nil {
		child, err = c.attrOf(node)
	}
	if parent, dirErr := e.inode(dir); dirErr == nil {
		dirAttr, _ = c.attrOf(parent) // optional in every reply
	}
	return child, dirAttr, err
}

// purpose says how much a call needs to know about a name.
type purpose bool

const (
	toUse purpose = false
	// toTake goes ahead if home is slow to say whether the name is taken. The
	// queue finds out before anything is overwritten.
	toTake purpose = true
)

// find returns the file under a name, or nil.
func (c call) find(at catalog.Place, why purpose) (*catalog.Inode, error) {
	dir, err := c.inode(at.Dir)
	if err != nil {
		return nil, err
	}
	if !isDots(at.Name) && dir.IsDir() && !dir.Listing.Complete && dir.Bound() && c.may(dir, fsys.MayExecute) == nil {
		c.lookupIfUnsure(dir, at) // travels alongside the directory's revalidation
	}
	if dir, err = c.fresh(at.Dir); err != nil {
		return nil, err
	}
	if err := errors.Join(c.mayUseDir(dir, fsys.MayExecute), checkName(at.Name)); err != nil {
		return nil, err
	}
	switch at.Name {
	case ".":
		return dir, nil
	case "..":
		return c.inode(dir.Place.Dir)
	}
	child, err := c.child(dir, at, why)
	if child == nil {
		return nil, err
	}
	if child, err = c.fresh(child.ID); errors.Is(err, fsys.ErrStale) {
		return c.child(dir, at, why) // it was replaced or removed just now
	}
	return child, err
}

// lookupIfUnsure starts asking home about a name, unless the cache's answer is
// fresh. It also reports whether the cache has any answer.
func (c call) lookupIfUnsure(dir *catalog.Inode, at catalog.Place) (f *flight, known bool) {
	entry, child, err := c.catalog.Child(at)
	check, asked := c.checkedNames.Get(at)
	known = entry != catalog.Entry{} || dir.Listing.Complete || asked
	current := c.listingIsFresh(dir) || check.generation == dir.Generation && c.isFresh(check.at)
	if err != nil || checkName(at.Name) != nil || entry.Queued > 0 || onlyAtEdge(dir) || current && (child == nil || !child.Gone) {
		return nil, true
	}
	if known && c.link.Down() {
		return nil, true
	}
	generation := dir.Generation
	return c.lookups.join(c, at, c.freshSince(), func(c call, _ *flight) error {
		return c.lookupAtHome(at, generation, asked)
	}), known
}

func (c call) child(dir *catalog.Inode, at catalog.Place, why purpose) (*catalog.Inode, error) {
	f, known := c.lookupIfUnsure(dir, at)
	var err error
	switch {
	case f == nil:
	case known:
		_ = c.awaitPatiently(f)
	case why == toTake:
		err = c.awaitPatiently(f)
	default:
		err = c.miss(func() error {
			if f == nil {
				if f, _ = c.lookupIfUnsure(dir, at); f == nil {
					return nil
				}
			}
			defer func() { f = nil }()
			return c.await(f)
		})
	}
	// Clients look a name up before they create it, so without home an unknown
	// name has to count as free.
	if errors.Is(err, remote.ErrUnreachable) || errors.Is(err, errNoAnswer) || errors.Is(err, errLostAtHome) {
		err = c.noteGuess(dir)
	}
	if err != nil && (why == toUse || !errors.Is(err, fsys.ErrAccess)) {
		return nil, err
	}
	_, child, err := c.catalog.Child(at)
	if !exists(child) {
		return nil, err
	}
	return child, nil
}

func (c call) noteGuess(dir *catalog.Inode) error {
	if dir.Listing.Guessed {
		return nil
	}
	defer c.checkedFiles.Remove(dir.ID)
	return c.catalog.Do(func(tx *catalog.Tx) error {
		if dir := tx.Inode(dir.ID); dir != nil {
			dir.Listing.Guessed, dir.Home.Checked = true, 0
		}
		return nil
	})
}

func (c call) lookupAtHome(at catalog.Place, generation uint64, askedBefore bool) error {
	m := c.newMerger(at.Dir)
	defer m.watch.Close()
	file, err := c.queue.Lookup(c.ctx, c.who, at)
	if err != nil {
		return c.noteIfLost(at.Dir, m.when, err)
	}
	if err := m.merge([]finding{{at.Name, file, askedBefore}}); err != nil {
		return err
	}
	c.checkedNames.Add(at, nameCheck{m.when.at, generation})
	if file == nil {
		c.countRoundTrips(at.Dir, tripsWorthListing) // creates tend to follow
	} else {
		c.countRoundTrips(at.Dir, 1)
	}
	return nil
}

// ReadLink returns a symlink's target.
func (e *Export) ReadLink(ctx context.Context, who fsys.Cred, id fsys.FileID) (string, fsys.Attr, error) {
	c := e.begin(ctx, who)
	node, err := c.fresh(id)
	if err != nil {
		return "", fsys.Attr{}, err
	}
	if node.Kind != fsys.Symlink {
		return "", fsys.Attr{}, fsys.ErrInvalid
	}
	target, when := node.Target, e.askNow()
	if target != "" {
		return target, node.Attr, nil
	}
	err = c.miss(func() error {
		return e.queue.AtHome(ctx, who, id, func(ctx context.Context, home remote.Home, link remote.Handle) (err error) {
			target, err = home.ReadLink(ctx, who, link)
			return err
		})
	})
	if err != nil {
		return "", node.Attr, e.noteIfLost(id, when, err)
	}
	return target, node.Attr, e.catalog.Do(func(tx *catalog.Tx) error {
		if latest := tx.Inode(id); latest != nil && latest.Generation == node.Generation {
			latest.Target = target
		}
		return nil
	})
}
