package gateway

import (
	"context"
	"slices"

	"golang.org/x/sync/errgroup"

	"github.com/nearside/nearside/internal/catalog"
	"github.com/nearside/nearside/internal/fsys"
	"github.com/nearside/nearside/remote"
)

const (
	// pageEntries is how many entries one transaction merges or one read takes.
	pageEntries     = 512
	parallelLookups = 32

	// A directory is listed unasked after tripsWorthListing round trips for its
	// entries, and one more for each bytesPerTrip of its size.
	tripsWorthListing = 4
	bytesPerTrip      = 64 << 10
)

// listingIsFresh reports whether the cached entries can be taken for all of them.
func (c call) listingIsFresh(dir *catalog.Inode) bool {
	l := dir.Listing
	return l.Complete && (c.isFresh(l.At) || l.Of == catalog.StampOf(dir.Home.Seen) && c.attrsAreFresh(dir))
}

type tripCount struct {
	trips int64
	since fsys.Time
}

// countRoundTrips lists a directory once that is cheaper than going on asking
// about its entries one by one. The count need not be exact.
func (c call) countRoundTrips(id fsys.FileID, trips int64) {
	dir, err := c.inode(id)
	if err != nil || c.options.ValidityLag == 0 || onlyAtEdge(dir) || c.isFresh(dir.Listing.At) {
		return
	}
	count, _ := c.roundTrips.Get(id)
	if !c.isFresh(count.since) {
		count = tripCount{since: c.start}
	}
	if count.trips += trips; count.trips >= tripsWorthListing+dir.Size/bytesPerTrip {
		count.trips = 0
		c.startListing(id, 0)
	}
	c.roundTrips.Add(id, count)
}

func (c call) startListing(dir fsys.FileID, notBefore fsys.Time) *flight {
	return c.listings.join(c, catalog.Place{Dir: dir}, notBefore, func(c call, f *flight) error {
		return c.noteIfLost(dir, f.asked, c.list(dir, f))
	})
}

// list merges home's listing of a directory, a page at a time. Only a listing
// that ran to its end takes entries away.
func (c call) list(id fsys.FileID, f *flight) error {
	m := c.newMerger(id)
	defer m.watch.Close()
	dir, err := c.inode(id)
	if err != nil {
		return err
	}
	unseen, err := c.cachedNames(id)
	if err != nil {
		return err
	}
	err = c.queue.AtHome(c.ctx, c.who, id, func(ctx context.Context, home remote.Home, handle remote.Handle) error {
		return home.List(ctx, c.who, handle, func(entries []remote.Entry) error {
			c.link.Heard()
			for page := range slices.Chunk(entries, pageEntries) {
				findings := make([]finding, len(page))
				for i := range page {
					findings[i] = finding{name: page[i].Name, file: &page[i].File}
					delete(unseen, page[i].Name)
				}
				if err := m.merge(findings); err != nil {
					return err
				}
				f.step()
			}
			return nil
		})
	})
	stamp := catalog.StampOf(dir.Home.Seen)
	if err == nil && len(unseen) > 0 {
		err = c.dropUnseen(m, stamp, unseen)
	}
	if err != nil {
		return err
	}
	return c.catalog.Do(func(tx *catalog.Tx) error {
		latest, err := c.live(tx.Inode(id))
		if err != nil {
			return err
		}
		l := &latest.Listing
		if l.Complete, l.Of = true, stamp; m.partial {
			l.Of = catalog.Stamp{}
		}
		if latest.Generation == dir.Generation {
			l.At = m.when.at
		}
		return nil
	})
}

// cachedNames lists the entries that home can be expected to have.
func (e *Export) cachedNames(dir fsys.FileID) (map[string]struct{}, error) {
	names := map[string]struct{}{}
	for after := fsys.Cookie(0); ; {
		_, children, err := e.catalog.Children(dir, after, pageEntries)
		if len(children) == 0 || err != nil {
			return names, err
		}
		for _, child := range children {
			if after = child.Cookie; child.Inode.Bound() {
				names[child.Name] = struct{}{}
			}
		}
	}
}

// dropUnseen takes away the entries that a listing lacked. A server may skip
// entries of a directory that changes meanwhile, so then each is looked up.
func (c call) dropUnseen(m *merger, listed catalog.Stamp, unseen map[string]struct{}) error {
	after, err := c.queue.Stat(c.ctx, c.who, m.dir)
	if err != nil {
		return err
	}
	findings := make([]finding, 0, len(unseen))
	for name := range unseen {
		findings = append(findings, finding{name: name})
	}
	for page := range slices.Chunk(findings, pageEntries) {
		if catalog.StampOf(after.Attr) != listed {
			var lookups errgroup.Group
			lookups.SetLimit(parallelLookups)
			for i := range page {
				lookups.Go(func() (err error) {
					page[i].file, err = c.queue.Lookup(c.ctx, c.who, catalog.Place{Dir: m.dir, Name: page[i].name})
					return err
				})
			}
			if err := lookups.Wait(); err != nil {
				return err
			}
		}
		if err := m.merge(page); err != nil {
			return err
		}
	}
	return nil
}

// listWhole makes sure that all of a directory's entries are known.
func (c call) listWhole(dir *catalog.Inode) error {
	switch {
	case !dir.Listing.Complete:
		return c.miss(func() error { return c.await(c.startListing(dir.ID, c.freshSince())) })
	case !onlyAtEdge(dir) && !c.listingIsFresh(dir) && !c.link.Down():
		_ = c.awaitPatiently(c.startListing(dir.ID, c.freshSince()))
	}
	return nil
}
