package acceptance

import (
	"bytes"
	"fmt"
	"maps"
	"path"
	"slices"
	"strings"

	"github.com/willscott/go-nfs-client/nfs"

	"github.com/nearside/nearside/internal/fsys"
	"github.com/nearside/nearside/internal/nfs3wire"
)

// operate makes one random operation and checks its outcome.
func (r *trial) operate() {
	operations := []struct {
		weight int
		do     func()
	}{
		{8, func() { r.make(nfs.NF3Reg) }},
		{4, func() { r.make(nfs.NF3Dir) }},
		{2, func() { r.make(nfs.NF3Lnk) }},
		{3, r.link},
		{12, r.rename},
		{9, r.remove},
		{4, r.chmod},
		{6, r.truncate},
		{12, func() { f := r.someFile(); r.writeStably(f, r.someOffset(f.node()), r.someSize(maxTransfer)) }},
		{8, func() { r.writeUnstably(r.someFile(), func() {}) }},
		{16, r.read},
		{6, r.stat},
		{4, func() { r.list(r.someDir()) }},
	}
	total := 0
	for _, o := range operations {
		total += o.weight
	}
	draw := r.rng.IntN(total)
	for _, o := range operations {
		if draw -= o.weight; draw < 0 {
			o.do()
			return
		}
	}
}

// expect requires one of the statuses, and reports whether the call succeeded.
func (r *trial) expect(err error, statuses ...nfs3wire.Status) bool {
	r.t.Helper()
	for _, status := range statuses {
		if hasStatus(err, status) || status == nfs3wire.OK && err == nil {
			return err == nil
		}
	}
	r.t.Fatalf("%s: got %v, want %v", r.history[len(r.history)-1], err, statuses)
	return false
}

// fetch makes a call that may need home, and so may fail while the link is down.
func (r *trial) fetch(call func() error) bool {
	r.t.Helper()
	if err := r.patiently(nfs3wire.StatusIO, call); !r.linkDown || !hasStatus(err, nfs3wire.StatusIO) {
		return r.expect(err, nfs3wire.OK)
	}
	return false
}

// change makes a call that must not need home. The exception is to find whether
// a name is free or a directory empty, when home seems to be there to ask.
func (r *trial) change(call func() error, statuses ...nfs3wire.Status) bool {
	r.t.Helper()
	return r.expect(r.patiently(nfs3wire.StatusIO, call), statuses...)
}

// usable reports whether a client could get at p's file now.
func (r *trial) usable(p place) bool {
	return p.dir.handle != nil && (p.dir.seen[p.name] || !r.linkDown)
}

// open looks up p's file, if there is one, and checks that its handle has lasted.
func (r *trial) open(p place) place {
	n := p.node()
	if n == nil {
		return p
	}
	r.note("look up %q", p.path)
	var found handle
	lookup := func() (err error) { found, err = r.client.lookup(p.dir.handle, p.name); return err }
	if p.dir.seen[p.name] {
		r.expect(lookup(), nfs3wire.OK)
	} else { // without home, a name that was never seen counts as free
		r.expect(r.patiently(nfs3wire.StatusNoEnt, lookup), nfs3wire.OK)
	}
	if n.handle != nil && !bytes.Equal(n.handle, found) {
		r.t.Fatalf("the handle of %q was %x and is now %x", p.path, n.handle, found)
	}
	n.handle, p.dir.seen[p.name] = found, true
	return p
}

// some opens a random file of one of the kinds, making one if it must.
func (r *trial) some(kinds ...uint32) place {
	for {
		found := slices.DeleteFunc(r.places(), func(p place) bool { return !r.usable(p) || !slices.Contains(kinds, p.node().kind) })
		if len(found) > 0 {
			return r.open(pick(r.rng, found))
		}
		r.make(kinds[0])
	}
}

func (r *trial) someFile() place { return r.some(nfs.NF3Reg) }

func (r *trial) anything() place { return r.some(nfs.NF3Reg, nfs.NF3Dir, nfs.NF3Lnk) }

func (r *trial) someDir() (*node, string) {
	if r.rng.IntN(4) == 0 {
		return r.root, "."
	}
	p := r.some(nfs.NF3Dir)
	return p.node(), p.path
}

// someName returns a place that is vacant, or that the client knows to be taken.
func (r *trial) someName() place {
	for {
		dir, dirPath := r.someDir()
		name := pick(r.rng, names)
		if p := (place{dir, name, path.Join(dirPath, name)}); p.node() == nil || r.usable(p) {
			return r.open(p)
		}
	}
}

// someSize is as likely to be small as large.
func (r *trial) someSize(limit int) int { return 1 + r.rng.IntN(max(1, limit>>r.rng.IntN(12))) }

