package hometest

import (
	"errors"
	"fmt"
	"strings"

	"golang.org/x/sync/errgroup"

	"github.com/nearside/nearside/internal/fsys"
	"github.com/nearside/nearside/remote"
)

func checkRoot(f *fixture) {
	f.ok(f.home.Ping(f.Context()))
	root, err := f.home.Root(f.Context())
	f.ok(err)
	equal(f, "kind", root.Attr.Kind, fsys.Directory)
	equal(f, "id", f.stat(root).ID, root.Attr.ID)
	equal(f, "volume", f.dir.Volume, root.Volume)
	space, err := f.home.Space(f.Context(), root.Handle)
	f.ok(err)
	if space.TotalBytes == 0 || space.FreeBytes > space.TotalBytes || space.AvailableBytes > space.FreeBytes {
		f.Errorf("space is %+v", space)
	}
}

func (f *fixture) everyKind() []fsys.Spec {
	specs := []fsys.Spec{
		{Kind: fsys.Regular, Attrs: withMode(0o666)},
		{Kind: fsys.Directory, Attrs: withMode(0o777)},
		{Kind: fsys.Symlink, Attrs: withMode(0o777), Target: "dangling\xff//./target"},
		{Kind: fsys.FIFO, Attrs: withMode(0o662)},
		{Kind: fsys.Socket, Attrs: withMode(0o772)},
	}
	if f.Privileged {
		specs = append(specs, fsys.Spec{Kind: fsys.BlockDevice, Attrs: withMode(0o660), Device: fsys.Device{Major: 240, Minor: 7}})
	}
	if f.Privileged && !f.GoNFS {
		specs = append(specs, fsys.Spec{Kind: fsys.CharDevice, Attrs: withMode(0o620), Device: fsys.Device{Major: 241, Minor: 9}})
	}
	return specs
}

func checkEveryKind(f *fixture) {
	for _, spec := range f.everyKind() {
		name := fmt.Sprint("kind", spec.Kind)
		made := f.create(f.dir, name, spec)
		for how, attr := range map[string]fsys.Attr{
			"created": made.Attr, "by handle": f.stat(made), "by name": f.lookup(f.dir, name).Attr, "listed": f.list(f.dir)[name].Attr,
		} {
			equal(f, name+" "+how, fmt.Sprintf("%d %o %v %d", attr.Kind, attr.Mode, attr.Device, attr.ID),
				fmt.Sprintf("%d %o %v %d", spec.Kind, spec.Attrs.Mode, spec.Device, made.Attr.ID))
		}
		if spec.Kind == fsys.Symlink {
			target, err := f.home.ReadLink(f.Context(), f.Who, made.Handle)
			f.ok(err)
			equal(f, "target", target, spec.Target)
		}
		f.ok(f.remove(f.dir, name, spec.Kind))
		f.absent(f.dir, name)
	}
	if f.GoNFS {
		_, err := f.home.Create(f.Context(), f.Who, f.dir.Handle, "char", fsys.Spec{Kind: fsys.CharDevice})
		f.refused("make a character device", err, fsys.ErrNotSupported)
	}
	_, err := f.home.Create(f.Context(), f.Who, f.dir.Handle, "nothing", fsys.Spec{})
	f.refused("make a file of no kind", err, fsys.ErrInvalid)
}

func checkTakenNames(f *fixture) {
	for _, first := range f.everyKind() {
		name := fmt.Sprint("kind", first.Kind)
		made := f.create(f.dir, name, first)
		if first.Kind == fsys.Regular {
			f.write(made, 0, []byte("kept"), true)
		}
		before := f.stat(made)
		for _, second := range f.everyKind() {
			second.Attrs.Fields |= fsys.FieldSize
			_, err := f.home.Create(f.Context(), f.Who, f.dir.Handle, name, second)
			f.refused(fmt.Sprintf("make kind %d over kind %d", second.Kind, first.Kind), err, fsys.ErrExist)
		}
		equal(f, name, f.lookup(f.dir, name).Attr, before)
	}
	equal(f, "number of names", len(f.list(f.dir)), len(f.everyKind()))
}

