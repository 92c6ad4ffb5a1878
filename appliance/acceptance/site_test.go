package acceptance

import (
	"flag"
	"os"
	"os/exec"
	"runtime/debug"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/nearside/nearside/internal/lab"
	"github.com/nearside/nearside/internal/wan"
)

const (
	roundTrip = 10 * time.Millisecond
	// patience bounds every wait. It is no promise of speed.
	patience = 2 * time.Minute
)

var programDir string

func TestMain(m *testing.M) {
	// These tests mostly wait, so more can run at once than there are cores.
	_ = flag.Set("test.parallel", "4")
	lab.Main(m)
	if programDir != "" {
		_ = os.RemoveAll(programDir)
	}
}

// buildProgram builds nearside, with the race detector if the tests have it.
var buildProgram = sync.OnceValues(func() (_ string, err error) {
	if programDir, err = os.MkdirTemp("", "nearside-"); err != nil {
		return "", err
	}
	if info, _ := debug.ReadBuildInfo(); slices.Contains(info.Settings, debug.BuildSetting{Key: "-race", Value: "true"}) {
		return lab.Build(programDir, "-race")
	}
	return lab.Build(programDir)
})

// site is an appliance and its link to home.
type site struct {
	*lab.Appliance
	t    *testing.T
	link *wan.Link
}

// usual writes back while a workload still runs, and evicts nothing.
var usual = lab.ApplianceOptions{CacheSize: 1 << 30, ValidityLag: 30 * time.Second, SyncLag: time.Second}

// newSite starts an appliance that must stop cleanly when the test ends.
func newSite(t *testing.T, home lab.Endpoint, options lab.ApplianceOptions) *site {
	t.Helper()
	link := wan.New(wan.Options{RoundTrip: roundTrip, BytesPerSecond: 125e6, Window: 4 << 20, KeepReservedPort: true})
	t.Cleanup(link.Close)
	far, err := home.Across(link)
	check(t, err)
	options.Home, options.Dir = far.URL(""), lab.DiskDir(t)
	options.Program, err = buildProgram()
	check(t, err)
	appliance, err := lab.StartAppliance(options)
	check(t, err)
	t.Cleanup(func() {
		if err := appliance.Stop(); err != nil {
			t.Error(err)
		}
		if t.Failed() {
			t.Logf("the appliance's log:\n%s", appliance.Log())
		}
	})
	return &site{appliance, t, link}
}

func (s *site) status() lab.ExportStatus {
	s.t.Helper()
	status, err := s.Status()
	check(s.t, err)
	return status
}

func isSettled(s lab.ExportStatus) bool {
	return s.Link == "connected" && s.QueuedUpdates == 0 && s.DirtyBytes == 0 && s.Conflicts == 0
}

// flush requires that nothing is left queued or held.
func (s *site) flush() {
	s.t.Helper()
	check(s.t, s.Flush())
	if status := s.status(); !isSettled(status) {
		s.t.Fatalf("status after flush: %+v", status)
	}
}

// flushAndView returns what clients saw before the flush, and so what home must
// hold now. A later look could be an echo of home's mistakes.
func (s *site) flushAndView() tree {
	s.t.Helper()
	view := mount(s.t, s.Endpoint).tree()
	s.flush()
	return view
}

// awaitSent returns as soon as it can once the link has carried total bytes to
// home.
func (s *site) awaitSent(total int64) {
	s.t.Helper()
	deadline := time.Now().Add(patience)
	for sent := int64(0); sent < total; sent, _ = s.link.Bytes() {
		if time.Sleep(time.Millisecond); time.Now().After(deadline) {
			s.t.Fatalf("write-back never began: %+v", s.status())
		}
	}
}

func (s *site) crash() {
	s.t.Helper()
	check(s.t, s.Kill())
	check(s.t, s.Restart())
}

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func await(t *testing.T, what string, done func() bool) {
	t.Helper()
	for deadline := time.Now().Add(patience); !done(); time.Sleep(50 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("waited %v for %s", patience, what)
		}
	}
}

// run runs a program on this machine, in dir.
func run(t *testing.T, dir, name string, args ...string) string {
	t.Helper()
	cmd := exec.CommandContext(t.Context(), "timeout", append([]string{"--signal=KILL", "300", name}, args...)...)
	cmd.Dir = dir
	output, err := cmd.CombinedOutput()
	if err != nil {
		t.Fatalf("%s %q: %v\n%s", name, args, err, output)
	}
	return string(output)
}
