package nfs3

import (
	"fmt"
	"net/netip"
	"os"
	"strings"
	"testing"

	"github.com/nearside/nearside/gateway"
	wire "github.com/nearside/nearside/internal/nfs3wire"
	"github.com/nearside/nearside/internal/xdr"
)

func (c *rawClient) mounts() (mounts []string) {
	d := xdr.NewDecoder(c.callMount(wire.MountProcDump)[4:])
	for d.Bool() {
		mounts = append(mounts, d.String(wire.MaxMountNameLen)+":"+d.String(wire.MaxMountPathLen))
	}
	c.end(d)
	return mounts
}

func TestMountPaths(t *testing.T) {
	s := newSite(t)
	s.putAtHome("a/b/file", nil)
	check(t, os.Symlink("/", s.homePath("link")))
	check(t, os.Chmod(s.homePath("a"), 0o700))
	c := s.client()
	root := c.mount("/vms")
	inner := c.lookup(c.lookup(root, "a"), "b")
	for path, dir := range map[string]handle{"/vms/": root, "vms": root, "//vms/.": root, "/vms/a/b": inner, "/vms//a/b///": inner} {
		want(t, path, c.mount(path), dir)
	}
	for path, status := range map[string]wire.Status{
		"": wire.StatusNoEnt, "/": wire.StatusNoEnt, "/vmsa": wire.StatusNoEnt, "/vms/..": wire.StatusNoEnt,
		"/vms/absent": wire.StatusNoEnt, "/vms/a/b/file": wire.StatusNotDir, "/vms/link": wire.StatusNotDir,
		"/vms/" + strings.Repeat("n", 256): wire.StatusNameTooLong,
	} {
		c.end(c.results(status, c.callMount(wire.MountProcMount, path)))
	}
	c.results(wire.StatusAccess, c.as(nil).callMount(wire.MountProcMount, "/vms/a/b"))
	want(t, "a path over the limit", string(c.callMount(wire.MountProcMount, strings.Repeat("/", 1025))), string(encode(4)))
}

func TestAnExportAtTheTop(t *testing.T) {
	c := newSite(t, gateway.ExportOptions{Path: "/"}).client()
	sub, _ := c.make(wire.ProcMkdir, c.mount("/"), "sub", withMode(0o755))
	want(t, "/sub", c.mount("/sub"), sub)
}

func TestDumpFollowsMountsAndUnmounts(t *testing.T) {
	s := newSite(t, gateway.ExportOptions{Path: "/a"}, gateway.ExportOptions{Path: "/b"})
	one, two := s.client(), s.clientFrom("127.0.0.2")
	for _, path := range []string{"/a", "/a/", "/b"} {
		one.mount(path)
		two.mount(path)
	}
	one.callMount(wire.MountProcUnmount, "/a/")
	want(t, "after UMNT", fmt.Sprint(one.mounts()), "[127.0.0.1:/b 127.0.0.2:/a 127.0.0.2:/b]")
	two.callMount(wire.MountProcUnmountAll)
	want(t, "after UMNTALL", fmt.Sprint(one.mounts()), "[127.0.0.1:/b]")
}

func TestAFullMountTableRefusesNoMount(t *testing.T) {
	s := newSite(t)
	for i := range 10000 {
		s.server.mounts.add(mountEntry{netip.IPv6Loopback(), fmt.Sprintf("/vms/%010d", i)})
	}
	c := s.client()
	c.mount("/vms")
	want(t, "mounts listed", len(c.mounts()), maxMountTableBytes/32)
}

func TestVersion1ListsExportsButMountsNothing(t *testing.T) {
	c := newSite(t).client()
	got := c.exchange(c.message(wire.MountProgram, 1, wire.MountProcExport, nil))
	want(t, "EXPORT", string(got), string(encode(0, true, "/vms", true, "127.0.0.0/8", false, false)))
	got = c.exchange(c.message(wire.MountProgram, 1, wire.MountProcMount, encode("/vms")))
	want(t, "MNT", string(got), string(encode(3)))
}
