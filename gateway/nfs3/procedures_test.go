package nfs3

import (
	"bytes"
	"math"
	"os"
	"strings"
	"testing"

	"github.com/nearside/nearside/internal/fsys"
	wire "github.com/nearside/nearside/internal/nfs3wire"
)

func TestWritesCarryWCCAndTheVerifier(t *testing.T) {
	s := newSite(t)
	c := s.client()
	file := c.create(c.mount("/vms"), "f", 0o644)
	first := c.write(file, 0, []byte("hello"), wire.Unstable)
	second := c.write(file, 5, []byte(" there"), wire.DataSync)
	want(t, "size before", second.delta.Before.Size, 5)
	want(t, "mtime before", second.delta.Before.MTime, first.delta.After.MTime)
	want(t, "attributes after", second.delta.After, c.stat(file))
	want(t, "stability", second.stability, wire.FileSync)
	want(t, "verifier of WRITE", first.verifier, s.gateway.WriteVerifier())

	d := c.ok(wire.ProcCommit, file, uint64(0), 0)
	want(t, "size at COMMIT", wcc(d).After.Size, 11)
	want(t, "verifier of COMMIT", wire.DecodeVerifier(d), first.verifier)
	c.end(d)
	s.wantAtHome("f", []byte("hello there"))
}

func TestReadsAtTheEdges(t *testing.T) {
	s := newSite(t)
	content := strings.Repeat("0123456789", 150000)
	s.putAtHome("f", []byte(content))
	c := s.client()
	file, size := c.lookup(c.mount("/vms"), "f"), uint64(len(content))
	for _, read := range []struct {
		offset uint64
		count  uint32
		data   string
		eof    bool
	}{
		{0, 0, "", false},
		{1, 3, "123", false},
		{0, math.MaxUint32, content[:maxTransfer], false},
		{size - 3, 2, "78", false},
		{size - 3, 3, "789", true},
		{size - 3, 4096, "789", true},
		{size, 1, "", true},
		{math.MaxInt64, 4096, "", true},
		{math.MaxUint64, 4096, "", true},
	} {
		if data, eof := c.read(file, read.offset, read.count); data != read.data || eof != read.eof {
			t.Errorf("%d bytes at %d: got %d, eof %v", read.count, read.offset, len(data), eof)
		}
	}
}

func TestSizesThatOverflowAreTooBig(t *testing.T) {
	c := newSite(t).client()
	root := c.mount("/vms")
	file := c.create(root, "f", 0o644)
	for _, offset := range []uint64{fsys.MaxFileSize, math.MaxInt64, 1 << 63, math.MaxUint64} {
		c.expect(wire.StatusFBig, wire.ProcWrite, file, offset, 2, wire.FileSync, "xy")
		tooBig := fsys.Change{Fields: fsys.FieldSize, Size: int64(offset | 1)}
		c.expect(wire.StatusFBig, wire.ProcSetAttr, file, tooBig, false)
		c.expect(wire.StatusFBig, wire.ProcCreate, root, "g", wire.CreateGuarded, tooBig)
	}
	want(t, "size", c.stat(file).Size, 0)
}

func TestModesOfCreate(t *testing.T) {
	c := newSite(t).client()
	root := c.mount("/vms")
	file, _ := c.make(wire.ProcCreate, root, "f", wire.CreateExclusive, uint64(0xfedcba9876543210))
	again, _ := c.make(wire.ProcCreate, root, "f", wire.CreateExclusive, uint64(0xfedcba9876543210))
	want(t, "the handle from the same verifier", again, file)
	c.expect(wire.StatusExist, wire.ProcCreate, root, "f", wire.CreateExclusive, uint64(2))
	c.expect(wire.StatusExist, wire.ProcCreate, root, "f", wire.CreateGuarded, withMode(0o600))

	c.ok(wire.ProcSetAttr, file, withMode(0o640), false)
	c.write(file, 0, []byte("old"), wire.FileSync)
	again, attr := c.make(wire.ProcCreate, root, "f", wire.CreateUnchecked, fsys.Change{Fields: fsys.FieldSize})
	want(t, "the handle from UNCHECKED", again, file)
	want(t, "size", attr.Size, 0)
	want(t, "mode", attr.Mode, 0o640)
}

