package gateway

import (
	"context"

	"github.com/nearside/nearside/internal/catalog"
	"github.com/nearside/nearside/internal/fsys"
)

const (
	dotCookie    fsys.Cookie = 1
	dotDotCookie fsys.Cookie = 2
)

// DirEntry is one name in a directory. If the caller may not search the
// directory, Attr has only its ID.
type DirEntry struct {
	Name   string
	Cookie fsys.Cookie
	Attr   fsys.Attr
}

// ReadDir emits a directory's entries after a cookie, until emit says that one
// did not fit. Cookies stay valid whatever happens to the directory.
func (e *Export) ReadDir(ctx context.Context, who fsys.Cred, dir fsys.FileID, after fsys.Cookie, emit func(DirEntry) bool) (dirAttr fsys.Attr, eof bool, err error) {
	c := e.begin(ctx, who)
	load := c.inode
	if after == 0 {
		load = c.fresh
	}
	node, err := load(dir)
	if err == nil {
		err = c.mayUseDir(node, fsys.MayRead)
	}
	if err == nil {
		err = c.awaitEntries(node, after)
	}
	if err != nil {
		return fsys.Attr{}, false, err
	}
	return c.emitEntries(dir, after, emit)
}

// awaitEntries returns once there is something true to say after a cookie. The
// first page of a large directory does not wait for the last.
func (c call) awaitEntries(dir *catalog.Inode, after fsys.Cookie) error {
	// An unchanged directory is listed again too, for its entries' attributes.
	stale := !onlyAtEdge(dir) && !c.isFresh(dir.Listing.At) && !c.link.Down()
	if after == 0 && stale && (dir.Listing.Complete || dir.Listing.Children > 0) {
		_ = c.awaitPatiently(c.startListing(dir.ID, c.freshSince()))
	}
	return c.miss(func() error {
		var f *flight
		for {
			var stepped <-chan struct{}
			if f != nil {
				stepped = f.nextStep()
			}
			latest, next, err := c.catalog.Children(dir.ID, after, 1)
			if err != nil {
				return err
			}
			if _, err := c.live(latest); err != nil || latest.Listing.Complete {
				return err
			}
			if f == nil {
				f = c.startListing(dir.ID, 0)
				continue
			}
			// What is cached is part of the truth only while home supplies the rest.
			if len(next) > 0 && f.hasStepped() {
				return nil
			}
			select {
			case <-stepped:
			case <-f.done:
				return f.err
			case <-c.ctx.Done():
				return c.ctx.Err()
			}
		}
	})
}

func (c call) emitEntries(id fsys.FileID, after fsys.Cookie, emit func(DirEntry) bool) (dirAttr fsys.Attr, eof bool, err error) {
	// Most replies are small, so the pages start small.
	for limit := 32; ; limit = min(2*limit, pageEntries) {
		dir, children, err := c.catalog.Children(id, after, limit)
		if err == nil {
			_, err = c.live(dir)
		}
		if err != nil {
			return fsys.Attr{}, false, err
		}
		last := len(children) < limit
		searchable := c.may(dir, fsys.MayExecute) == nil
		for _, child := range append(c.dots(dir, after), children...) {
			if after = child.Cookie; child.Inode.Gone {
				continue
			}
			attr := fsys.Attr{ID: child.Inode.ID}
			if searchable {
				if known, err := c.attrOf(child.Inode); err == nil {
					attr = known
				}
			}
			if !emit(DirEntry{child.Name, child.Cookie, attr}) {
				return dir.Attr, false, nil
			}
		}
		if last {
			return dir.Attr, dir.Listing.Complete, nil
		}
	}
}

func (c call) dots(dir *catalog.Inode, after fsys.Cookie) (dots []catalog.Child) {
	if after < dotCookie {
		dots = append(dots, catalog.Child{Name: ".", Cookie: dotCookie, Inode: dir})
	}
	if after < dotDotCookie {
		parent, err := c.inode(dir.Place.Dir)
		if err != nil {
			parent = dir
		}
		dots = append(dots, catalog.Child{Name: "..", Cookie: dotDotCookie, Inode: parent})
	}
	return dots
}
