package hometest

import (
	"bytes"
	"fmt"

	"golang.org/x/sync/errgroup"

	"github.com/nearside/nearside/internal/fsys"
)

const someTime fsys.Time = 1_234_567_890_123_456_789

func (f *fixture) sameBytes(what string, got, want []byte) {
	f.Helper()
	if !bytes.Equal(got, want) {
		f.Errorf("%s: the %d bytes differ from the %d wanted", what, len(got), len(want))
	}
}

func checkReadAndWrite(f *fixture) {
	file := f.file(f.dir, "file", "")
	f.sameBytes("an empty file", f.read(file, 0, 10), nil)
	data := noise(1, 2<<20+12345)
	receipt := f.write(file, 0, data, false)
	verifier, err := f.home.Commit(f.Context(), f.Who, file.Handle)
	f.ok(err)
	equal(f, "verifier", verifier, receipt.Verifier)

	copy(data[777:], "patch")
	receipt = f.write(file, 777, []byte("patch"), true)
	equal(f, "stable", receipt.Stable, true)
	if receipt.MTime != 0 {
		equal(f, "mtime in the receipt", receipt.MTime, f.stat(file).MTime)
	}
	f.write(file, 5, nil, false)

	before := f.stat(file)
	end := len(data)
	for _, span := range [][2]int{{0, end}, {0, 4 << 20}, {1, 1 << 20}, {end - 3, 10}, {end, 10}, {end + 1<<20, 2 << 20}, {9, 0}} {
		start, size := span[0], span[1]
		f.sameBytes(fmt.Sprint("read ", span), f.read(file, int64(start), size), data[min(start, end):min(start+size, end)])
	}
	_, after, err := f.home.Read(f.Context(), f.Who, file.Handle, 0, make([]byte, 1))
	f.ok(err)
	before.ATime = after.Attr.ATime
	equal(f, "attributes after reads", after.Attr, before)

	_, _, err = f.home.Read(f.Context(), f.Who, file.Handle, -1, make([]byte, 1))
	f.refused("read at a negative offset", err, fsys.ErrInvalid)
	_, err = f.home.Write(f.Context(), f.Who, file.Handle, -1, []byte("x"), false)
	f.refused("write at a negative offset", err, fsys.ErrInvalid)
}

func checkHoles(f *fixture) {
	const far = 80 << 30
	file := f.file(f.dir, "thin", "0123456789")
	f.setAttr(file, fsys.Change{Fields: fsys.FieldSize, Size: 2})
	equal(f, "size", f.setAttr(file, fsys.Change{Fields: fsys.FieldSize, Size: far}).Size, far)
	f.sameBytes("cut and grown", f.read(file, 0, 5), []byte("01\x00\x00\x00"))
	f.write(file, far+2, []byte("end"), true)
	f.sameBytes("written past the end", f.read(file, far-1, 10), []byte("\x00\x00\x00end"))
	if used := f.stat(file).Used; used > 1<<20 && !f.GoNFS {
		f.Errorf("a thin file uses %d bytes", used)
	}
}

func checkParallelTransfers(f *fixture) {
	const pieces, size = 32, 300_001
	file, data := f.file(f.dir, "file", ""), noise(2, pieces*size)
	got := make([]byte, len(data))
	var group errgroup.Group
	for start := 0; start < len(data); start += size {
		group.Go(func() error {
			if _, err := f.home.Write(f.Context(), f.Who, file.Handle, int64(start), data[start:start+size], false); err != nil {
				return err
			}
			_, _, err := f.home.Read(f.Context(), f.Who, file.Handle, int64(start), got[start:start+size])
			return err
		})
	}
	f.ok(group.Wait())
	f.sameBytes("in pieces", got, data)
	f.sameBytes("whole", f.read(file, 0, len(data)), data)
}

