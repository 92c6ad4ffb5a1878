package dir_test

import (
	"errors"
	"os"
	"path/filepath"
	"strconv"
	"syscall"
	"testing"

	"github.com/nearside/nearside/internal/fsys"
	"github.com/nearside/nearside/remote"
	"github.com/nearside/nearside/remote/dir"
	"github.com/nearside/nearside/remote/internal/hometest"
)

var self = fsys.Cred{UID: fsys.UID(os.Geteuid()), GID: fsys.GID(os.Getegid())}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func wantError(t *testing.T, err, want error) {
	t.Helper()
	if !errors.Is(err, want) {
		t.Errorf("got %v, want %v", err, want)
	}
}

func open(t *testing.T, top string) (remote.Home, remote.Handle) {
	t.Helper()
	home := dir.New(top)
	root, err := home.Root(t.Context())
	must(t, err)
	return home, root.Handle
}

func TestConformance(t *testing.T) {
	defer syscall.Umask(syscall.Umask(0o077))
	top := t.TempDir()
	hometest.Run(t, hometest.Subject{Open: func() remote.Home { return dir.New(top) }, Who: self, Privileged: self.IsRoot()})
}

func TestAsOrdinaryUser(t *testing.T) {
	hometest.AsOrdinaryUser(t, nil, "TestConformance", "TestForbiddingDirectory", "TestOwnerInSpec")
}

func TestForbiddingDirectory(t *testing.T) {
	top := t.TempDir()
	home, root := open(t, top)
	locked, err := home.Create(t.Context(), self, root, "locked", fsys.Spec{Kind: fsys.Directory, Attrs: fsys.Change{Fields: fsys.FieldMode, Mode: 0o555}})
	must(t, err)
	_, err = home.Create(t.Context(), self, locked.Handle, "a", fsys.Spec{Kind: fsys.Regular})
	must(t, err)
	must(t, home.Rename(t.Context(), self, locked.Handle, "a", locked.Handle, "b"))
	must(t, home.Remove(t.Context(), self, locked.Handle, "b", fsys.Regular))
	info, err := os.Stat(filepath.Join(top, "locked"))
	must(t, err)
	if info.Mode().Perm() != 0o555 {
		t.Errorf("the mode became %v", info.Mode())
	}
}

func TestOwnerInSpec(t *testing.T) {
	home, root := open(t, t.TempDir())
	attrs := fsys.Change{Fields: fsys.FieldMode | fsys.FieldUID | fsys.FieldMTime, Mode: 0o4711, UID: 4321, MTime: 5e9}
	file, err := home.Create(t.Context(), self, root, "file", fsys.Spec{Kind: fsys.Regular, Attrs: attrs})
	must(t, err)
	owner := self.UID
	if self.IsRoot() {
		owner = attrs.UID
	}
	if got := file.Attr; got.UID != owner || got.Mode != attrs.Mode || got.MTime != attrs.MTime {
		t.Errorf("got %+v, want %+v with owner %d", got, attrs, owner)
	}
}

func TestMissingTopIsUnreachable(t *testing.T) {
	top := t.TempDir()
	home, root := open(t, top)
	must(t, os.Rename(top, top+".away"))
	wantError(t, home.Ping(t.Context()), remote.ErrUnreachable)
	_, err := home.Create(t.Context(), self, root, "file", fsys.Spec{Kind: fsys.Regular})
	wantError(t, err, remote.ErrUnreachable)
	_, err = os.Stat(top)
	wantError(t, err, os.ErrNotExist)

	must(t, os.Rename(top+".away", top))
	_, err = home.Stat(t.Context(), self, root)
	must(t, err)
}

func TestTopByARelativePathAndASymlink(t *testing.T) {
	top, here := t.TempDir(), t.TempDir()
	must(t, os.Symlink(top, filepath.Join(here, "..", "link")))
	t.Chdir(here)
	home, root := open(t, "../link/")
	file, err := home.Create(t.Context(), self, root, "file", fsys.Spec{Kind: fsys.Regular})
	must(t, err)
	_, err = home.Write(t.Context(), self, file.Handle, 0, []byte("x"), true)
	must(t, err)
	if got, err := os.ReadFile(filepath.Join(top, "file")); string(got) != "x" {
		t.Errorf("home holds %q, %v", got, err)
	}
}

func TestDirectoryMovedOutAndLinkedBack(t *testing.T) {
	top, outside := t.TempDir(), filepath.Join(t.TempDir(), "sub")
	home, root := open(t, top)
	sub, err := home.Create(t.Context(), self, root, "sub", fsys.Spec{Kind: fsys.Directory})
	must(t, err)
	file, err := home.Create(t.Context(), self, sub.Handle, "file", fsys.Spec{Kind: fsys.Regular})
	must(t, err)
	must(t, os.Rename(filepath.Join(top, "sub"), outside))
	must(t, os.Symlink(outside, filepath.Join(top, "sub")))

	_, err = home.Write(t.Context(), self, file.Handle, 0, []byte("x"), false)
	wantError(t, err, fsys.ErrStale)
	wantError(t, home.Remove(t.Context(), self, sub.Handle, "file", fsys.Regular), fsys.ErrStale)
	_, err = home.Stat(t.Context(), self, sub.Handle+"/..")
	wantError(t, err, fsys.ErrStale)
}

func TestListingWhileNamesGo(t *testing.T) {
	const count = 2500
	top := t.TempDir()
	for i := range count {
		must(t, os.WriteFile(filepath.Join(top, strconv.Itoa(i)), nil, 0o600))
	}
	home, root := open(t, top)
	seen := make(map[string]bool)
	must(t, home.List(t.Context(), self, root, func(page []remote.Entry) error {
		for _, entry := range page {
			seen[entry.Name] = true
		}
		return home.Remove(t.Context(), self, root, page[0].Name, fsys.Regular)
	}))
	if len(seen) != count {
		t.Errorf("listed %d names, want %d", len(seen), count)
	}
}

func TestVerifierChangesWithTheProcess(t *testing.T) {
	top := t.TempDir()
	home, root := open(t, top)
	file, err := home.Create(t.Context(), self, root, "file", fsys.Spec{Kind: fsys.Regular})
	must(t, err)
	receipt, err := home.Write(t.Context(), self, file.Handle, 0, []byte("x"), false)
	must(t, err)
	verifier, err := dir.New(top).Commit(t.Context(), self, file.Handle)
	must(t, err)
	if receipt.Stable || verifier == receipt.Verifier {
		t.Errorf("a new home vouches for an old one's write: %+v, %v", receipt, verifier)
	}
}
