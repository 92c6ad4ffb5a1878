package nfs3

import (
	"bytes"
	"errors"
	"io"
	"math/rand/v2"
	"net/netip"
	"os"
	"strings"
	"testing"

	"github.com/nearside/nearside/gateway"
	"github.com/nearside/nearside/internal/fsys"
	wire "github.com/nearside/nearside/internal/nfs3wire"
)

// sample is a valid call, and how many words follow the status when RFC 1813's
// failure for it carries no attributes.
type sample struct {
	procedure    uint32
	args         []any
	failureWords int
}

func samples(dir, file handle) []sample {
	zero, attrs := uint64(0), withMode(0o755)
	return []sample{
		{wire.ProcGetAttr, []any{file}, 0},
		{wire.ProcSetAttr, []any{file, attrs, true, fsys.Time(1)}, 2},
		{wire.ProcLookup, []any{dir, "f"}, 1},
		{wire.ProcAccess, []any{file, 1}, 1},
		{wire.ProcReadLink, []any{file}, 1},
		{wire.ProcRead, []any{file, zero, 1}, 1},
		{wire.ProcWrite, []any{file, zero, 1, wire.FileSync, "x"}, 2},
		{wire.ProcCreate, []any{dir, "new", wire.CreateGuarded, attrs}, 2},
		{wire.ProcMkdir, []any{dir, "new", attrs}, 2},
		{wire.ProcSymlink, []any{dir, "new", attrs, "target"}, 2},
		{wire.ProcMknod, []any{dir, "new", int(fsys.FIFO), attrs}, 2},
		{wire.ProcRemove, []any{dir, "f"}, 2},
		{wire.ProcRmdir, []any{dir, "f"}, 2},
		{wire.ProcRename, []any{dir, "f", dir, "new"}, 4},
		{wire.ProcLink, []any{file, dir, "new"}, 3},
		{wire.ProcReadDir, []any{dir, zero, zero, 4096}, 1},
		{wire.ProcReadDirPlus, []any{dir, zero, zero, 4096, 4096}, 1},
		{wire.ProcFSStat, []any{dir}, 1},
		{wire.ProcFSInfo, []any{dir}, 1},
		{wire.ProcPathConf, []any{dir}, 1},
		{wire.ProcCommit, []any{file, zero, 0}, 2},
	}
}

func (c *rawClient) expectAllRefused(status wire.Status, dir, file handle) {
	c.t.Helper()
	for _, call := range samples(dir, file) {
		if rest := c.expect(status, call.procedure, call.args...).Rest(); !bytes.Equal(rest, make([]byte, 4*call.failureWords)) {
			c.t.Errorf("%s: the failure carries %x", procedures[call.procedure].name, rest)
		}
	}
}

func TestAHandleIsNoUseToAClientThatIsNotAdmitted(t *testing.T) {
	s := newSite(t, gateway.ExportOptions{Path: "/vms", Clients: []netip.Prefix{netip.MustParsePrefix("127.0.0.1/32")}})
	insider, outsider := s.client(), s.clientFrom("127.0.0.2")
	root := insider.mount("/vms")
	file := insider.create(root, "f", 0o666)
	outsider.results(wire.StatusAccess, outsider.callMount(wire.MountProcMount, "/vms"))
	outsider.expectAllRefused(wire.StatusAccess, root, file)
	want(t, "mounts shown to the outsider", len(outsider.mounts()), 0)
	want(t, "contents", insider.contents(insider.lookup(root, "f")), "")
}

func TestRootAndAnonymousCallersAreNobody(t *testing.T) {
	user := newSite(t, gateway.ExportOptions{Path: "/vms", RootSquash: true}).client().as(&fsys.Cred{UID: 1000, GID: 1000})
	root := user.mount("/vms")
	private := user.create(root, "private", 0o600)
	for name, c := range map[string]*rawClient{"root": user.as(&fsys.Cred{}), "anonymous": user.as(nil)} {
		c.expect(wire.StatusAccess, wire.ProcRead, private, uint64(0), 1)
		c.expect(wire.StatusAccess, wire.ProcWrite, private, uint64(0), 1, wire.FileSync, "x")
		c.expect(wire.StatusPerm, wire.ProcSetAttr, private, withMode(0o666), false)
		want(t, name+"'s file's owner", c.stat(c.create(root, name, 0o600)).UID, fsys.NobodyUID)
	}
}

