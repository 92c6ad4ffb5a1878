package acceptance

import (
	"fmt"
	"os"
	"path/filepath"
	"syscall"
	"testing"

	"github.com/nearside/nearside/internal/lab"
)

const thinSize = 80 << 30

// extent is a run of one byte on a virtual disk.
type extent struct {
	offset, size int64
	fill         byte
}

// qemuURL names no port: QEMU takes none, and asks the portmapper.
func (s *site) qemuURL(name string) string { return "nfs://" + s.Host + s.Export + "/" + name }

// qemuIO writes or, checking their bytes, reads the extents of a disk.
func qemuIO(t *testing.T, format, disk, verb string, extents ...extent) {
	t.Helper()
	args := []string{"-f", format}
	if verb == "read" {
		args = append(args, "-r")
	}
	for _, e := range extents {
		args = append(args, "-c", fmt.Sprintf("%s -P %d %d %d", verb, e.fill, e.offset, e.size))
	}
	run(t, "", "qemu-io", append(args, disk)...)
}

func TestQEMUUsesAQcow2Disk(t *testing.T) {
	lab.Require(t, lab.NeedQEMU)
	t.Parallel()
	home := lab.NewGanesha(t, lab.GaneshaOptions{})
	s := newSite(t, home.Endpoint, usual)
	disk, atHome := s.qemuURL("vm.qcow2"), filepath.Join(home.Dir, "vm.qcow2")
	first := []extent{{0, 4 << 20, 1}, {1<<30 + 512, 512, 2}, {7 << 30, 3<<20 + 1536, 3}}
	later := []extent{{1 << 20, 4096, 4}, {5 << 30, 1 << 20, 5}}
	final := append([]extent{{0, 1 << 20, 1}, {1<<20 + 4096, 1 << 20, 1}, {2 << 30, 1 << 20, 0}, first[1], first[2]}, later...)

	run(t, "", "qemu-img", "create", "-f", "qcow2", disk, "8G")
	qemuIO(t, "qcow2", disk, "write", first...)
	qemuIO(t, "qcow2", disk, "read", first...)
	s.flush()
	run(t, "", "qemu-img", "check", atHome)

	run(t, "", "qemu-img", "snapshot", "-c", "first", disk)
	qemuIO(t, "qcow2", disk, "write", later...)
	s.crash()
	qemuIO(t, "qcow2", disk, "read", final...)
	run(t, "", "qemu-img", "check", disk)
	edge := s.flushAndView()
	requireSame(t, "home against the edge", localTree(t, home.Dir), edge)
	run(t, "", "qemu-img", "check", atHome)
	qemuIO(t, "qcow2", atHome, "read", final...)

	// Another edge, with nothing cached, finds the same disk.
	run(t, "", "qemu-img", "compare", newSite(t, home.Endpoint, usual).qemuURL("vm.qcow2"), atHome)
}

var thinExtents = []extent{{0, 512, 1}, {40<<30 + 1024, 512, 2}, {thinSize - 512, 512, 3}}

var thinHole = extent{20 << 30, 4096, 0}

func TestReadingAThinDiskFetchesLittle(t *testing.T) {
	lab.Require(t, lab.NeedQEMU)
	t.Parallel()
	home := lab.NewGanesha(t, lab.GaneshaOptions{})
	run(t, home.Dir, "truncate", "--size", fmt.Sprint(thinSize), "thin.img")
	qemuIO(t, "raw", filepath.Join(home.Dir, "thin.img"), "write", thinExtents...)
	s := newSite(t, home.Endpoint, usual)

	qemuIO(t, "raw", s.qemuURL("thin.img"), "read", append(thinExtents, thinHole)...)
	// Any read-ahead has until the count stands still.
	var fetched int64
	stillFor := 0
	await(t, "the link to fall idle", func() bool {
		_, now := s.link.Bytes()
		if stillFor++; now-fetched > 1024 { // more than a ping
			stillFor = 0
		}
		fetched = now
		return stillFor == 20 || fetched >= 8<<20
	})
	if t.Logf("fetched %d bytes", fetched); fetched == 0 || fetched >= 8<<20 {
		t.Error("want some, but under 8 MiB")
	}
}

func TestAThinDiskStaysThin(t *testing.T) {
	lab.Require(t, lab.NeedQEMU)
	t.Parallel()
	home := lab.NewGanesha(t, lab.GaneshaOptions{})
	s := newSite(t, home.Endpoint, usual)
	disk, atHome := s.qemuURL("thin.img"), filepath.Join(home.Dir, "thin.img")

	run(t, "", "qemu-img", "create", "-f", "raw", disk, fmt.Sprint(thinSize))
	qemuIO(t, "raw", disk, "write", thinExtents...)
	qemuIO(t, "raw", disk, "read", thinHole)
	s.flush()

	qemuIO(t, "raw", atHome, "read", append(thinExtents, thinHole)...)
	info, err := os.Stat(atHome)
	check(t, err)
	if used := info.Sys().(*syscall.Stat_t).Blocks * 512; info.Size() != thinSize || used > 256<<10 {
		t.Errorf("at home the disk has size %d and takes %d bytes", info.Size(), used)
	}
	if sent, fetched := s.link.Bytes(); sent+fetched > 256<<10 {
		t.Errorf("the link carried %d bytes to home and %d back", sent, fetched)
	}
}