func checkOddNames(f *fixture) {
	odd := []string{"\xff\xfe", "line\nbreak", " ", "...", `back\slash`, "e\u0301", "\u00e9", "A", "a", strings.Repeat("n", fsys.MaxNameLen)}
	for i, name := range odd {
		f.file(f.dir, name, fmt.Sprint(i))
	}
	listed := f.list(f.dir)
	equal(f, "number of names", len(listed), len(odd))
	for i, name := range odd {
		equal(f, "contents by name", f.text(f.dir, name), fmt.Sprint(i))
		equal(f, "contents by listing", string(f.read(listed[name], 0, 10)), fmt.Sprint(i))
	}
}

func checkBadNames(f *fixture) {
	file := f.file(f.mkdir(f.dir, "a"), "b", "")
	for name, want := range map[string]error{
		"": fsys.ErrInvalid, ".": fsys.ErrInvalid, "..": fsys.ErrInvalid, "a/b": fsys.ErrInvalid, "a\x00": fsys.ErrInvalid,
		strings.Repeat("n", fsys.MaxNameLen+1): fsys.ErrNameTooLong,
	} {
		what := fmt.Sprintf(" %q", name)
		_, err := f.home.Lookup(f.Context(), f.Who, f.dir.Handle, name)
		f.refused("look up"+what, err, want)
		_, err = f.home.Create(f.Context(), f.Who, f.dir.Handle, name, fsys.Spec{Kind: fsys.Regular})
		f.refused("create"+what, err, want)
		f.refused("link"+what, f.home.Link(f.Context(), f.Who, file.Handle, f.dir.Handle, name), want)
		f.refused("rename from"+what, f.rename(f.dir, name, f.dir, "c"), want)
		f.refused("rename to"+what, f.rename(f.dir, "a", f.dir, name), want)
		f.refused("remove"+what, f.remove(f.dir, name, fsys.Regular), want)
	}
}

func checkListing(f *fixture) {
	equal(f, "names in a new directory", len(f.list(f.dir)), 0)
	made := make([]remote.File, 400) // with names this long, more than a first page
	nameOf := func(i int) string { return fmt.Sprintf("%0250d", i) }
	var group errgroup.Group
	group.SetLimit(32)
	for i := range made {
		group.Go(func() (err error) {
			made[i], err = f.home.Create(f.Context(), f.Who, f.dir.Handle, nameOf(i), fsys.Spec{Kind: fsys.Regular})
			return err
		})
	}
	f.ok(group.Wait())
	listed := f.list(f.dir)
	equal(f, "number of names", len(listed), len(made))
	for i, file := range made {
		equal(f, "listed attributes", listed[nameOf(i)].Attr, file.Attr)
	}

	enough := errors.New("enough")
	f.refused("a listing that the caller stops", f.home.List(f.Context(), f.Who, f.dir.Handle, func([]remote.Entry) error { return enough }), enough)
	f.refused("list a file", f.home.List(f.Context(), f.Who, made[0].Handle, func([]remote.Entry) error { return nil }), fsys.ErrNotDir)
	_, err := f.home.Lookup(f.Context(), f.Who, made[0].Handle, "x")
	f.refused("look in a file", err, fsys.ErrNotDir)
}

func checkRename(f *fixture) {
	sub, moved := f.mkdir(f.dir, "sub"), f.file(f.dir, "new", "new")
	f.file(sub, "target", "old")
	f.ok(f.rename(f.dir, "new", sub, "target"))
	f.absent(f.dir, "new")
	equal(f, "contents", f.text(sub, "target"), "new")
	equal(f, "id", f.lookup(sub, "target").Attr.ID, moved.Attr.ID)
	f.refused("rename a missing name", f.rename(f.dir, "new", sub, "target"), fsys.ErrNotExist)

	f.mkdir(f.dir, "empty")
	f.refused("rename over a full directory", f.rename(f.dir, "empty", f.dir, "sub"), fsys.ErrNotEmpty)
	f.ok(f.rename(f.dir, "sub", f.dir, "empty"))
	equal(f, "contents in the moved directory", f.text(f.lookup(f.dir, "empty"), "target"), "new")
}

