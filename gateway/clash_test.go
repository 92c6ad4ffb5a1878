package gateway

import (
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"sync"
	"testing"
	"time"

	"github.com/nearside/nearside/internal/fsys"
	"github.com/nearside/nearside/remote"
)

func (s *site) homeSnapshot() map[string]string {
	all := map[string]string{}
	s.ok(filepath.Walk(s.homeDir, func(name string, info fs.FileInfo, err error) error {
		if err == nil && info.Mode().IsRegular() {
			content, _ := os.ReadFile(name)
			all[name] = info.Mode().String() + string(content)
		}
		return err
	}))
	return all
}

func TestClashIsHeldWithNothingOverwritten(t *testing.T) {
	writeF := func(s *site) { s.write(s.id("d/f"), 0, "EDGE") }
	rewriteF := func(s *site) { s.putAtHome("d/f", "HOME") }
	takeNew := func(s *site) { s.putAtHome("d/new", "") }
	for name, clash := range map[string]struct{ edge, home func(*site) }{
		"both wrote": {writeF, rewriteF},
		"home wrote and set mtime back": {writeF, func(s *site) {
			mtime := s.homeInfo("d/f").ModTime()
			rewriteF(s)
			s.ok(os.Chtimes(s.homePath("d/f"), time.Time{}, mtime))
		}},
		"home removed what the edge wrote": {writeF, func(s *site) { s.ok(os.Remove(s.homePath("d/f"))) }},
		"home replaced what the edge wrote": {writeF, func(s *site) {
			s.ok(os.Rename(s.homePath("d/g"), s.homePath("d/f")))
		}},
		"home wrote what the edge removed":  {func(s *site) { s.rm("d/f") }, rewriteF},
		"home wrote what the edge replaced": {func(s *site) { s.mv("d/g", "d/f") }, rewriteF},
		"home wrote after an edge chmod":    {func(s *site) { s.chmod("d/g", 0o600); s.write(s.id("d/g"), 0, "E") }, func(s *site) { s.putAtHome("d/g", "HOME"); s.ok(os.Chmod(s.homePath("d/g"), 0o600)) }},
		"both created":                      {func(s *site) { s.put("d/new", "EDGE") }, takeNew},
		"a directory against a file":        {func(s *site) { s.mkdir("d/new") }, takeNew},
		"home took a rename's target":       {func(s *site) { s.mv("d/f", "d/new") }, takeNew},
		"home took a link's name":           {func(s *site) { s.ln("d/f", "d/new") }, takeNew},
		"home filled a removed directory":   {func(s *site) { s.rm("empty") }, func(s *site) { s.putAtHome("empty/x", "HOME") }},
		"the parent is gone":                {func(s *site) { s.put("empty/x", "EDGE") }, func(s *site) { s.ok(os.Remove(s.homePath("empty"))) }},
		"both changed the mode":             {func(s *site) { s.chmod("d/f", 0o600) }, func(s *site) { s.ok(os.Chmod(s.homePath("d/f"), 0o640)) }},
	} {
		t.Run(name, func(t *testing.T) {
			s := startSite(t, files{"d/f": "ffff", "d/g": "gggg", "empty/": ""})
			clash.edge(s)
			clash.home(s)
			before, dirty := s.homeSnapshot(), s.Status().DirtyBytes
			for range 2 {
				s.fails(s.Flush(s.ctx, ""), ErrHeld)
				if held := s.Held(9); len(held) != 1 || !held[0].Conflict || s.Status().DirtyBytes != dirty {
					t.Fatalf("held %+v, status %+v", held, s.Status())
				}
				if after := s.homeSnapshot(); !maps.Equal(before, after) {
					t.Fatalf("home was %q and is %q", before, after)
				}
				s.restart()
			}
		})
	}
}

func TestChangesThatDoNotClashMerge(t *testing.T) {
	s := startSite(t, files{"chmodded": "aaaa", "written": "bbbb", "both removed": ""}, validityLag(0))
	s.holds("written", "bbbb")
	s.write(s.id("chmodded"), 0, "EDGE")
	s.chmod("written", 0o600)
	s.rm("both removed")
	s.mkdir("both")
	s.put("both/edge", "")

	s.putAtHome("written", "HOME")
	s.ok(os.Chmod(s.homePath("chmodded"), 0o640))
	s.ok(os.Remove(s.homePath("both removed")))
	s.putAtHome("both/home", "")

	s.flush()
	s.homeHolds("chmodded", "EDGE")
	s.holds("written", "HOME")
	s.lists("both", "edge", "home")
	if s.attr("chmodded").Mode != 0o640 || s.homeInfo("written").Mode() != 0o600 {
		t.Fatal("a mode was lost")
	}
}

func TestChangeAtHomeAfterAPassWasCutIsAClash(t *testing.T) {
	s := startSite(t, files{"f": "0123456789"})
	s.put("earlier", "teaches us home's clock")
	time.Sleep(12 * time.Millisecond)
	s.flush()
	s.write(s.id("f"), 0, "EDGE")
	s.home.on("write", func(c homeCall) error {
		s.home.rig(refuseAll)
		_ = c.run()
		return remote.ErrUnreachable
	})
	s.queue.Hurry()
	s.awaitLink(false)
	s.homeHolds("f", "EDGE456789")
	s.putAtHome("f", "HOME456789")
	s.ok(os.Chtimes(s.homePath("f"), time.Time{}, time.Now().Add(time.Hour))) // as if an hour into the outage
	s.mend()
	s.fails(s.Flush(s.ctx, ""), ErrHeld)
	s.homeHolds("f", "HOME456789")
}