// someOffset favours the edges of blocks and of the file.
func (r *trial) someOffset(n *node) int {
	offset := r.rng.IntN(len(n.data) + 1)
	switch r.rng.IntN(6) {
	case 0:
		offset = len(n.data)
	case 1:
		offset = len(n.data) + r.someSize(maxFileSize/2)
	case 2:
		offset = max(0, offset&^(4096<<r.rng.IntN(9)-1)-r.rng.IntN(2))
	}
	return min(offset, maxFileSize)
}

func vacancy(p place) nfs3wire.Status {
	if p.node() != nil {
		return nfs3wire.StatusExist
	}
	return nfs3wire.OK
}

var (
	fileModes = []uint32{0o644, 0o600, 0o444, 0o755, 0}
	dirModes  = []uint32{0o755, 0o700, 0o555, 0o1777}
)

func (r *trial) someMode(kind uint32) uint32 {
	if kind == nfs.NF3Dir {
		return pick(r.rng, dirModes)
	}
	return pick(r.rng, fileModes)
}

func (r *trial) make(kind uint32) {
	p, n := r.someName(), r.newNode(kind, r.someMode(kind), nil)
	n.listed = true
	if kind == nfs.NF3Lnk {
		n.mode, n.data = 0o777, fmt.Appendf(nil, "../%s/%d", pick(r.rng, names), n.number)
	}
	r.note("make %q, kind %d, mode %o", p.path, kind, n.mode)
	r.client.who.GID = fsys.GID(n.number)
	made := r.change(func() (err error) {
		switch kind {
		case nfs.NF3Reg:
			n.handle, err = r.client.create(p.dir.handle, p.name, n.mode)
		case nfs.NF3Dir:
			n.handle, err = r.client.mkdir(p.dir.handle, p.name, n.mode)
		default:
			n.handle, err = r.client.symlink(p.dir.handle, p.name, string(n.data))
		}
		return err
	}, vacancy(p))
	if made {
		p.set(n)
		p.dir.seen[p.name] = true
	}
}

func (r *trial) link() {
	from, to := r.someFile(), r.someName()
	r.note("link %q as %q", from.path, to.path)
	if r.change(func() error { return r.client.link(from.node().handle, to.dir.handle, to.name) }, vacancy(to)) {
		to.set(from.node())
		to.dir.seen[to.name] = true
	}
}

// unknowable reports whether only home, which is away, could say if n is empty.
func (r *trial) unknowable(n *node) bool { return n != nil && n.isDir() && !n.listed && r.linkDown }

func (r *trial) remove() {
	p := r.anything()
	n, remove, want := p.node(), r.client.remove, nfs3wire.OK
	if r.unknowable(n) {
		return
	}
	if n.isDir() {
		remove = r.client.rmdir
	}
	if len(n.children) > 0 {
		want = nfs3wire.StatusNotEmpty
	}
	r.note("remove %q", p.path)
	if r.change(func() error { return remove(p.dir.handle, p.name) }, want) {
		p.set(nil)
		r.change(func() error { _, err := r.client.lookup(p.dir.handle, p.name); return err }, nfs3wire.StatusNoEnt)
	}
}

func (r *trial) rename() {
	from, to := r.anything(), r.someName()
	if r.rng.IntN(4) == 0 {
		to = r.some(from.node().kind)
	}
	moved, target := from.node(), to.node()
	if r.unknowable(target) {
		return
	}
	// Where several things are wrong, a server may name any of them.
	var want []nfs3wire.Status
	if moved.contains(to.dir) {
		want = append(want, nfs3wire.StatusInval)
	}
	if target != nil && target != moved {
		if len(target.children) > 0 {
			want = append(want, nfs3wire.StatusNotEmpty, nfs3wire.StatusExist)
		}
		if target.isDir() != moved.isDir() {
			want = append(want, nfs3wire.StatusIsDir, nfs3wire.StatusNotDir, nfs3wire.StatusExist)
		}
	}
	if want == nil {
		want = append(want, nfs3wire.OK)
	}
	r.note("rename %q to %q", from.path, to.path)
	if r.change(func() error { return r.client.rename(from.dir.handle, from.name, to.dir.handle, to.name) }, want...) && target != moved {
		from.set(nil)
		to.set(moved)
		to.dir.seen[to.name] = true
	}
}

func (r *trial) chmod() {
	p := r.some(nfs.NF3Reg, nfs.NF3Dir)
	n := p.node()
	n.mode = r.someMode(n.kind)
	r.note("chmod %o %q", n.mode, p.path)
	r.expect(r.client.setAttr(n.handle, withMode(n.mode)), nfs3wire.OK)
}

