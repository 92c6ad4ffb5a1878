package gateway

import (
	"fmt"
	"os"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/nearside/nearside/internal/fsys"
	"github.com/nearside/nearside/remote"
)

var changeOps = []string{"create", "write", "setattr", "link", "rename", "remove"}

func TestChangesReachHomeUnaskedWithModesAndTimes(t *testing.T) {
	s := startSite(t, nil, syncLag(20*time.Millisecond))
	s.mkdir("d")
	s.put("d/f", "hello")
	s.chmod("d/f", 0o400)
	s.ok(s.trySet("d/f", fsys.Change{Fields: fsys.FieldMTime, MTime: 1e18}))
	s.put("d/g", "world")
	for _, name := range []string{"", "d", "d/f", "d/g"} {
		want := s.attr(name)
		s.eventually(name+" is right at home", func() bool {
			info, err := os.Stat(s.homePath(name))
			return err == nil && fsys.TimeOf(info.ModTime()) == want.MTime && fsys.Mode(info.Mode().Perm()) == want.Mode
		})
	}
	s.homeHolds("d/f", "hello")
}

func TestWritesAreCoalesced(t *testing.T) {
	s := startSite(t, nil)
	id := s.put("f", "")
	for i := range 200 {
		s.write(id, int64(i%100)*10, "0123456789")
	}
	if got := s.Status(); got.QueuedUpdates != 2 || got.DirtyBytes != 1000 || s.home.count(changeOps...) > 0 {
		t.Fatalf("before sync_lag: %+v", got)
	}
	s.flush()
	if got := s.Status(); s.home.count("write") != 1 || got.BytesToHome != 1000 || got.DirtyBytes != 0 {
		t.Fatalf("%d writes, %+v", s.home.count("write"), got)
	}
}

func TestWriteToUncachedBlockNeedsNoFetch(t *testing.T) {
	old := noise(1, 3*mib)
	s := startSite(t, files{"f": old})
	id := s.id("f")
	s.cut()
	s.write(id, 5000, "edge")
	s.reads("f", 5000, "edge")
	_, err := s.tryRead(id, 4999, 2)
	s.fails(err, remote.ErrUnreachable)
	s.restart()
	s.mend()
	want := old[:5000] + "edge" + old[5004:]
	s.holds("f", want)
	s.flush()
	s.homeHolds("f", want)
}

func TestTruncatingDownAndUpGivesZeros(t *testing.T) {
	old := noise(1, 2*mib)
	s := startSite(t, files{"f": old})
	s.reads("f", 0, old[:mib])
	s.resize("f", 100)
	s.resize("f", 2*mib)
	want := old[:100] + zeros(2*mib-100)
	s.holds("f", want)
	s.flush()
	s.homeHolds("f", want)
	s.cut()
	s.holds("f", want)
}

func TestHolesStayHoles(t *testing.T) {
	s := startSite(t, nil)
	id := s.put("disk", "head")
	s.resize("disk", 80<<30)
	s.write(id, 40<<30, "middle")
	s.flush()
	info := s.homeInfo("disk")
	if used := info.Sys().(*syscall.Stat_t).Blocks * 512; info.Size() != 80<<30 || used > mib || s.Status().BytesToHome != 10 {
		t.Fatalf("home's file has size %d and uses %d; %+v", info.Size(), used, s.Status())
	}
	s.cut()
	s.reads("disk", 40<<30-3, zeros(3)+"middle"+zeros(3))
}

func TestWriteDuringItsWriteBackStaysDirty(t *testing.T) {
	s := startSite(t, nil)
	id := s.put("f", "first")
	g := newGate()
	s.home.on("write", g.before)
	flushed := inBackground(func() error { return s.Flush(s.ctx, "f") })
	<-g.reached
	s.write(id, 0, "SEC")
	close(g.opened)
	s.ok(flushed())
	if got := s.Status(); got.DirtyBytes != 3 || got.QueuedUpdates != 1 {
		t.Fatalf("status %+v", got)
	}
	s.flush()
	s.homeHolds("f", "SECst")
}