func checkRemove(f *fixture) {
	sub := f.mkdir(f.dir, "sub")
	f.file(sub, "file", "x")
	f.refused("remove a full directory", f.remove(f.dir, "sub", fsys.Directory), fsys.ErrNotEmpty)
	if !f.GoNFS {
		f.refused("remove a file as a directory", f.remove(sub, "file", fsys.Directory), fsys.ErrNotDir)
	}
	f.ok(f.remove(sub, "file", fsys.Regular))
	f.refused("remove twice", f.remove(sub, "file", fsys.Regular), fsys.ErrNotExist)
	if !f.GoNFS {
		f.refused("remove a directory as a file", f.remove(f.dir, "sub", fsys.Regular), fsys.ErrIsDir, fsys.ErrNotPermitted)
	}
	f.ok(f.remove(f.dir, "sub", fsys.Directory))
	f.absent(f.dir, "sub")
}

func checkHardLinks(f *fixture) {
	file, sub := f.file(f.dir, "first", "shared"), f.mkdir(f.dir, "sub")
	err := f.home.Link(f.Context(), f.Who, file.Handle, sub.Handle, "second")
	if f.GoNFS {
		f.refused("link", err, fsys.ErrNotSupported)
		f.absent(sub, "second")
		return
	}
	f.ok(err)
	equal(f, "id", f.lookup(sub, "second").Attr.ID, file.Attr.ID)
	equal(f, "links", f.stat(file).Links, 2)
	f.refused("link twice", f.home.Link(f.Context(), f.Who, file.Handle, sub.Handle, "second"), fsys.ErrExist)
	f.ok(f.remove(f.dir, "first", fsys.Regular))
	equal(f, "contents", f.text(sub, "second"), "shared")

	link := f.symlink(sub, "symlink", "second")
	f.ok(f.home.Link(f.Context(), f.Who, link.Handle, sub.Handle, "twin"))
	equal(f, "id of a symlink's second name", f.lookup(sub, "twin").Attr.ID, link.Attr.ID)
}

func checkSymlinksAreNotFollowed(f *fixture) {
	sub := f.mkdir(f.dir, "sub")
	file := f.file(sub, "file", "safe")
	before := f.stat(file)
	toFile, toDir := f.symlink(f.dir, "to-file", "sub/file"), f.symlink(f.dir, "to-dir", "sub")

	// Servers differ in how they refuse these, and in whether they ignore the last.
	_, _, readErr := f.home.Read(f.Context(), f.Who, toFile.Handle, 0, make([]byte, 4))
	_, writeErr := f.home.Write(f.Context(), f.Who, toFile.Handle, 0, []byte("lost"), true)
	_, lookupErr := f.home.Lookup(f.Context(), f.Who, toDir.Handle, "file")
	_, createErr := f.home.Create(f.Context(), f.Who, toDir.Handle, "new", fsys.Spec{Kind: fsys.Regular})
	for what, err := range map[string]error{"read": readErr, "write": writeErr, "look up": lookupErr, "create": createErr} {
		if err == nil {
			f.Errorf("%s went through a symlink", what)
		}
	}
	_, _ = f.home.SetAttr(f.Context(), f.Who, toFile.Handle, fsys.Change{Fields: fsys.FieldSize})
	_, _ = f.home.SetAttr(f.Context(), f.Who, toFile.Handle, withMode(0o600))

	if link := f.setAttr(toFile, fsys.Change{Fields: fsys.FieldMTime, MTime: someTime}); !f.FixedSymlinkTimes {
		equal(f, "mtime of a symlink", link.MTime, someTime)
	}
	f.ok(f.rename(f.dir, "to-dir", f.dir, "to-file"))
	f.ok(f.remove(f.dir, "to-file", fsys.Symlink))
	equal(f, "the target", f.lookup(f.lookup(f.dir, "sub"), "file").Attr, before)
	equal(f, "names beside the target", len(f.list(sub)), 1)
}