func TestDirtyFileNeverBlendsWithANewVersion(t *testing.T) {
	s := startSite(t, files{"f": noise(1, 4*mib)})
	id := s.id("f")
	s.write(id, 0, "EDGE")
	s.putAtHome("f", noise(2, 4*mib))
	_, err := s.tryRead(id, 2*mib, 100)
	s.fails(err, ErrHeld)
	s.reads("f", 0, "EDGE")
}

func TestRemovingTheEdgesFileSettlesAClashOfNames(t *testing.T) {
	s := startSite(t, nil, validityLag(0))
	s.put("f", "EDGE")
	s.putAtHome("f", "HOME")
	s.fails(s.Flush(s.ctx, ""), ErrHeld)
	s.holds("f", "EDGE")
	s.mv("f", "f.edge")
	s.rm("f.edge")
	s.flush()
	s.holds("f", "HOME")
	_, err := s.stat("f.edge")
	s.fails(err, fsys.ErrNotExist)
}

func TestRemovalSparesARewriteThatKeptSizeAndMTime(t *testing.T) {
	s := startSite(t, files{"removed": "old", "replaced": "old", "new": "new"})
	s.rm("removed")
	s.mv("new", "replaced")
	for _, name := range []string{"removed", "replaced"} {
		mtime := s.homeInfo(name).ModTime()
		s.putAtHome(name, "NEW")
		s.ok(os.Chtimes(s.homePath(name), time.Time{}, mtime))
	}
	s.fails(s.Flush(s.ctx, ""), ErrHeld)
	s.homeHolds("removed", "NEW")
	s.homeHolds("replaced", "NEW")
}

func TestRemovalSparesASymlinkThatWasMadeAgain(t *testing.T) {
	s := startSite(t, nil)
	s.ok(os.Symlink("old", s.homePath("current")))
	s.rm("current")
	time.Sleep(12 * time.Millisecond)
	s.ok(os.Remove(s.homePath("current"))) // most file systems reuse its number
	s.ok(os.Symlink("new", s.homePath("current")))
	s.fails(s.Flush(s.ctx, ""), ErrHeld)
	s.homeLists("", "current")
}

func TestClashOfNamesAfterACutIsSettledByRemovalToo(t *testing.T) {
	s := startSite(t, nil)
	s.put("f", "EDGE")
	s.putAtHome("f", "HOME")
	var cut sync.Once
	s.home.on("create", func(c homeCall) error {
		err := c.run()
		cut.Do(func() { err = remote.ErrUnreachable })
		return err
	})
	s.fails(s.Flush(s.ctx, ""), ErrHeld)
	s.rm("f")
	s.flush()
	s.homeHolds("f", "HOME")
}

func TestFileThatBothSidesRemovedHoldsNothing(t *testing.T) {
	s := startSite(t, files{"f": "old"})
	s.write(s.id("f"), 0, "EDGE")
	s.ln("f", "twin")
	s.mv("f", "moved")
	s.ok(os.Remove(s.homePath("f")))
	s.fails(s.Flush(s.ctx, ""), ErrHeld)
	s.rm("moved")
	s.fails(s.Flush(s.ctx, ""), ErrHeld)
	s.rm("twin")
	s.flush()
	s.homeLists("")
}

func TestHeldUpdateHidesNoOtherNameAtHome(t *testing.T) {
	s := startSite(t, files{"f": "old"}, validityLag(0))
	s.write(s.id("f"), 0, "EDGE")
	// To the edge this looks like a new file that reuses the number.
	s.ok(os.Rename(s.homePath("f"), s.homePath("g")))
	s.putAtHome("g", "another file")
	s.fails(s.Flush(s.ctx, ""), ErrHeld)
	s.holds("g", "another file")
	s.holds("f", "EDGE")
	s.lists("", "f", "g")
}

func TestOwnChangeInDoubtDoesNotHoldARemoval(t *testing.T) {
	s := startSite(t, files{"f": "old"})
	s.ok(s.trySet("f", fsys.Change{Fields: fsys.FieldATime, ATime: 1e18}))
	time.Sleep(12 * time.Millisecond)
	s.home.on("setattr", func(c homeCall) error {
		s.home.rig(refuseAll)
		_ = c.run()
		return remote.ErrUnreachable
	})
	s.queue.Hurry()
	s.awaitLink(false)
	s.restart()
	s.rm("f")
	s.mend()
	s.flush()
	s.homeLists("")
}

func TestFileRemovedWhileItsCreateClashesHoldsNothing(t *testing.T) {
	s := startSite(t, nil)
	s.put("f", "EDGE")
	s.putAtHome("f", "HOME")
	g := newGate()
	s.home.on("create", g.before)
	s.queue.Hurry()
	<-g.reached
	s.rm("f")
	close(g.opened)
	s.flush()
	s.homeHolds("f", "HOME")
}

// This is the way out that docs/consistency.md gives.
func TestBothVersionsCanBeKeptByHand(t *testing.T) {
	s := startSite(t, files{"f": "base"})
	s.write(s.id("f"), 0, "EDGE")
	s.putAtHome("f", "HOME")
	s.fails(s.Flush(s.ctx, ""), ErrHeld)
	s.holds("f", "EDGE")
	s.put("f.edge", "EDGE")
	s.rm("f")
	s.fails(s.Flush(s.ctx, ""), ErrHeld)
	s.ok(os.Rename(s.homePath("f"), s.homePath("f.home")))
	s.flush()
	s.homeHolds("f.edge", "EDGE")
	s.homeHolds("f.home", "HOME")
}