func TestFileThatIsNeverIdleGetsHomeAndIsRenamed(t *testing.T) {
	s := startSite(t, nil, syncLag(100*time.Millisecond))
	id := s.put("log", "start")
	var stop atomic.Bool
	defer stop.Store(true)
	writer := inBackground(func() (err error) {
		for i := int64(0); err == nil && !stop.Load(); i++ {
			err = s.tryWrite(id, 5+i%4096, "x")
		}
		return err
	})
	s.mv("log", "log.1")
	s.eventually("the renamed file is home", func() bool {
		got, _ := os.ReadFile(s.homePath("log.1"))
		return len(got) > 5 && string(got[:5]) == "start"
	})
	s.ok(s.Flush(s.ctx, ""))
	stop.Store(true)
	s.ok(writer())
}

func TestRenameWaitsForWritesMadeDuringAnEarlierPass(t *testing.T) {
	s := startSite(t, files{"target": "old"}, syncLag(0))
	g := newGate()
	var renamedEarly atomic.Bool
	s.home.rig(func(c homeCall) error {
		if c.op == "write" {
			return g.after(c)
		}
		if c.op == "rename" && !s.homeHas("tmp", "first second") {
			renamedEarly.Store(true)
		}
		return c.run()
	})
	id := s.put("tmp", "first")
	<-g.reached
	s.write(id, 5, " second")
	s.mv("tmp", "target")
	close(g.opened)
	s.flush()
	s.homeHolds("target", "first second")
	if renamedEarly.Load() {
		t.Fatal("home saw the rename before the data")
	}
}

func TestHomeOnlyEverShowsWholeVersions(t *testing.T) {
	s := startSite(t, files{"target": "v0v0"})
	var torn atomic.Pointer[string]
	s.home.rig(func(c homeCall) error {
		err := c.run()
		for _, name := range []string{"target", "done/f"} {
			if got, err := os.ReadFile(s.homePath(name)); err == nil && (len(got) != 4 || got[1] != got[3]) {
				torn.Store(new(fmt.Sprintf("%s held %q after a %s", name, got, c.op)))
			}
		}
		return err
	})
	for i := 1; i <= 5; i++ {
		s.put("tmp", fmt.Sprintf("v%dv%d", i, i))
		s.mv("tmp", "target")
	}
	s.mkdir("building")
	s.put("building/f", "v1v1")
	s.mv("building", "done")
	s.flush()
	s.homeHolds("target", "v5v5")
	if got := torn.Load(); got != nil {
		t.Fatal(*got)
	}
}

func TestSiblingsTravelTogether(t *testing.T) {
	const siblings = 50
	s := startSite(t, nil)
	for i := range siblings {
		s.put(fmt.Sprint(i), "")
	}
	var arrived atomic.Int32
	all := make(chan struct{})
	s.home.on("create", func(c homeCall) error {
		if arrived.Add(1) == siblings {
			close(all)
		}
		select {
		case <-all:
		case <-c.ctx.Done():
		}
		return c.run()
	})
	s.flush()
}

func TestOwnWriteBackChangesNothingForClients(t *testing.T) {
	old := noise(1, mib)
	s := startSite(t, files{"d/old": old}, validityLag(0))
	s.holds("d/old", old)
	s.write(s.id("d/old"), 3, "edge")
	s.put("d/new", "new")
	s.ln("d/new", "d/twin")
	s.chmod("d/old", 0o600)
	s.mv("d/old", "d/moved")
	shown := func() (all []fsys.Attr) {
		for _, name := range []string{"", "d", "d/moved", "d/new", "d/twin"} {
			attr := s.attr(name)
			attr.Used = 0
			all = append(all, attr)
		}
		return all
	}
	before, fetched := fmt.Sprint(shown()), s.Status().BytesFromHome
	s.flush()
	s.lists("d", "moved", "new", "twin")
	s.holds("d/moved", old[:3]+"edge"+old[7:])
	s.holds("d/twin", "new")
	if after := fmt.Sprint(shown()); after != before || s.Status().BytesFromHome != fetched {
		t.Fatalf("before %s\nafter  %s\n%+v", before, after, s.Status())
	}
}