func TestSetAttrHonoursItsGuard(t *testing.T) {
	c := newSite(t).client()
	file := c.create(c.mount("/vms"), "f", 0o644)
	ctime := c.stat(file).CTime
	change := fsys.Change{Fields: fsys.FieldMode | fsys.FieldMTime, Mode: 0o600, MTime: 1234567890123456789}
	c.expect(wire.StatusNotSync, wire.ProcSetAttr, file, change, true, ctime-1)
	delta := wcc(c.ok(wire.ProcSetAttr, file, change, true, ctime))
	want(t, "ctime before", delta.Before.CTime, ctime)
	want(t, "mode", delta.After.Mode, change.Mode)
	want(t, "mtime", delta.After.MTime, change.MTime)
}

func TestLinksRenamesAndRemovals(t *testing.T) {
	s := newSite(t)
	c := s.client()
	root := c.mount("/vms")
	sub, _ := c.make(wire.ProcMkdir, root, "sub", withMode(0o755))
	file := c.create(root, "f", 0o644)
	c.write(file, 0, []byte("data"), wire.FileSync)

	d := c.ok(wire.ProcLink, file, sub, "second")
	want(t, "links", postOp(d).Links, 2)
	want(t, "the directory after LINK", wcc(d).After, c.stat(sub))
	c.end(d)

	const notUTF8 = "caf\xe9\n"
	d = c.ok(wire.ProcRename, sub, "second", root, notUTF8)
	want(t, "the source after RENAME", wcc(d).After, c.stat(sub))
	want(t, "the target after RENAME", wcc(d).After, c.stat(root))
	c.end(d)
	want(t, "the renamed file", c.lookup(root, notUTF8), file)
	want(t, "the parent", c.lookup(sub, ".."), root)
	want(t, "the root's parent", c.lookup(root, ".."), root)

	c.expect(wire.StatusNotDir, wire.ProcRmdir, root, "f")
	want(t, "the directory after REMOVE", wcc(c.ok(wire.ProcRemove, root, "f")).After, c.stat(root))
	c.ok(wire.ProcRmdir, root, "sub")
	c.expect(wire.StatusStale, wire.ProcGetAttr, sub)
	want(t, "the directory after a failed LOOKUP", postOp(c.expect(wire.StatusNoEnt, wire.ProcLookup, root, "f")), c.stat(root))
	s.wantAtHome(notUTF8, []byte("data"))
}

func TestSymlinksAndSpecialFiles(t *testing.T) {
	c := newSite(t).client().as(&fsys.Cred{})
	root := c.mount("/vms")
	target := strings.Repeat("t", fsys.MaxTargetLen)
	link, _ := c.make(wire.ProcSymlink, root, "link", fsys.Change{}, target)
	d := c.ok(wire.ProcReadLink, link)
	want(t, "kind", postOp(d).Kind, fsys.Symlink)
	want(t, "target", d.String(8192), target)
	c.end(d)
	c.expect(wire.StatusNameTooLong, wire.ProcSymlink, root, "long", fsys.Change{}, target+"t")

	_, attr := c.make(wire.ProcMknod, root, "fifo", int(fsys.FIFO), withMode(0o600))
	want(t, "kind", attr.Kind, fsys.FIFO)
	_, attr = c.make(wire.ProcMknod, root, "device", int(fsys.CharDevice), withMode(0o600), 1, 3)
	want(t, "device", attr.Device, fsys.Device{Major: 1, Minor: 3})
	c.expect(wire.StatusBadType, wire.ProcMknod, root, "plain", int(fsys.Regular))
}

func TestLongNamesAreRefusedNotCut(t *testing.T) {
	c := newSite(t).client()
	root, longest := c.mount("/vms"), strings.Repeat("n", fsys.MaxNameLen)
	c.create(root, longest, 0o644)
	for _, name := range []string{longest + "n", strings.Repeat(longest, 4000)} {
		c.expect(wire.StatusNameTooLong, wire.ProcLookup, root, name)
		c.expect(wire.StatusNameTooLong, wire.ProcRemove, root, name)
		c.expect(wire.StatusNameTooLong, wire.ProcMkdir, root, name, fsys.Change{})
	}
}

