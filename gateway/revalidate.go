package gateway

import (
	"errors"
	"time"

	"github.com/nearside/nearside/internal/catalog"
	"github.com/nearside/nearside/internal/fsys"
	"github.com/nearside/nearside/remote"
)

// relistPause keeps a directory that we are busy changing from being listed
// again and again in the background.
const relistPause = 5 * time.Second

// fresh returns a file, having asked home about it if validity_lag has passed
// and home answers in time.
func (c call) fresh(id fsys.FileID) (*catalog.Inode, error) {
	node, err := c.inode(id)
	if err != nil {
		return nil, err
	}
	f := c.revalidate(node)
	if f == nil {
		return node, nil
	}
	_ = c.awaitPatiently(f) // whatever went wrong, the cache has an answer
	return c.inode(id)
}

func (c call) attrsAreFresh(node *catalog.Inode) bool {
	if c.isFresh(node.Home.Checked) {
		return true
	}
	checked, _ := c.checkedFiles.Get(node.ID)
	return c.isFresh(checked)
}

// onlyAtEdge reports whether home has yet to hear of node.
func onlyAtEdge(node *catalog.Inode) bool { return !node.Bound() && !node.IsRoot() }

// revalidate starts asking home about node, unless there is no need or no use.
// A file with queued updates is the edge's; the queue checks it against home.
func (c call) revalidate(node *catalog.Inode) *flight {
	if onlyAtEdge(node) || node.Busy() && !node.IsDir() || c.attrsAreFresh(node) || c.link.Down() {
		return nil
	}
	if !node.IsRoot() {
		c.countRoundTrips(node.Place.Dir, 1)
	}
	id := node.ID
	return c.stats.join(c, catalog.Place{Dir: id}, c.freshSince(), func(c call, f *flight) error {
		return c.refresh(id, f.asked)
	})
}

func (c call) refresh(id fsys.FileID, when asked) error {
	file, err := c.queue.Stat(c.ctx, c.who, id)
	if err != nil {
		return c.noteIfLost(id, when, err)
	}
	node, err := c.adoptNow(id, file, when)
	if err != nil || !node.IsDir() {
		return err
	}
	// A client that has the listing will not ask for it unless the times move.
	if l := node.Listing; l.Complete && l.Of != catalog.StampOf(node.Home.Seen) &&
		l.At < min(c.freshSince(), c.start-fsys.Time(relistPause)) {
		c.startListing(id, 0)
	}
	return nil
}

// noteIfLost takes err from a call on a file at home. If it says that the file
// is no longer there, the edge drops its copy, unless it has changes for it.
func (e *Export) noteIfLost(id fsys.FileID, when asked, err error) error {
	if !errors.Is(err, fsys.ErrStale) {
		return err
	}
	gone := true
	if err := e.catalog.Do(func(tx *catalog.Tx) error {
		node := tx.Inode(id)
		if !exists(node) {
			return nil
		}
		if gone = !node.IsRoot() && !e.inUse(node, when); !gone {
			return nil
		}
		node.Gone = true
		if dir := tx.Inode(node.Place.Dir); dir != nil && node.Names > 0 {
			dir.Listing.At, dir.Listing.Of = 0, catalog.Stamp{}
			dir.Touch(now())
		}
		return nil
	}); err != nil {
		return err
	}
	if !gone {
		return errLostAtHome
	}
	return fsys.ErrStale
}

var errLostAtHome = errors.New("home no longer has a file that the edge has changes for")

// inUse reports whether the edge knows something of node that home's answer,
// asked for when, cannot reflect.
func (e *Export) inUse(node *catalog.Inode, when asked) bool {
	return node.Busy() || node.Home.Settled > when.index || node.IsDir() && e.queue.Under(node.ID)
}

// adoptNow is adopt in a transaction of its own.
func (e *Export) adoptNow(id fsys.FileID, file remote.File, when asked) (node *catalog.Inode, err error) {
	err = e.catalog.Do(func(tx *catalog.Tx) error {
		if node, err = e.live(tx.Inode(id)); err != nil {
			return err
		}
		if adopt(tx, node, file, when) && node.Listing.Guessed {
			// Clients remember that a name was absent until its directory changes.
			node.Listing.Guessed = false
			node.Touch(now())
		}
		return nil
	})
	if err == nil {
		e.noteChecked(node, file, when)
	}
	return node, err
}

// noteChecked remembers that home confirmed what the catalog now has.
func (e *Export) noteChecked(node *catalog.Inode, file remote.File, when asked) {
	if catalog.StampOf(node.Home.Seen) == catalog.StampOf(file.Attr) && node.Home.Checked < when.at && !node.Listing.Guessed {
		e.checkedFiles.Add(node.ID, when.at)
	}
}

// adopt brings in what others changed of a file at home, and reports whether
// home's answer was of any use. Only what differs from the binding is taken, so
// our own write-back moves nothing.
func adopt(tx *catalog.Tx, node *catalog.Inode, file remote.File, when asked) bool {
	if node.Home.Settled > when.index || node.Busy() && !node.IsDir() {
		return false
	}
	tx.Bind(node, string(file.Handle), file.Volume, file.Attr.ID)
	seen, home := &node.Home.Seen, file.Attr
	was, shown := *seen, node.Attr
	if node.Queued.Updates == 0 {
		follow(&node.Mode, &seen.Mode, home.Mode)
		follow(&node.UID, &seen.UID, home.UID)
		follow(&node.GID, &seen.GID, home.GID)
	}
	changed := catalog.StampOf(was) != catalog.StampOf(home)
	seen.Size, seen.MTime, seen.CTime, seen.Links = home.Size, home.MTime, home.CTime, home.Links
	if !node.Busy() {
		node.Links = max(home.Links, 1)
	}
	if changed = changed && !node.Busy(); changed {
		node.Size, node.Used, node.ATime, node.MTime = home.Size, home.Used, home.ATime, home.MTime
		node.Generation++
		node.Custody.Primary, node.Custody.Keepers = catalog.TenureID{}, nil
		node.Target, node.Listing.At, node.Home.Writing = "", 0, catalog.Writing{}
	}
	if changed || node.Mode != shown.Mode || node.UID != shown.UID || node.GID != shown.GID {
		node.Touch(min(home.CTime, now()))
	}
	if *seen != was {
		node.Home.Settled, node.Home.Checked = tx.Index(), when.at
	}
	return true
}

func follow[T comparable](shown, seen *T, home T) {
	if *seen != home {
		*shown, *seen = home, home
	}
}
