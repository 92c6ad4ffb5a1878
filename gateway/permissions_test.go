package gateway

import (
	"net/netip"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/nearside/nearside/internal/catalog"
	"github.com/nearside/nearside/internal/fsys"
)

func TestPermissions(t *testing.T) {
	s := startSite(t, nil).as(root)
	alice := s.as(fsys.Cred{UID: 2001, GID: 2001, Groups: []fsys.GID{50}})
	bob := s.as(fsys.Cred{UID: 2002, GID: 2002})
	s.chmod("", 0o1777)
	secret := alice.put("secret", "x")
	alice.chmod("secret", 0)
	alice.mkdir("private")
	alice.put("private/f", "")
	alice.chmod("private", 0o744)

	alice.holds("secret", "x")
	alice.write(secret, 0, "y")
	_, err := bob.tryRead(secret, 0, 1)
	s.fails(err, fsys.ErrAccess)
	s.fails(bob.tryWrite(secret, 0, "z"), fsys.ErrAccess)
	s.fails(bob.trySet("secret", fsys.Change{Fields: fsys.FieldSize}), fsys.ErrAccess)
	s.fails(bob.trySet("secret", fsys.Change{Fields: fsys.FieldMTimeNow}), fsys.ErrAccess)
	s.fails(bob.trySet("secret", fsys.Change{Fields: fsys.FieldMode, Mode: 0o777}), fsys.ErrNotPermitted)
	s.fails(bob.tryRemove("secret"), fsys.ErrNotPermitted)
	s.fails(bob.tryRename("secret", "mine"), fsys.ErrNotPermitted)
	_, err = bob.stat("private/f")
	s.fails(err, fsys.ErrAccess)
	entries, _, err := bob.page(s.id("private"), dotDotCookie, 1)
	if s.ok(err); entries[0].Name != "f" || entries[0].Attr.Kind != 0 {
		t.Fatalf("without search permission: %+v", entries)
	}
	_, err = bob.tryCreate("device", fsys.CharDevice, 0o600)
	s.fails(err, fsys.ErrNotPermitted)

	s.fails(alice.trySet("secret", fsys.Change{Fields: fsys.FieldUID, UID: 2002}), fsys.ErrNotPermitted)
	s.fails(alice.trySet("secret", fsys.Change{Fields: fsys.FieldGID, GID: 51}), fsys.ErrNotPermitted)
	s.ok(alice.trySet("private", fsys.Change{Fields: fsys.FieldGID | fsys.FieldMode, GID: 50, Mode: 0o2755}))
	alice.mkdir("private/sub")
	if sub := s.attr("private/sub"); sub.GID != 50 || sub.Mode != 0o2755 {
		t.Fatalf("below a set-gid directory: %+v", sub)
	}
	_, err = bob.tryCreate("private/g", fsys.Regular, 0o644)
	s.fails(err, fsys.ErrAccess)

	alice.chmod("secret", 0o6777)
	bob.write(secret, 0, "z")
	if mode := s.attr("secret").Mode; mode != 0o777 {
		t.Fatalf("after another's write the mode is %o", mode)
	}
	s.flush()
}

func TestAdmit(t *testing.T) {
	s := startSite(t, nil, func(_ *Options, e *ExportOptions) {
		e.Clients, e.RootSquash = []netip.Prefix{netip.MustParsePrefix("192.0.2.0/24")}, true
	})
	who, err := s.Admit(netip.MustParseAddr("::ffff:192.0.2.9"), fsys.Cred{Groups: []fsys.GID{0, 7}})
	if s.ok(err); !who.Equal(fsys.Cred{UID: fsys.NobodyUID, GID: fsys.NobodyGID, Groups: []fsys.GID{7}}) {
		t.Fatalf("root counts as %+v", who)
	}
	_, err = s.Admit(netip.MustParseAddr("192.0.3.9"), root)
	s.fails(err, fsys.ErrAccess)
}

func TestReadOnlyExport(t *testing.T) {
	s := startSite(t, files{"f": "x"}, func(_ *Options, e *ExportOptions) { e.ReadOnly = true })
	s.holds("f", "x")
	_, createErr := s.tryCreate("g", fsys.Regular, 0o644)
	for _, err := range []error{
		createErr, s.tryWrite(s.id("f"), 0, "y"), s.tryRemove("f"), s.tryRename("f", "g"), s.tryLink("f", "g"),
		s.trySet("f", fsys.Change{Fields: fsys.FieldMode}),
	} {
		s.fails(err, fsys.ErrReadOnly)
	}
}

func TestRenameRules(t *testing.T) {
	s := startSite(t, files{"a/b/f": "", "empty/": "", "file": ""})
	s.fails(s.tryRename("a", "a/b/c"), fsys.ErrInvalid)
	s.fails(s.tryRename("empty", "a"), fsys.ErrNotEmpty)
	s.fails(s.tryRename("empty", "file"), fsys.ErrNotDir)
	s.fails(s.tryRename("file", "empty"), fsys.ErrIsDir)
	s.fails(s.tryRename("absent", "x"), fsys.ErrNotExist)
	s.fails(s.tryLink("a", "x"), fsys.ErrNotPermitted)
	s.ln("file", "twin")
	s.mv("file", "twin")
	s.mv("a/b", "empty")
	s.flush()
	s.homeLists("", "a", "empty", "file", "twin")
	s.homeLists("empty", "f")
}

func TestDirectoryCannotMoveBelowItselfHoweverDeep(t *testing.T) {
	s := startSite(t, nil)
	s.mkdir("top")
	top := s.id("top")
	var bottom fsys.FileID
	// Renames can stack directories deeper than mkdir would; this is quicker.
	s.ok(s.catalog.Do(func(tx *catalog.Tx) error {
		dir := tx.Inode(top)
		for range catalog.MaxDepth + 1 {
			child := s.begin(s.ctx, s.who).newInode(tx, dir, fsys.Spec{Kind: fsys.Directory})
			tx.SetChild(dir, "d", child)
			dir = child
		}
		bottom = dir.ID
		return nil
	}))
	_, _, err := s.Rename(s.ctx, s.who, s.Root(), "top", bottom, "top")
	s.fails(err, fsys.ErrNameTooLong)
}

func TestOnlyOneGuardedChangeWins(t *testing.T) {
	s := startSite(t, files{"f": ""})
	for range 20 {
		seen := s.attr("f")
		var wins atomic.Int32
		var rivals sync.WaitGroup
		for mode := range fsys.Mode(8) {
			rivals.Go(func() {
				if _, err := s.SetAttr(s.ctx, s.who, seen.ID, fsys.Change{Fields: fsys.FieldMode, Mode: 0o600 | mode}, &seen.CTime); err == nil {
					wins.Add(1)
				}
			})
		}
		if rivals.Wait(); wins.Load() != 1 {
			t.Fatalf("%d changes passed one guard", wins.Load())
		}
	}
}
