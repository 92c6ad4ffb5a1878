package hometest

import (
	"context"
	"errors"
	"maps"
	"slices"

	"github.com/nearside/nearside/internal/fsys"
	"github.com/nearside/nearside/remote"
)

// onFile makes every call that takes a regular file.
func (f *fixture) onFile(ctx context.Context, file remote.Handle) map[string]error {
	errs := make(map[string]error)
	_, errs["Stat"] = f.home.Stat(ctx, f.Who, file)
	_, _, errs["Read"] = f.home.Read(ctx, f.Who, file, 0, make([]byte, 1))
	_, errs["Write"] = f.home.Write(ctx, f.Who, file, 0, []byte("x"), false)
	_, errs["Commit"] = f.home.Commit(ctx, f.Who, file)
	_, errs["SetAttr"] = f.home.SetAttr(ctx, f.Who, file, fsys.Change{Fields: fsys.FieldSize})
	return errs
}

// onDirectory makes every call that takes a directory. If they work, they remove
// "file" and leave "made".
func (f *fixture) onDirectory(ctx context.Context, dir remote.Handle) map[string]error {
	errs := make(map[string]error)
	_, errs["Lookup"] = f.home.Lookup(ctx, f.Who, dir, "file")
	errs["List"] = f.home.List(ctx, f.Who, dir, func([]remote.Entry) error { return nil })
	_, errs["Create"] = f.home.Create(ctx, f.Who, dir, "new", fsys.Spec{Kind: fsys.Regular})
	errs["Rename"] = f.home.Rename(ctx, f.Who, dir, "new", dir, "made")
	errs["Remove"] = f.home.Remove(ctx, f.Who, dir, "file", fsys.Regular)
	return errs
}

func (f *fixture) allRefused(what string, errs map[string]error, want error) {
	f.Helper()
	for call, err := range errs {
		f.refused(call+" of "+what, err, want)
	}
}

func checkStaleHandles(f *fixture) {
	file, sub := f.file(f.dir, "file", ""), f.mkdir(f.dir, "sub")
	f.ok(f.remove(f.dir, "file", fsys.Regular))
	f.ok(f.remove(f.dir, "sub", fsys.Directory))
	f.allRefused("a removed file", f.onFile(f.Context(), file.Handle), fsys.ErrStale)
	f.allRefused("a removed directory", f.onDirectory(f.Context(), sub.Handle), fsys.ErrStale)

	// The new file is likely to get the old one's inode number too.
	f.file(f.dir, "file", "successor")
	f.allRefused("a file with a successor", f.onFile(f.Context(), file.Handle), fsys.ErrStale)
	equal(f, "the successor", f.text(f.dir, "file"), "successor")

	replaced := f.file(f.dir, "replaced", "")
	f.ok(f.rename(f.dir, "file", f.dir, "replaced"))
	_, err := f.home.Stat(f.Context(), f.Who, replaced.Handle)
	f.refused("Stat of a replaced file", err, fsys.ErrStale)
	_, _, err = f.home.Read(f.Context(), f.Who, replaced.Handle, 0, make([]byte, 1))
	f.refused("Read of a replaced file", err, fsys.ErrStale)

	for _, handle := range []remote.Handle{"", "?", "?" + f.dir.Handle[1:]} {
		f.allRefused("a foreign handle", f.onFile(f.Context(), handle), fsys.ErrStale)
		f.allRefused("a foreign handle", f.onDirectory(f.Context(), handle), fsys.ErrStale)
	}
}

// checkMovedDirectory allows a handle to follow its file or to go stale, but
// never to say that a name is missing when it is not.
func checkMovedDirectory(f *fixture) {
	inner := f.mkdir(f.mkdir(f.dir, "outer"), "inner")
	f.file(inner, "file", "")
	f.ok(f.rename(f.dir, "outer", f.dir, "moved"))
	for call, err := range f.onDirectory(f.Context(), inner.Handle) {
		if err != nil && !errors.Is(err, fsys.ErrStale) {
			f.Errorf("%s in a moved directory: %v", call, err)
		}
	}
	f.absent(f.dir, "outer")
}

func checkHandlesOutliveTheClient(f *fixture) {
	file := f.file(f.dir, "file", "before")
	f.ok(f.home.Close())
	f.home = f.open()
	equal(f, "contents", string(f.read(file, 0, 10)), "before")
	f.write(file, 0, []byte("after!"), true)
	equal(f, "contents", f.text(f.dir, "file"), "after!")
}

func checkEndedContext(f *fixture) {
	file := f.file(f.dir, "file", "kept")
	ended, cancel := context.WithCancel(f.Context())
	cancel()
	f.allRefused("a file", f.onFile(ended, file.Handle), context.Canceled)
	f.allRefused("a directory", f.onDirectory(ended, f.dir.Handle), context.Canceled)
	f.refused("Ping", f.home.Ping(ended), context.Canceled)
	equal(f, "contents", f.text(f.dir, "file"), "kept")
}

func checkPermits(f *fixture) {
	file := f.file(f.dir, "file", "kept")
	forbidden := remote.WithPermit(f.Context(), func() error { return fsys.ErrBusy })
	forbidden = remote.WithPermit(forbidden, func() error { return nil })
	errs := f.onFile(forbidden, file.Handle)
	maps.Copy(errs, f.onDirectory(forbidden, f.dir.Handle))
	errs["Link"] = f.home.Link(forbidden, f.Who, file.Handle, f.dir.Handle, "link")
	errs["Rename"] = f.home.Rename(forbidden, f.Who, f.dir.Handle, "file", f.dir.Handle, "moved")
	for call, err := range errs {
		if slices.Contains([]string{"Stat", "Read", "Commit", "Lookup", "List"}, call) {
			f.ok(err)
		} else if !errors.Is(err, remote.ErrUnreachable) || errors.Is(err, fsys.ErrBusy) {
			f.Errorf("%s without a permit: got %v, want only ErrUnreachable", call, err)
		}
	}
	equal(f, "contents", f.text(f.dir, "file"), "kept")
	equal(f, "names", len(f.list(f.dir)), 1)
}