func TestExportsAreSeparateFileSystems(t *testing.T) {
	s := newSite(t, gateway.ExportOptions{Path: "/vms"}, gateway.ExportOptions{Path: "/vms2", ReadOnly: true})
	c := s.client()
	first, second := c.mount("/vms"), c.mount("/vms2")
	file := c.create(first, "f", 0o644)
	c.expect(wire.StatusNoEnt, wire.ProcLookup, second, "f")
	c.expect(wire.StatusROFS, wire.ProcMkdir, second, "d", fsys.Change{})
	c.expect(wire.StatusXDev, wire.ProcRename, first, "f", second, "f")
	c.expect(wire.StatusXDev, wire.ProcLink, file, second, "f")
	_, firstID := wire.DecodeAttr(c.ok(wire.ProcGetAttr, first))
	_, secondID := wire.DecodeAttr(c.ok(wire.ProcGetAttr, second))
	want(t, "the fsids differ", firstID != secondID, true)
}

func TestBadHandles(t *testing.T) {
	c := newSite(t).client()
	root := c.mount("/vms")
	for _, bad := range []handle{"", root[:len(root)-1], handle(strings.Repeat("x", 64))} {
		c.expectAllRefused(wire.StatusBadHandle, bad, bad)
		c.expect(wire.StatusBadHandle, wire.ProcRename, root, "a", bad, "b")
	}
}

func TestMalformedArgumentsAreGarbageAndChangeNothing(t *testing.T) {
	c := newSite(t).client()
	root := c.mount("/vms")
	file := c.create(root, "f", 0o644)
	rootBefore, fileBefore := c.stat(root), c.stat(file)
	wantGarbage := func(procedure uint32, args []byte) {
		if got := c.exchange(c.message(wire.Program, wire.Version, procedure, args)); !bytes.Equal(got, encode(4)) {
			t.Errorf("%s with %d bytes: got %x", procedures[procedure].name, len(args), got)
		}
	}
	for _, call := range samples(root, file) {
		args := encode(call.args...)
		for cut := range len(args) {
			wantGarbage(call.procedure, args[:cut])
		}
	}
	wantGarbage(wire.ProcGetAttr, encode(strings.Repeat("x", 65)))
	wantGarbage(wire.ProcWrite, encode(file, uint64(0), 2, wire.FileSync, "x"))
	wantGarbage(wire.ProcWrite, encode(file, uint64(0), 1, 3, "x"))
	wantGarbage(wire.ProcWrite, encode(file, uint64(0), maxTransfer+1, 0, make([]byte, maxTransfer+1)))
	wantGarbage(wire.ProcCreate, encode(root, "new", 3))
	wantGarbage(wire.ProcMknod, encode(root, "new", 8))
	want(t, "procedure 22", string(c.exchange(c.nfsMessage(22))), string(encode(3)))
	want(t, "NFS version 4", string(c.exchange(c.message(wire.Program, 4, 0, nil))), string(encode(2, 3, 3)))
	want(t, "the root", c.stat(root), rootBefore)
	want(t, "the file", c.stat(file), fileBefore)
}

func TestDamagedCallsAreAnswered(t *testing.T) {
	c := newSite(t).client()
	root := c.mount("/vms")
	calls := samples(root, c.create(root, "f", 0o644))
	random := rand.New(rand.NewPCG(1, 2))
	for range 1000 {
		call := calls[random.IntN(len(calls))]
		args := encode(call.args...)
		for range 1 + random.IntN(2) {
			args[random.IntN(len(args))] = []byte{0, 1, 2, '/', 0x7f, 0x80, 0xff}[random.IntN(7)]
		}
		reply := c.exchange(c.message(wire.Program, wire.Version, call.procedure, args))
		if !bytes.Equal(reply, encode(4)) && (!bytes.HasPrefix(reply, encode(0)) || bytes.HasPrefix(reply, encode(0, uint32(wire.StatusIO)))) {
			t.Fatalf("%s %x: got %x", procedures[call.procedure].name, args, reply)
		}
	}
}

func TestBadRecordsDoNotDisturbAnotherClient(t *testing.T) {
	s := newSite(t)
	good := s.client()
	file := good.create(good.mount("/vms"), "f", 0o644)
	data := bytes.Repeat([]byte("d"), maxTransfer)
	good.write(file, 0, data, wire.Unstable)

	stalled, deaf := s.client(), s.client()
	must(stalled.conn.Write(append(encode(uint32(1<<31|maxTransfer)), make([]byte, 50000)...)))
	for range 100 {
		deaf.send(deaf.nfsMessage(wire.ProcRead, file, uint64(0), maxTransfer))
	}
	for _, record := range [][]byte{encode(uint32(0xffffffff)), encode(uint32(1<<31 | 2<<20)), encode(uint32(1<<31|4), 0)} {
		bad := s.client()
		bad.exchange(bad.nfsMessage(wire.ProcNull))
		must(bad.conn.Write(record))
		if reply, err := io.ReadAll(bad.conn); len(reply) > 0 || errors.Is(err, os.ErrDeadlineExceeded) {
			t.Errorf("record %x: got %x, error %v", record, reply, err)
		}
		good.write(file, 0, data, wire.Unstable)
		want(t, "the file is whole", good.contents(file) == string(data), true)
	}
	deaf.conn.Close()
}
