package gateway

import (
	"fmt"
	"maps"
	"os"
	"slices"
	"sync/atomic"
	"testing"

	"github.com/nearside/nearside/internal/fsys"
	"github.com/nearside/nearside/remote"
)

func manyFiles(n int) (all files, names []string) {
	all = files{}
	for i := range n {
		all[fmt.Sprint("d/", i)], names = "x", append(names, fmt.Sprint(i))
	}
	return all, names
}

func TestListingCostsNoRoundTripPerEntry(t *testing.T) {
	all, names := manyFiles(200)
	s := startSite(t, all)
	s.lists("d", names...)
	calls := s.home.count("stat", "lookup", "list")
	for name := range all {
		s.attr(name)
	}
	_, err := s.stat("d/absent")
	s.fails(err, fsys.ErrNotExist)
	if now := s.home.count("stat", "lookup", "list"); now != calls || calls > 4 {
		t.Fatalf("%d calls for the listing, %d after it", calls, now-calls)
	}
}

func TestAbsentNameIsRemembered(t *testing.T) {
	s := startSite(t, nil)
	s.home.on("list", func(homeCall) error { return fsys.ErrAccess })
	for range 3 {
		_, err := s.stat("absent")
		s.fails(err, fsys.ErrNotExist)
	}
	if n := s.home.count("lookup"); n != 1 {
		t.Fatalf("%d lookups", n)
	}
}

func TestFirstPageDoesNotWaitForTheLast(t *testing.T) {
	all, names := manyFiles(30)
	s := startSite(t, all)
	g := newGate()
	var pages atomic.Int32
	s.home.on("page", func(c homeCall) error {
		if pages.Add(1) == 2 {
			return g.before(c)
		}
		return c.run()
	})
	entries, eof, err := s.page(s.id("d"), 0, 100)
	if s.ok(err); eof || len(entries) != 12 {
		t.Fatalf("%d entries, eof %v", len(entries), eof)
	}
	close(g.opened)
	s.lists("d", names...)
}

func TestListingsRespectQueuedChanges(t *testing.T) {
	s := startSite(t, files{"removed": "", "renamed": ""}, validityLag(0))
	s.rm("removed")
	s.mv("renamed", "moved")
	s.put("created", "")
	s.putAtHome("foreign", "")
	s.lists("", "created", "foreign", "moved")
	_, err := s.stat("removed")
	s.fails(err, fsys.ErrNotExist)
}

func TestListingOlderThanOurWriteBackUndoesNothing(t *testing.T) {
	s := startSite(t, files{"removed": "", "kept": ""})
	s.rm("removed")
	s.put("created", "")
	g := newGate()
	s.home.on("list", g.after)
	listing := s.begin(s.ctx, s.who).startListing(s.Root(), now())
	<-g.reached
	s.flush()
	close(g.opened)
	<-listing.done
	s.ok(listing.err)
	s.cut()
	s.lists("", "created", "kept")
}

func TestListingCutShortProvesNothing(t *testing.T) {
	all, names := manyFiles(30)
	s := startSite(t, all, validityLag(0))
	id := s.id("d")
	cutAfterOnePage := func() {
		var pages atomic.Int32
		s.home.on("page", func(c homeCall) error {
			if pages.Add(1) > 1 {
				s.home.rig(refuseAll)
				return remote.ErrUnreachable
			}
			return c.run()
		})
	}
	cutAfterOnePage()
	_, err := s.tryList(id)
	s.fails(err, remote.ErrUnreachable)
	s.awaitLink(false)
	s.fails(s.tryRemove("d"), remote.ErrUnreachable)

	s.mend()
	s.lists("d", names...)
	cutAfterOnePage()
	s.lists("d", names...)
}