func TestAccessDependsOnTheKind(t *testing.T) {
	c := newSite(t).client().as(&fsys.Cred{UID: 1000, GID: 1000})
	root := c.mount("/vms")
	unsearchable, _ := c.make(wire.ProcMkdir, root, "d", withMode(0o600))
	const changeFile = wire.AccessModify | wire.AccessExtend
	for file, rights := range map[handle]wire.Access{
		root:                       wire.AccessRead | wire.AccessLookup | changeFile | wire.AccessDelete,
		unsearchable:               wire.AccessRead,
		c.create(root, "f", 0o600): wire.AccessRead | changeFile,
		c.create(root, "x", 0o100): wire.AccessExecute,
	} {
		for _, asked := range []wire.Access{0xff, wire.AccessRead} {
			d := c.ok(wire.ProcAccess, file, uint32(asked))
			mode := postOp(d).Mode
			if got := wire.Access(d.Uint32()); got != rights&asked {
				t.Errorf("mode %o, asking %#x: got %#x", mode, asked, got)
			}
			c.end(d)
		}
	}
}

func TestFileSystemInformation(t *testing.T) {
	c := newSite(t).client()
	root := c.mount("/vms")
	c.create(root, "f", 0o644)
	for procedure, results := range map[uint32][]byte{
		wire.ProcFSInfo:   encode(1<<20, 1<<20, 4096, 1<<20, 1<<20, 4096, 64<<10, uint64(1<<50), 0, 1, 0x1b),
		wire.ProcPathConf: encode(65000, 255, true, true, false, true),
	} {
		d := c.ok(procedure, root)
		want(t, "attributes", postOp(d), c.stat(root))
		if !bytes.Equal(d.Rest(), results) {
			t.Errorf("%s: got %x", procedures[procedure].name, d.Rest())
		}
	}
	d := c.ok(wire.ProcFSStat, root)
	postOp(d)
	if total, free := d.Uint64(), d.Uint64(); total == 0 || free > total || len(d.Rest()) != 36 {
		t.Errorf("FSSTAT: %d of %d bytes free, then %x", free, total, d.Rest())
	}
}

func TestIOErrorsAreLoggedSparingly(t *testing.T) {
	s := newSite(t)
	s.putAtHome("cold", []byte("data"))
	c := s.client()
	file := c.lookup(c.mount("/vms"), "cold")
	check(t, s.gateway.Exports()[0].Disconnect())
	for range 20 {
		d := c.expect(wire.StatusIO, wire.ProcRead, file, uint64(0), 4)
		postOp(d)
		c.end(d)
	}
	want(t, "log lines", s.log.count("procedure=READ export=/vms"), 1)
}

// ESXi is root, sizes a thin disk by SETATTR, writes 512 bytes at a time with
// FILE_SYNC, and locks with a file that it creates exclusively and rewrites.
func TestESXiPatterns(t *testing.T) {
	s := newSite(t)
	host, rival := s.client(), s.clientFrom("127.0.0.2")
	root := host.mount("/vms")
	disk := host.create(root, "disk-flat.vmdk", 0o600)
	const size = 80 << 30
	host.ok(wire.ProcSetAttr, disk, fsys.Change{Fields: fsys.FieldSize, Size: size}, false)
	id := host.stat(disk).ID

	lock, _ := host.make(wire.ProcCreate, root, ".lck-0200000000000000", wire.CreateExclusive, uint64(1))
	rival.expect(wire.StatusExist, wire.ProcCreate, root, ".lck-0200000000000000", wire.CreateExclusive, uint64(2))
	for _, beat := range []string{"a", "b"} {
		host.write(lock, 0, bytes.Repeat([]byte(beat), 84), wire.FileSync)
		want(t, "the lock as the rival sees it", rival.contents(lock), strings.Repeat(beat, 84))
	}

	sector := strings.Repeat("s", 512)
	want(t, "stability", host.write(disk, size-512, []byte(sector), wire.FileSync).stability, wire.FileSync)
	data, eof := host.read(disk, size-1024, 1024)
	want(t, "a read up to the end", data == string(make([]byte, 512))+sector && eof, true)
	data, eof = host.read(disk, size/2+512, maxTransfer)
	want(t, "a read in a hole", data == string(make([]byte, maxTransfer)) && !eof, true)

	s.flush()
	want(t, "the size at home", must(os.Stat(s.homePath("disk-flat.vmdk"))).Size(), size)
	want(t, "the file id after write-back", rival.stat(rival.lookup(root, "disk-flat.vmdk")).ID, id)
	check(t, s.gateway.Exports()[0].Disconnect())
	want(t, "the heartbeat with home away", host.stat(root).Kind, fsys.Directory)
	host.ok(wire.ProcFSStat, root)
	host.write(lock, 0, bytes.Repeat([]byte("c"), 84), wire.FileSync)
	host.ok(wire.ProcRemove, root, ".lck-0200000000000000")
}