func TestShortLivedFilesNeverReachHome(t *testing.T) {
	s := startSite(t, nil)
	s.mkdir("d")
	s.put("d/tmp", noise(1, mib))
	s.chmod("d/tmp", 0o600)
	s.mv("d/tmp", "d/other")
	s.ln("d/other", "twin")
	s.rm("d/other")
	s.rm("twin")
	s.rm("d")
	s.eventually("nothing is left", func() bool { return s.Status().DirtyBytes == 0 && s.Status().QueuedUpdates == 0 })
	s.flush()
	if n := s.home.count("create", "write", "link", "rename", "remove"); n > 0 {
		t.Fatalf("home saw %d changes", n)
	}
}

func TestCancellingRespectsOtherNamesAndUpdates(t *testing.T) {
	s := startSite(t, files{"victim": "old", "again": "old"})
	s.put("first", "linked")
	s.ln("first", "second")
	s.rm("first")

	s.put("tmp", "new")
	s.mv("tmp", "victim")
	s.rm("victim")

	s.mkdir("passage")
	s.put("passage/f", "moved out")
	s.mv("passage/f", "out")
	s.rm("passage")

	s.rm("again")
	s.put("again", "short-lived")
	s.rm("again")

	s.flush()
	s.homeLists("", "second", "out")
	s.homeHolds("second", "linked")
	s.homeHolds("out", "moved out")
}

func TestReplayAfterALostReply(t *testing.T) {
	for _, op := range changeOps {
		t.Run(op, func(t *testing.T) {
			s := startSite(t, files{"doomed": "x", "target": "old", "empty/": "", "long": "0123456789"})
			s.mkdir("d")
			s.put("d/tmp", "new")
			s.ln("d/tmp", "twin")
			s.mv("d/tmp", "target")
			s.mv("d", "e")
			s.rm("doomed")
			s.rm("empty")
			s.resize("long", 4)
			s.chmod("long", 0o600)
			s.ok(s.trySet("twin", fsys.Change{Fields: fsys.FieldMTime, MTime: 1e18}))
			_, err := s.tryCreate("symlink", fsys.Symlink, 0)
			s.ok(err)
			var mu sync.Mutex
			calls := map[string]int{}
			s.home.on(op, func(c homeCall) error {
				err := c.run()
				mu.Lock()
				defer mu.Unlock()
				if calls[c.name]++; err == nil && calls[c.name] <= 4 {
					return remote.ErrUnreachable
				}
				return err
			})
			s.flush()
			s.homeLists("", "e", "long", "symlink", "target", "twin")
			s.homeHolds("target", "new")
			s.homeHolds("long", "0123")
			if !os.SameFile(s.homeInfo("target"), s.homeInfo("twin")) || s.homeInfo("twin").ModTime().UnixNano() != 1e18 {
				t.Fatal("the hard link or its mtime is wrong")
			}
		})
	}
}

func TestHomeRestartBeforeCommitResendsTheData(t *testing.T) {
	s := newSite(t)
	s.home.unstable = true
	s.start()
	want := noise(1, 3*mib)
	s.put("f", want)
	var once sync.Once
	s.home.on("commit", func(c homeCall) (err error) {
		once.Do(func() {
			err = os.Truncate(s.homePath("f"), 0)
			s.home.reboot()
		})
		if err != nil {
			return err
		}
		return c.run()
	})
	s.flush()
	s.homeHolds("f", want)
}

func TestBusyHomeIsAskedAgain(t *testing.T) {
	s := startSite(t, nil)
	s.put("f", "data")
	var calls atomic.Int32
	s.home.on("write", func(c homeCall) error {
		if calls.Add(1) <= 3 {
			return fsys.ErrBusy
		}
		return c.run()
	})
	s.flush()
	s.homeHolds("f", "data")
}

func TestStaleHandlesAreFoundAgainByName(t *testing.T) {
	old := noise(1, 2*mib)
	s := startSite(t, files{"a/b/f": old})
	id := s.id("a/b/f")
	s.mv("a", "z") // this home's handles hold paths
	s.flush()
	s.restart()
	s.write(id, 0, "edge")
	s.put("z/b/g", "new")
	s.holds("z/b/f", "edge"+old[4:])
	s.flush()
	s.homeHolds("z/b/f", "edge"+old[4:])
	s.homeHolds("z/b/g", "new")
}

