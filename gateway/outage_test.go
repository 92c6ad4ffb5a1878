package gateway

import (
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/nearside/nearside/internal/fsys"
	"github.com/nearside/nearside/remote"
	"github.com/nearside/nearside/remote/dir"
)

func TestSilentLinkIsNeverInTheWayOfAHit(t *testing.T) {
	s := startSite(t, files{"d/f": "cached", "d/cold": "x", "unlisted/x": ""}, validityLag(0))
	s.holds("d/f", "cached")
	d, f, cold, unlisted := s.id("d"), s.id("d/f"), s.id("d/cold"), s.id("unlisted")
	s.home.rig(swallowAll)
	miss := inBackground(func() error { _, err := s.tryRead(cold, 0, 1); return err })

	_, err := s.GetAttr(s.ctx, s.who, s.Root())
	s.ok(err)
	waits := []func() error{
		inBackground(func() error { _, _, err := s.Lookup(s.ctx, s.who, d, "f"); return err }),
		inBackground(func() error { _, err := s.tryRead(f, 0, 6); return err }),
		inBackground(func() error {
			_, _, err := s.Create(s.ctx, s.who, unlisted, "new", fsys.Spec{Kind: fsys.Regular}, CreateMode{})
			return err
		}),
	}
	for _, wait := range waits {
		s.ok(wait())
	}
	if s.link.Down() {
		t.Fatal("the hits waited until the link was given up")
	}
	s.fails(miss(), remote.ErrUnreachable)
	if got := s.Status(); got.Connected || !strings.Contains(got.LinkCause, "no answer") {
		t.Fatalf("status %+v", got)
	}
}

func TestWorkGoesOnThroughAnOutageAndRestarts(t *testing.T) {
	s := startSite(t, files{"d/f": "cached", "d/cold": "x"}, validityLag(0), syncLag(0))
	s.holds("d/f", "cached")
	handle := s.AppendHandle(nil, s.id("d/f"))
	s.cut()
	s.restart()
	s.put("d/new", "offline")
	s.mv("d/f", "moved")
	s.restart()
	s.holds("moved", "cached")
	s.holds("d/new", "offline")
	if _, id, err := s.gateway.Resolve(handle); err != nil || id != s.id("moved") {
		t.Fatalf("the handle gives %d, %v", id, err)
	}
	_, err := s.tryList(s.id("d"))
	s.fails(err, remote.ErrUnreachable)
	s.home.rig(nil)
	s.eventually("home has caught up", func() bool { return s.homeHas("d/new", "offline") && s.homeHas("moved", "cached") })
	s.lists("d", "cold", "new")
}

func TestStartingWithAHomeNeverSeen(t *testing.T) {
	s := newSite(t)
	s.putAtHome("there", "x")
	s.ok(os.Chmod(s.homeDir, 0o750))
	s.home.rig(refuseAll)
	s.start()
	s.mkdir("d")
	s.put("d/f", "early")
	if s.Space().TotalBytes == 0 {
		t.Fatal("no size to show")
	}
	s.mend()
	s.flush()
	s.homeHolds("d/f", "early")
	s.lists("", "d", "there")
	if mode := s.attr("").Mode; mode != 0o750 || s.homeInfo("").Mode().Perm() != 0o750 {
		t.Fatalf("the root's mode is %o", mode)
	}
}

func TestClientsHearOfANameThatWasGuessedAbsent(t *testing.T) {
	s := startSite(t, files{"d/f": "x"})
	s.id("d")
	s.cut()
	_, err := s.stat("d/f")
	s.fails(err, fsys.ErrNotExist)
	during := s.attr("d")
	s.mend()
	if s.attr("d").CTime == during.CTime {
		t.Fatal("clients would go on believing it")
	}
	s.holds("d/f", "x")
}

func TestBlockingExportWaitsForTheLink(t *testing.T) {
	s := startSite(t, files{"f": "late", "d/g": ""}, blockOffline)
	f, d := s.id("f"), s.id("d")
	s.cut()
	var got string
	read := inBackground(func() (err error) { got, err = s.tryRead(f, 0, 4); return err })
	lookup := inBackground(func() error { _, _, err := s.Lookup(s.ctx, s.who, d, "g"); return err })
	s.eventually("both wait", func() bool { return s.parked.Load() == 2 })
	_, _, err := s.Create(s.ctx, s.who, d, "new", fsys.Spec{Kind: fsys.Regular}, CreateMode{})
	s.ok(err)
	s.mend()
	s.ok(read())
	s.ok(lookup())
	s.same("f", got, "late")
}

