// Package hometest checks that an implementation keeps the promises of
// remote.Home. It looks at a home only through that interface.
package hometest

import (
	"errors"
	"math/rand/v2"
	"path"
	"testing"

	"github.com/nearside/nearside/internal/fsys"
	"github.com/nearside/nearside/remote"
)

// Subject is a home under test, and what its server cannot do.
type Subject struct {
	// Open returns a new client of the same home each time. The top directory
	// must let Who make directories.
	Open func() remote.Home
	// Who makes every call.
	Who fsys.Cred

	// Privileged says that Who may give files away and make devices.
	Privileged bool
	// IgnoresCaller says that new files do not belong to Who by themselves.
	IgnoresCaller bool
	// FixedSymlinkTimes says that the server ignores times set on a symlink.
	FixedSymlinkTimes bool
	// GoNFS says that the server has go-nfs's gaps: no hard links, character
	// devices, set-id bits or separate atime, and no check of a removal's kind.
	GoNFS bool
}

var checks = []struct {
	name string
	run  func(*fixture)
}{
	{"Root", checkRoot},
	{"EveryKind", checkEveryKind},
	{"TakenNames", checkTakenNames},
	{"OddNames", checkOddNames},
	{"BadNames", checkBadNames},
	{"Listing", checkListing},
	{"Rename", checkRename},
	{"Remove", checkRemove},
	{"HardLinks", checkHardLinks},
	{"SymlinksAreNotFollowed", checkSymlinksAreNotFollowed},
	{"StaleHandles", checkStaleHandles},
	{"MovedDirectory", checkMovedDirectory},
	{"HandlesOutliveTheClient", checkHandlesOutliveTheClient},
	{"ReadAndWrite", checkReadAndWrite},
	{"Holes", checkHoles},
	{"ParallelTransfers", checkParallelTransfers},
	{"Modes", checkModes},
	{"ForbiddingModes", checkForbiddingModes},
	{"Owners", checkOwners},
	{"Times", checkTimes},
	{"EndedContext", checkEndedContext},
	{"Permits", checkPermits},
}

// Run runs each check in a directory of its own.
func Run(t *testing.T, subject Subject) {
	for _, check := range checks {
		t.Run(check.name, func(t *testing.T) {
			f := &fixture{T: t, Subject: subject}
			f.home = f.open()
			root, err := f.home.Root(t.Context())
			f.ok(err)
			f.dir = f.mkdir(root, path.Base(t.Name()))
			check.run(f)
		})
	}
}

// fixture's methods end the test when a call fails.
type fixture struct {
	*testing.T
	Subject
	home remote.Home
	dir  remote.File
}

func (f *fixture) open() remote.Home {
	home := f.Open()
	f.Cleanup(func() { f.ok(home.Close()) })
	return home
}

func (f *fixture) ok(err error) {
	f.Helper()
	if err != nil {
		f.Fatal(err)
	}
}

func (f *fixture) refused(what string, err error, wanted ...error) {
	f.Helper()
	for _, want := range wanted {
		if errors.Is(err, want) && !errors.Is(err, remote.ErrUnreachable) {
			return
		}
	}
	f.Errorf("%s: got %v, want %v", what, err, wanted)
}

func equal[T comparable](f *fixture, what string, got, want T) {
	f.Helper()
	if got != want {
		f.Errorf("%s: got %+v, want %+v", what, got, want)
	}
}

func withMode(mode fsys.Mode) fsys.Change { return fsys.Change{Fields: fsys.FieldMode, Mode: mode} }

func (f *fixture) create(dir remote.File, name string, spec fsys.Spec) remote.File {
	f.Helper()
	file, err := f.home.Create(f.Context(), f.Who, dir.Handle, name, spec)
	f.ok(err)
	return file
}

func (f *fixture) mkdir(dir remote.File, name string) remote.File {
	f.Helper()
	return f.create(dir, name, fsys.Spec{Kind: fsys.Directory, Attrs: withMode(0o755)})
}

func (f *fixture) symlink(dir remote.File, name, target string) remote.File {
	f.Helper()
	return f.create(dir, name, fsys.Spec{Kind: fsys.Symlink, Target: target})
}

func (f *fixture) file(dir remote.File, name, contents string) remote.File {
	f.Helper()
	file := f.create(dir, name, fsys.Spec{Kind: fsys.Regular, Attrs: withMode(0o644)})
	if contents != "" {
		f.write(file, 0, []byte(contents), true)
	}
	return file
}

func (f *fixture) write(file remote.File, offset int64, data []byte, stable bool) remote.Receipt {
	f.Helper()
	receipt, err := f.home.Write(f.Context(), f.Who, file.Handle, offset, data, stable)
	f.ok(err)
	return receipt
}

func (f *fixture) read(file remote.File, offset int64, size int) []byte {
	f.Helper()
	buf := noise(0, size) // so that bytes left unfilled do not pass for zeros
	n, after, err := f.home.Read(f.Context(), f.Who, file.Handle, offset, buf)
	f.ok(err)
	equal(f, "id after a read", after.Attr.ID, file.Attr.ID)
	equal(f, "bytes read", int64(n), min(int64(size), max(after.Attr.Size-offset, 0)))
	return buf[:n]
}

func (f *fixture) text(dir remote.File, name string) string {
	f.Helper()
	return string(f.read(f.lookup(dir, name), 0, 100))
}

func (f *fixture) lookup(dir remote.File, name string) remote.File {
	f.Helper()
	file, err := f.home.Lookup(f.Context(), f.Who, dir.Handle, name)
	f.ok(err)
	return file
}

func (f *fixture) absent(dir remote.File, name string) {
	f.Helper()
	_, err := f.home.Lookup(f.Context(), f.Who, dir.Handle, name)
	f.refused("look up "+name, err, fsys.ErrNotExist)
}

func (f *fixture) stat(file remote.File) fsys.Attr {
	f.Helper()
	now, err := f.home.Stat(f.Context(), f.Who, file.Handle)
	f.ok(err)
	return now.Attr
}

func (f *fixture) setAttr(file remote.File, change fsys.Change) fsys.Attr {
	f.Helper()
	after, err := f.home.SetAttr(f.Context(), f.Who, file.Handle, change)
	f.ok(err)
	equal(f, "attributes returned by SetAttr", after.Attr, f.stat(file))
	return after.Attr
}

func (f *fixture) list(dir remote.File) map[string]remote.File {
	f.Helper()
	files := make(map[string]remote.File)
	f.ok(f.home.List(f.Context(), f.Who, dir.Handle, func(page []remote.Entry) error {
		for _, entry := range page {
			files[entry.Name] = entry.File
		}
		return nil
	}))
	return files
}

func (f *fixture) rename(fromDir remote.File, from string, toDir remote.File, to string) error {
	return f.home.Rename(f.Context(), f.Who, fromDir.Handle, from, toDir.Handle, to)
}

func (f *fixture) remove(dir remote.File, name string, kind fsys.Kind) error {
	return f.home.Remove(f.Context(), f.Who, dir.Handle, name, kind)
}

func noise(seed byte, size int) []byte {
	data := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{seed}).Read(data) // never fails
	return data
}