func TestRefusedUpdateHoldsUpOnlyItsDependants(t *testing.T) {
	for op, refusal := range map[string]error{"create": fsys.ErrAccess, "write": fsys.ErrNoSpace} {
		t.Run(op, func(t *testing.T) {
			s := startSite(t, files{"d/target": "old", "other/": ""})
			s.put("d/tmp", "new")
			s.mv("d/tmp", "d/target")
			s.put("d/sibling", "")
			s.mv("other", "moved")
			s.home.on(op, func(c homeCall) error {
				if c.name == "sibling" {
					return c.run()
				}
				return refusal
			})
			s.fails(s.Flush(s.ctx, ""), ErrHeld)
			s.ok(s.Flush(s.ctx, "d/sibling"))
			s.homeHolds("d/target", "old")
			s.homeLists("", "d", "moved")
			s.restart()
			if held := s.Held(9); len(held) != 1 || held[0].Path != "/e/d/tmp" && held[0].Path != "/e/d/target" ||
				held[0].Conflict || held[0].Cause != refusal.Error() {
				t.Fatalf("held: %+v", held)
			}
			s.holds("d/target", "new")
			s.home.rig(nil)
			s.flush()
			s.homeHolds("d/target", "new")
		})
	}
}

func TestDataArrivesWhenTheModeForbidsWriting(t *testing.T) {
	s := startSite(t, nil)
	id, err := s.tryCreate("f", fsys.Regular, 0o444)
	s.ok(err)
	s.write(id, 0, "object")
	var lost sync.Once
	s.home.on("write", func(c homeCall) error {
		if info, err := os.Stat(s.homePath("f")); err != nil || info.Mode()&0o200 == 0 {
			return fsys.ErrAccess
		}
		err := c.run()
		lost.Do(func() { err = remote.ErrUnreachable })
		return err
	})
	s.flush()
	s.homeHolds("f", "object")
	if mode := s.homeInfo("f").Mode(); mode != 0o444 {
		t.Fatalf("mode %v", mode)
	}
}

func TestHomeWithoutHardLinksTakesALinkThatIsAMove(t *testing.T) {
	s := startSite(t, files{"objects/": ""})
	s.home.on("link", func(homeCall) error { return fsys.ErrNotSupported })
	s.put("tmp", "object")
	s.ln("tmp", "objects/1")
	s.fails(s.Flush(s.ctx, ""), ErrHeld)
	s.rm("tmp")
	s.flush()
	s.homeLists("", "objects")
	s.homeHolds("objects/1", "object")
}

func TestFlushOfAPathLeavesTheRest(t *testing.T) {
	s := startSite(t, files{"gone": "x", "cold": "x"})
	s.mkdir("a")
	s.put("a/f", "1")
	s.put("g", "2")
	s.mv("a", "b")
	s.ok(s.Flush(s.ctx, "b/f"))
	s.homeHolds("b/f", "1")
	s.homeLists("", "b", "cold", "gone")
	s.ok(s.Flush(s.ctx, "cold"))
	s.fails(s.Flush(s.ctx, "typo"), fsys.ErrNotExist)
	s.rm("gone")
	s.ok(s.Flush(s.ctx, "gone"))
	s.homeLists("", "b", "cold", "g")
}

func TestRenamedTreeArrivesWholeThoughAFileIsReplacedLater(t *testing.T) {
	s := startSite(t, nil)
	s.mkdir("building")
	s.put("building/f", "first")
	s.mv("building", "done")
	s.put("done/tmp", "second")
	s.mv("done/tmp", "done/f")
	s.home.on("create", func(c homeCall) error {
		if c.name == "tmp" {
			return fsys.ErrNoSpace
		}
		return c.run()
	})
	s.fails(s.Flush(s.ctx, ""), ErrHeld)
	s.homeHolds("done/f", "first")
}

func TestRemovingARefusedLinkFreesTheFile(t *testing.T) {
	for _, refusal := range []error{fsys.ErrNotSupported, fsys.ErrCrossDevice} {
		t.Run(refusal.Error(), func(t *testing.T) {
			s := startSite(t, files{"f": "old"})
			s.home.on("link", func(homeCall) error { return refusal })
			s.ln("f", "twin")
			s.write(s.id("f"), 0, "new")
			s.fails(s.Flush(s.ctx, ""), ErrHeld)
			s.rm("twin")
			s.flush()
			s.homeLists("", "f")
			s.homeHolds("f", "new")
		})
	}
}