func checkModes(f *fixture) {
	modes := []fsys.Mode{0o777, 0o700, 0o751}
	if !f.GoNFS {
		modes = append(modes, 0o4755, 0o2750, 0o1777, 0o700)
	}
	for _, kind := range []fsys.Kind{fsys.Regular, fsys.Directory} {
		file := f.create(f.dir, fmt.Sprint("kind", kind), fsys.Spec{Kind: kind})
		for _, mode := range modes {
			equal(f, fmt.Sprintf("mode %o of kind %d", mode, kind), f.setAttr(file, withMode(mode)).Mode, mode)
		}
	}
}

func checkForbiddingModes(f *fixture) {
	for _, mode := range []fsys.Mode{0o444, 0o200, 0} {
		file := f.create(f.dir, fmt.Sprintf("%o", mode), fsys.Spec{Kind: fsys.Regular, Attrs: withMode(mode)})
		f.write(file, 0, []byte("written"), false)
		_, err := f.home.Commit(f.Context(), f.Who, file.Handle)
		f.ok(err)
		before := f.setAttr(file, fsys.Change{Fields: fsys.FieldSize, Size: 4})
		equal(f, "mode", before.Mode, mode)
		equal(f, "contents", string(f.read(file, 0, 10)), "writ")
		equal(f, "ctime after a read", f.stat(file).CTime, before.CTime)
	}
}

func checkOwners(f *fixture) {
	type owner struct {
		uid fsys.UID
		gid fsys.GID
	}
	ownerOf := func(attr fsys.Attr) owner { return owner{attr.UID, attr.GID} }
	if !f.IgnoresCaller {
		equal(f, "owner of a new file", ownerOf(f.file(f.dir, "mine", "").Attr), owner{f.Who.UID, f.Who.GID})
	}
	if !f.Privileged {
		return
	}
	for _, spec := range f.everyKind() {
		file := f.create(f.dir, fmt.Sprint("kind", spec.Kind), spec)
		given := f.setAttr(file, fsys.Change{Fields: fsys.FieldUID | fsys.FieldGID, UID: 1001, GID: 1002})
		equal(f, fmt.Sprint("owner of kind ", spec.Kind), ownerOf(given), owner{1001, 1002})
	}
	if f.IgnoresCaller {
		return
	}
	program := f.setAttr(f.file(f.dir, "program", ""), fsys.Change{Fields: fsys.FieldMode | fsys.FieldUID, Mode: 0o6755, UID: 1001})
	equal(f, "mode set with the owner", program.Mode, 0o6755)
	shared := f.mkdir(f.dir, "shared")
	f.setAttr(shared, fsys.Change{Fields: fsys.FieldMode | fsys.FieldGID, Mode: 0o2777, GID: 77})
	open := f.create(f.dir, "open", fsys.Spec{Kind: fsys.Directory, Attrs: withMode(0o777)})
	f.Who = fsys.Cred{UID: 1003, GID: 1004}
	equal(f, "owner of another's file", ownerOf(f.file(open, "file", "").Attr), owner{1003, 1004})
	equal(f, "owner in a set-gid directory", ownerOf(f.file(shared, "file", "").Attr), owner{1003, 77})
}

func checkTimes(f *fixture) {
	file := f.file(f.dir, "file", "x")
	set := f.setAttr(file, fsys.Change{Fields: fsys.FieldATime | fsys.FieldMTime, ATime: someTime - 1e9, MTime: someTime})
	equal(f, "mtime", set.MTime, someTime)
	if !f.GoNFS {
		equal(f, "atime", set.ATime, someTime-1e9)
	}
	equal(f, "mtime after a change of mode", f.setAttr(file, withMode(0o600)).MTime, someTime)
	cut := f.setAttr(file, fsys.Change{Fields: fsys.FieldSize | fsys.FieldMTime, MTime: someTime + 1})
	equal(f, "mtime set with the size", cut.MTime, someTime+1)
	if now := f.setAttr(file, fsys.Change{Fields: fsys.FieldMTimeNow}).MTime; now < file.Attr.MTime {
		f.Errorf("home's clock went back from %d to %d", file.Attr.MTime, now)
	}
}
