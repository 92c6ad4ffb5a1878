package queue

import (
	"sync/atomic"
	"time"

	"github.com/nearside/nearside/internal/catalog"
	"github.com/nearside/nearside/internal/fsys"
	"github.com/nearside/nearside/remote"
)

// clash is an error that says how someone's change at home is in the way.
type clash string

func (c clash) Error() string { return string(c) }

const (
	errChanged = clash("the file was changed at home too")
	errTaken   = clash("the name was taken at home too")
	errMoved   = clash("the file was moved, removed or replaced at home")
)

// is reports whether file is the one that node is bound to.
func is(node *catalog.Inode, file remote.File) bool {
	return file.Attr.ID == node.Home.Seen.ID && file.Attr.Kind == node.Kind
}

// sameData reports whether home's file, going by its size and mtime, holds
// what the edge last saw there plus the edge's own writes.
func sameData(node *catalog.Inode, home fsys.Attr) bool {
	seen, w := node.Home.Seen, node.Home.Writing
	if node.Kind != fsys.Regular || home.Size == seen.Size && home.MTime == seen.MTime {
		return true
	}
	return w.Active && w.MinSize <= home.Size && home.Size <= w.MaxSize &&
		(home.MTime == w.MTime || home.MTime <= w.Until)
}

// Untouched reports whether no one else has written to a file at home. It goes
// by sameData, and by a new ctime that nothing explains, which is how a write
// with its mtime set back looks. Doubt says that we may have moved ctime.
func Untouched(node *catalog.Inode, home fsys.Attr, doubt bool) bool {
	seen, w := node.Home.Seen, node.Home.Writing
	return sameData(node, home) && (node.Kind != fsys.Regular || home.CTime == seen.CTime ||
		doubt || w.Active && (home.CTime <= w.Until || home.MTime == w.MTime) ||
		home.Mode != seen.Mode || home.UID != seen.UID || home.GID != seen.GID || home.Links != seen.Links)
}

// absorb takes our own change at home, from before to after, as the new
// baseline. What others changed stays different from the baseline, so that
// revalidation or the next update still finds it.
func absorb(tx *catalog.Tx, node *catalog.Inode, before fsys.Attr, after remote.File, set fsys.Fields, dataIsOurs bool) {
	tx.Bind(node, string(after.Handle), after.Volume, after.Attr.ID)
	seen := &node.Home.Seen
	if before.Mode == seen.Mode || set&fsys.FieldMode != 0 {
		seen.Mode = after.Attr.Mode
	}
	if before.UID == seen.UID || set&fsys.FieldUID != 0 {
		seen.UID = after.Attr.UID
	}
	if before.GID == seen.GID || set&fsys.FieldGID != 0 {
		seen.GID = after.Attr.GID
	}
	seen.Links = after.Attr.Links
	if dataIsOurs {
		seen.Size, seen.MTime, seen.CTime = after.Attr.Size, after.Attr.MTime, after.Attr.CTime
		node.Home.Writing = catalog.Writing{}
	}
}

// absorbNames is absorb for a change to a file's names, which moves its ctime.
func (a *attempt) absorbNames(id fsys.FileID, before fsys.Attr, after remote.File) {
	a.record(id, func(tx *catalog.Tx, node *catalog.Inode) {
		if is(node, after) {
			absorb(tx, node, before, after, 0, Untouched(node, before, a.doubt) && sameData(node, after.Attr))
		}
	})
}

// homeClock estimates home's time from the mtimes that our writes get there.
type homeClock struct{ ahead atomic.Pointer[fsys.Time] }

// unknownSkew is how far ahead home's clock is taken to be before any write.
const unknownSkew = fsys.Time(5 * time.Minute)

// saw keeps the highest estimate, since delay only ever lowers one.
func (c *homeClock) saw(homeTime fsys.Time) {
	ahead := homeTime - now()
	if old := c.ahead.Load(); old == nil || ahead > *old {
		c.ahead.Store(&ahead)
	}
}

func (c *homeClock) now() fsys.Time {
	if ahead := c.ahead.Load(); ahead != nil {
		return now() + *ahead
	}
	return now() + unknownSkew
}
