package lab

import (
	"strconv"
	"sync/atomic"
	"syscall"
	"testing"
)

// KernelExport is the path that clients of the kernel's server mount.
const KernelExport = "/mnt"

var guestsStarted atomic.Int32

// nextGuestID returns the last byte of a new guest's address.
func nextGuestID() string { return strconv.Itoa(2 + int(guestsStarted.Add(1))%250) }

// Guest is a Linux kernel that runs one bash script as root, and stops at the
// first command that fails. It sees this machine's files, reaches servers at
// Host, and has an empty /mnt. Several can run at once.
type Guest struct {
	t       testing.TB
	process *process
}

// StartGuest boots a guest that ends with the test at the latest.
func StartGuest(t testing.TB, script string) *Guest {
	t.Helper()
	return startGuest(t, script)
}

// StartGuest boots a guest that is plugged into the subnet and reaches nothing
// else. A subnet takes one at a time.
func (s *Subnet) StartGuest(t testing.TB, script string) *Guest {
	t.Helper()
	return startGuest(t, script, "GUEST_BRIDGE="+s.bridge(), "GUEST_ADDRESS="+s.address(guestOnSubnet)+"/24")
}

func startGuest(t testing.TB, script string, env ...string) *Guest {
	t.Helper()
	Require(t, NeedGuest)
	const strict = `set -Eeuo pipefail; trap 'echo "failed with status $?: $BASH_COMMAND" >&2' ERR` + "\n"
	p, err := startScript("guest", append(env, "GUEST_ID="+nextGuestID(), "TMPDIR="+t.TempDir()), strict+script)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { p.signal(syscall.SIGKILL) })
	return &Guest{t, p}
}

// Ended is closed when the script has ended.
func (g *Guest) Ended() <-chan struct{} { return g.process.ended }

// Wait returns what the script printed, and fails the test if it failed.
func (g *Guest) Wait() string {
	g.t.Helper()
	<-g.process.ended
	if g.process.err != nil {
		g.t.Fatalf("the guest's script: %v\n%s", g.process.err, &g.process.output)
	}
	return g.process.output.String()
}

// RunGuest starts a guest and waits for it.
func RunGuest(t testing.TB, script string) string {
	t.Helper()
	return StartGuest(t, script).Wait()
}

// KernelServer is Linux's own NFS server, in a guest. Its portmapper answers.
type KernelServer struct{ Endpoint }

// NewKernelServer serves a copy of dir, on a 1 GiB disk, until the test ends.
// Its files can be seen only through NFS.
func NewKernelServer(t testing.TB, dir string) *KernelServer {
	t.Helper()
	Require(t, NeedKernelServer)
	id := nextGuestID()
	p, err := startScript("knfsd", []string{"GUEST_ID=" + id, "TMPDIR=" + t.TempDir()}, dir)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { p.signal(syscall.SIGKILL) })
	k := &KernelServer{Endpoint{Host: "127.2.0." + id, NFSPort: 2049, MountPort: 20048, Export: KernelExport}}
	if err := p.await(func() error { return ping(k.MountAddress(), mountProgram) }); err != nil { // it starts last
		t.Fatal(err)
	}
	return k
}