func TestPagingThroughADirectoryThatChanges(t *testing.T) {
	all, names := manyFiles(40)
	s := startSite(t, all)
	s.lists("d", names...)
	id, seen, removed := s.id("d"), map[string]int{}, map[string]bool{}
	for after, eof, round := fsys.Cookie(0), false, 0; !eof; round++ {
		entries, last, err := s.page(id, after, 6)
		s.ok(err)
		for _, e := range entries {
			seen[e.Name]++
			after = e.Cookie
		}
		if eof = last; round < 4 {
			for _, name := range []string{entries[len(entries)-1].Name, fmt.Sprint(round)} {
				if !removed[name] {
					s.rm("d/" + name)
					removed[name] = true
				}
			}
			s.put(fmt.Sprint("d/new", round), "")
			s.flush()
			s.restart()
		}
	}
	for _, name := range names {
		if seen[name] > 1 || seen[name] == 0 && !removed[name] {
			t.Errorf("%s was listed %d times", name, seen[name])
		}
	}
}

func TestNamesAreBytes(t *testing.T) {
	s := startSite(t, files{"caf\xe9": "latin"})
	s.put("\xff\n\x01", "odd")
	s.lists("", "caf\xe9", "\xff\n\x01")
	s.holds("caf\xe9", "latin")
	s.flush()
	s.homeHolds("\xff\n\x01", "odd")
	_, err := s.tryCreate(zeros(1), fsys.Regular, 0o644)
	s.fails(err, fsys.ErrAccess)
	_, err = s.tryCreate(fmt.Sprintf("%0256d", 0), fsys.Regular, 0o644)
	s.fails(err, fsys.ErrNameTooLong)
}

func TestChangesAtHomeAreFollowed(t *testing.T) {
	s := startSite(t, files{"a/f": "data", "a/sub/deep": "x", "b/": "", "linked": "x"}, validityLag(0))
	s.holds("a/f", "data")
	s.holds("a/sub/deep", "x")
	s.lists("b")
	removed, moved, before := s.id("a/f"), s.id("a/sub"), s.attr("b")
	s.putAtHome("b/new", "")
	s.ok(os.Remove(s.homePath("a/f")))
	s.ok(os.Rename(s.homePath("a/sub"), s.homePath("b/sub")))
	s.ok(os.Link(s.homePath("linked"), s.homePath("b/twin")))
	s.lists("b", "new", "sub", "twin")
	s.lists("a")
	s.holds("b/sub/deep", "x")
	if s.id("b/sub") != moved || s.id("b/twin") != s.id("linked") || s.attr("b").CTime == before.CTime {
		t.Fatal("an id changed, or the directory's ctime did not")
	}
	s.eventually("the removed file is forgotten", func() bool {
		node, err := s.catalog.Inode(removed)
		return err == nil && node == nil
	})
}

func TestTreeRemovedAtHomeIsForgotten(t *testing.T) {
	all := files{"d/a/b/f": "data", "d/g": "data"}
	s := startSite(t, all, validityLag(0))
	var ids []fsys.FileID
	for _, name := range append(slices.Collect(maps.Keys(all)), "d", "d/a", "d/a/b") {
		ids = append(ids, s.id(name))
	}
	s.holds("d/a/b/f", "data")
	s.ok(os.RemoveAll(s.homePath("d")))
	s.lists("")
	s.eventually("nothing of it is left", func() bool {
		return s.Status().CachedBytes == 0 && !slices.ContainsFunc(ids, func(id fsys.FileID) bool {
			node, err := s.catalog.Inode(id)
			return err != nil || node != nil
		})
	})
}

func TestAbsentNameInADirectoryWhoseHandleWentStale(t *testing.T) {
	s := startSite(t, files{"d/f": ""})
	s.id("d/f")
	s.ok(os.Rename(s.homePath("d"), s.homePath("old")))
	s.putAtHome("d/", "")
	_, err := s.stat("d/absent")
	s.fails(err, fsys.ErrNotExist)
}

func TestNameThatAListingSkippedShowsOnceTheEdgeLetsGoOfIt(t *testing.T) {
	s := startSite(t, files{"d/": ""}, validityLag(0))
	s.home.on("setattr", func(homeCall) error { return fsys.ErrNotPermitted }) // so that the directory stays as listed
	s.put("d/f", "EDGE")
	s.putAtHome("d/f", "HOME")
	s.lists("d", "f")
	s.rm("d/f")
	s.flush()
	s.holds("d/f", "HOME")
}