func (r *trial) truncate() {
	p := r.someFile()
	size := r.someOffset(p.node())
	r.note("truncate %q to %d", p.path, size)
	r.expect(r.client.setAttr(p.node().handle, withSize(int64(size))), nfs3wire.OK)
	p.node().truncate(size)
}

// write needs no home: one outage's writes are far too few to fill the cache.
func (r *trial) write(p place, offset int, data []byte, how nfs3wire.Stability) uint64 {
	r.note("write %d bytes at %d of %q, stability %d", len(data), offset, p.path, how)
	verifier, err := r.client.write(p.node().handle, int64(offset), data, how)
	r.expect(err, nfs3wire.OK)
	p.node().write(offset, data)
	return verifier
}

func (r *trial) writeStably(p place, offset, size int) {
	r.write(p, offset, noise(r.rng.Uint64(), size), nfs3wire.FileSync)
}

// writeUnstably writes a few ranges and commits them. Like a real client, it
// sends them again only if the verifier has changed.
func (r *trial) writeUnstably(p place, beforeCommit func()) {
	offsets, blocks := make([]int, 1+r.rng.IntN(4)), [][]byte{}
	for i := range offsets {
		offsets[i], blocks = r.someOffset(p.node()), append(blocks, noise(r.rng.Uint64(), r.someSize(maxTransfer)))
	}
	for range 2 {
		verifiers := map[uint64]bool{}
		for i, offset := range offsets {
			verifiers[r.write(p, offset, blocks[i], nfs3wire.Unstable)] = true
		}
		beforeCommit()
		beforeCommit = func() {}
		r.note("commit %q", p.path)
		verifier, err := r.client.commit(p.node().handle)
		r.expect(err, nfs3wire.OK)
		if len(verifiers) == 1 && verifiers[verifier] {
			return
		}
	}
	r.t.Fatal("the write verifier changed without a restart")
}

func (r *trial) read() {
	p := r.someFile()
	n := p.node()
	offset, size := r.someOffset(n), r.someSize(maxFileSize)
	if r.rng.IntN(3) == 0 {
		offset, size = 0, len(n.data)+1
	}
	r.note("read %d bytes at %d of %q", size, offset, p.path)
	var got []byte
	if !r.fetch(func() (err error) { got, err = r.client.read(n.handle, offset, size); return err }) {
		return
	}
	want := n.data[min(offset, len(n.data)):min(offset+size, len(n.data))]
	if !bytes.Equal(got, want) {
		same := 0
		for same < min(len(got), len(want)) && got[same] == want[same] {
			same++
		}
		r.t.Fatalf("%q: read %d bytes, want %d; from offset %d got %.8x, want %.8x",
			p.path, len(got), len(want), offset+same, got[same:], want[same:])
	}
}

func (r *trial) stat() {
	p := r.anything()
	n := p.node()
	r.note("stat %q", p.path)
	attr, err := r.client.getAttr(n.handle)
	r.expect(err, nfs3wire.OK)
	r.checkAttr(p.path, n, attr)
	var target string
	if n.kind == nfs.NF3Lnk && r.fetch(func() (err error) { target, err = r.client.readLink(n.handle); return err }) && target != string(n.data) {
		r.t.Fatalf("%q points to %q, want %q", p.path, target, n.data)
	}
}

func (r *trial) checkAttr(name string, n *node, attr nfs.Fattr) {
	if n.fileID == 0 {
		n.fileID = attr.Fileid
	}
	got, want := factsOf(attr), n.facts()
	got.MTime, want.inode = 0, n.fileID
	if got != want || !n.isDir() && attr.Size() != int64(len(n.data)) {
		r.t.Fatalf("%q\n   got: file %d, size %d, %v\n  want: file %d, size %d, %v", name, got.inode, attr.Size(), got, want.inode, len(n.data), want)
	}
}

func (r *trial) list(dir *node, dirPath string) {
	if r.unknowable(dir) {
		return
	}
	r.note("list %q", dirPath)
	var entries []nfs.EntryPlus
	r.change(func() (err error) { entries, err = r.client.list(dir.handle); return err }, nfs3wire.OK)
	slices.SortFunc(entries, func(a, b nfs.EntryPlus) int { return strings.Compare(a.FileName, b.FileName) })
	var got []string
	for _, entry := range entries {
		got = append(got, entry.FileName)
	}
	if want := slices.Sorted(maps.Keys(dir.children)); !slices.Equal(got, want) {
		r.t.Fatalf("%q holds %q, want %q", dirPath, got, want)
	}
	for _, entry := range entries {
		if dir.seen[entry.FileName] = true; entry.Attr.IsSet {
			r.checkAttr(path.Join(dirPath, entry.FileName), dir.children[entry.FileName], entry.Attr.Attr)
		}
	}
	dir.listed = true
}