func TestPlannedOutageSurvivesARestart(t *testing.T) {
	s := startSite(t, nil, syncLag(0))
	s.ok(s.Disconnect())
	s.put("f", "x")
	s.restart()
	calls := s.home.count("ping", "root", "create")
	time.Sleep(300 * time.Millisecond)
	if got := s.Status(); got.Connected || !got.Paused || s.home.count("ping", "root", "create") != calls {
		t.Fatalf("status %+v", got)
	}
	s.ok(s.Connect())
	s.eventually("home has it", func() bool { return s.homeHas("f", "x") })
}

func TestAnotherHomeNeedsConfirmation(t *testing.T) {
	s := startSite(t, files{"f": "cached"})
	s.holds("f", "cached")
	s.put("queued", "x")
	s.stop()
	export := &s.options.Exports[0]
	export.HomeNames = []string{"dir:b"}
	_, err := Open(s.ctx, s.options)
	s.fails(err, ErrDifferentHome)

	// The same name now leads somewhere else, as an empty mount point does.
	s.ok(s.home.Close())
	s.homeDir = t.TempDir()
	s.home.Home, export.HomeNames = dir.New(s.homeDir), []string{"dir:a"}
	s.start()
	s.awaitLink(false)
	s.holds("f", "cached")
	if cause := s.Status().LinkCause; !strings.Contains(cause, "--accept-home") {
		t.Fatalf("the cause is %q", cause)
	}

	export.AcceptHome = true
	s.restart()
	s.flush()
	s.homeHolds("queued", "x")
	s.lists("", "queued")
}

func TestPlannedOutageParksOnlySoManyCalls(t *testing.T) {
	s := startSite(t, nil, blockOffline)
	s.ok(s.Disconnect())
	results := make(chan error)
	for range maxParked + 1 {
		go func() { _, _, err := s.Lookup(s.ctx, s.who, s.Root(), "f"); results <- err }()
	}
	s.eventually("they are parked", func() bool { return s.parked.Load() >= maxParked })
	s.fails(<-results, fsys.ErrBusy)
	s.ok(s.Connect())
	for range maxParked {
		s.fails(<-results, fsys.ErrNotExist)
	}
}

func TestMadeUpDirectoriesTakeHomesModeDespiteOtherUpdates(t *testing.T) {
	s := newSite(t)
	s.ok(os.Chmod(s.homeDir, 0o750))
	s.ok(os.Mkdir(s.homePath("touched"), 0o700))
	s.ok(os.Mkdir(s.homePath("chmodded"), 0o700))
	s.home.rig(refuseAll)
	s.start()
	s.put("short-lived", "")
	s.rm("short-lived")
	s.mkdir("touched")
	s.ok(s.trySet("touched", fsys.Change{Fields: fsys.FieldMTimeNow}))
	s.mkdir("chmodded")
	s.chmod("chmodded", 0o711)
	s.mend()
	s.flush()
	for name, want := range map[string]fsys.Mode{"": 0o750, "touched": 0o700, "chmodded": 0o711} {
		if edge, home := s.attr(name).Mode, s.homeInfo(name).Mode().Perm(); edge != want || fsys.Mode(home) != want {
			t.Errorf("%q has mode %o at the edge and %o at home, want %o", name, edge, home, want)
		}
	}
}

// A server that is starting may call every handle stale until its exports are ready.
func TestHandlesThatAreStaleForAMomentLoseNothing(t *testing.T) {
	s := startSite(t, files{"d/f": "cached", "d/doomed": "x"}, validityLag(0))
	id := s.id("d/f")
	s.rm("d/doomed")
	staleFor := func(calls int32) {
		var made atomic.Int32
		s.home.rig(func(c homeCall) error {
			if c.op != "ping" && c.op != "root" && made.Add(1) <= calls {
				return fsys.ErrStale
			}
			return c.run()
		})
	}
	staleFor(30)
	s.flush()
	s.homeLists("d", "f")
	for calls := range int32(8) {
		staleFor(calls)
		_, err := s.GetAttr(s.ctx, s.who, id)
		s.ok(err)
	}
}

func TestHalfADataDirectoryIsRefused(t *testing.T) {
	s := startSite(t, files{"f": "home"})
	s.write(s.id("f"), 0, "EDGE")
	s.stop()
	for _, part := range []string{"catalog", "chunks"} {
		here, aside := filepath.Join(s.options.DataDir, part), filepath.Join(t.TempDir(), part)
		s.ok(os.Rename(here, aside))
		if err := s.tryStart(); err == nil || !strings.Contains(err.Error(), here) {
			t.Fatalf("without its %s: %v", part, err)
		}
		s.ok(os.Rename(aside, here))
	}
	s.start()
	s.flush()
	s.stop()
	s.ok(os.RemoveAll(filepath.Join(s.options.DataDir, "chunks"))) // with nothing unsent, it is only a cache
	s.start()
	s.holds("f", "EDGE")
}
