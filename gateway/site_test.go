package gateway

import (
	"bytes"
	"context"
	"errors"
	"log/slog"
	"math/rand/v2"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/nearside/nearside/internal/fsys"
	"github.com/nearside/nearside/remote"
	"github.com/nearside/nearside/remote/dir"
)

const (
	mib    = 1 << 20
	never  = 24 * time.Hour
	atMost = time.Minute // for what must happen, on however slow a machine
)

var (
	root = fsys.Cred{}
	// me owns the files that tests put at home.
	me = fsys.Cred{UID: fsys.UID(os.Getuid()), GID: fsys.GID(os.Getgid())}
)

// site is a gateway with one export and its home.
type site struct {
	*Export
	t       *testing.T
	ctx     context.Context
	who     fsys.Cred
	home    *riggedHome
	homeDir string
	options Options
	halt    func()
}

type tweak func(*Options, *ExportOptions)

func validityLag(lag time.Duration) tweak {
	return func(_ *Options, e *ExportOptions) { e.ValidityLag = lag }
}

func syncLag(lag time.Duration) tweak { return func(_ *Options, e *ExportOptions) { e.SyncLag = lag } }

func blockOffline(_ *Options, e *ExportOptions) { e.BlockOffline = true }

// newSite is not started. It neither revalidates nor writes back unasked, and
// has the smallest cache, unless tweaked.
func newSite(t *testing.T, tweaks ...tweak) *site {
	t.Helper()
	t.Parallel()
	s := &site{t: t, who: me, homeDir: t.TempDir()}
	var cancel context.CancelFunc
	s.ctx, cancel = context.WithTimeout(t.Context(), 3*atMost)
	t.Cleanup(cancel)
	s.home = &riggedHome{Home: dir.New(s.homeDir), counts: map[string]int{}}
	export := ExportOptions{Path: "/e", Servers: []remote.Home{s.home}, HomeNames: []string{"dir:a"}, ValidityLag: never, SyncLag: never}
	s.options = Options{Name: "a", DataDir: t.TempDir(), CacheSize: 16 * mib, Logger: slog.New(slog.NewTextHandler(t.Output(), nil))}
	for _, apply := range tweaks {
		apply(&s.options, &export)
	}
	s.options.Exports = []ExportOptions{export}
	t.Cleanup(func() {
		s.stop()
		s.ok(s.home.Close())
	})
	return s
}

// startSite starts a site whose home has these files. A name that ends in a
// slash is a directory.
func startSite(t *testing.T, files map[string]string, tweaks ...tweak) *site {
	t.Helper()
	s := newSite(t, tweaks...)
	for name, content := range files {
		s.putAtHome(name, content)
	}
	s.start()
	s.awaitLink(true)
	return s
}

func (s *site) start() {
	s.t.Helper()
	s.ok(s.tryStart())
}

func (s *site) tryStart() error {
	g, err := Open(s.ctx, s.options)
	if err != nil {
		return err
	}
	ctx, cancel := context.WithCancel(context.Background())
	ended := make(chan error, 1)
	go func() { ended <- g.Run(ctx) }()
	s.halt = func() {
		cancel()
		s.ok(errors.Join(<-ended, g.Close()))
	}
	if exports := g.Exports(); len(exports) > 0 {
		s.Export = exports[0]
	}
	return nil
}

func (s *site) stop() {
	if halt := s.halt; halt != nil {
		s.halt = nil
		halt()
	}
}

func (s *site) restart() {
	s.stop()
	s.start()
}

func (s *site) as(who fsys.Cred) *site {
	other := *s
	other.who = who
	return &other
}

func (s *site) ok(err error) {
	s.t.Helper()
	if err != nil {
		s.t.Fatal(err)
	}
}

func (s *site) fails(err, want error) {
	s.t.Helper()
	if !errors.Is(err, want) {
		s.t.Fatalf("got error %v, want %v", err, want)
	}
}

func (s *site) eventually(what string, holds func() bool) {
	s.t.Helper()
	for deadline := time.Now().Add(atMost); !holds(); time.Sleep(2 * time.Millisecond) {
		if time.Now().After(deadline) {
			s.t.Fatalf("still waiting until %s; status %+v, held %+v", what, s.Status(), s.Held(5))
		}
	}
}

func (s *site) awaitLink(up bool) {
	s.t.Helper()
	s.link.Probe()
	s.eventually("the link changes", func() bool { return s.Status().Connected == up && s.link.Down() != up })
}

func (s *site) cut() {
	s.home.rig(refuseAll)
	s.awaitLink(false)
}

func (s *site) mend() {
	s.home.rig(nil)
	s.awaitLink(true)
}

func (s *site) flush() {
	s.t.Helper()
	s.ok(s.Flush(s.ctx, ""))
	if status := s.Status(); status.QueuedUpdates+status.Conflicts > 0 {
		s.t.Fatalf("after a flush the status is %+v", status)
	}
}

// inBackground runs do, and returns a function that waits for its error.
func inBackground(do func() error) (wait func() error) {
	result := make(chan error, 1)
	go func() { result <- do() }()
	return func() error { return <-result }
}

func (s *site) stat(name string) (attr fsys.Attr, err error) {
	attr, err = s.GetAttr(s.ctx, s.who, s.Root())
	for part := range strings.FieldsFuncSeq(name, func(r rune) bool { return r == '/' }) {
		if attr, _, err = s.Lookup(s.ctx, s.who, attr.ID, part); err != nil {
			break
		}
	}
	return attr, err
}

func (s *site) attr(name string) fsys.Attr {
	s.t.Helper()
	attr, err := s.stat(name)
	s.ok(err)
	return attr
}

func (s *site) id(name string) fsys.FileID {
	s.t.Helper()
	return s.attr(name).ID
}

func (s *site) split(name string) (fsys.FileID, string) {
	s.t.Helper()
	parent, last := path.Split(name)
	return s.id(parent), last
}

func (s *site) tryCreate(name string, kind fsys.Kind, mode fsys.Mode) (fsys.FileID, error) {
	s.t.Helper()
	parent, last := s.split(name)
	spec := fsys.Spec{Kind: kind, Attrs: fsys.Change{Fields: fsys.FieldMode, Mode: mode}, Target: "target"}
	attr, _, err := s.Create(s.ctx, s.who, parent, last, spec, CreateMode{})
	return attr.ID, err
}

func (s *site) mkdir(name string) {
	s.t.Helper()
	_, err := s.tryCreate(name, fsys.Directory, 0o755)
	s.ok(err)
}

func (s *site) put(name, content string) fsys.FileID {
	s.t.Helper()
	id, err := s.tryCreate(name, fsys.Regular, 0o644)
	s.ok(err)
	s.write(id, 0, content)
	return id
}

func (s *site) tryWrite(id fsys.FileID, offset int64, content string) error {
	for piece := range slices.Chunk([]byte(content), mib) {
		if _, _, err := s.Write(s.ctx, s.who, id, offset, piece, true); err != nil {
			return err
		}
		offset += int64(len(piece))
	}
	return nil
}

func (s *site) write(id fsys.FileID, offset int64, content string) {
	s.t.Helper()
	s.ok(s.tryWrite(id, offset, content))
}

func (s *site) trySet(name string, change fsys.Change) error {
	s.t.Helper()
	_, err := s.SetAttr(s.ctx, s.who, s.id(name), change, nil)
	return err
}

func (s *site) resize(name string, size int64) {
	s.t.Helper()
	s.ok(s.trySet(name, fsys.Change{Fields: fsys.FieldSize, Size: size}))
}

func (s *site) chmod(name string, mode fsys.Mode) {
	s.t.Helper()
	s.ok(s.trySet(name, fsys.Change{Fields: fsys.FieldMode, Mode: mode}))
}

func (s *site) tryRemove(name string) (err error) {
	s.t.Helper()
	parent, last := s.split(name)
	if _, err = s.Remove(s.ctx, s.who, parent, last); errors.Is(err, fsys.ErrIsDir) {
		_, err = s.RemoveDir(s.ctx, s.who, parent, last)
	}
	return err
}

func (s *site) rm(name string) {
	s.t.Helper()
	s.ok(s.tryRemove(name))
}

func (s *site) tryRename(from, to string) error {
	s.t.Helper()
	fromDir, fromName := s.split(from)
	toDir, toName := s.split(to)
	_, _, err := s.Rename(s.ctx, s.who, fromDir, fromName, toDir, toName)
	return err
}

func (s *site) mv(from, to string) {
	s.t.Helper()
	s.ok(s.tryRename(from, to))
}

func (s *site) tryLink(from, to string) error {
	s.t.Helper()
	parent, last := s.split(to)
	_, _, err := s.Link(s.ctx, s.who, s.id(from), parent, last)
	return err
}

func (s *site) ln(from, to string) {
	s.t.Helper()
	s.ok(s.tryLink(from, to))
}

func (s *site) tryRead(id fsys.FileID, offset int64, length int) (string, error) {
	buf := make([]byte, length)
	total := 0
	for piece := range slices.Chunk(buf, mib) {
		n, _, err := s.Read(s.ctx, s.who, id, offset+int64(total), piece)
		if total += n; err != nil || n < len(piece) {
			return string(buf[:total]), err
		}
	}
	return string(buf), nil
}

func (s *site) same(what, got, want string) {
	s.t.Helper()
	if got == want {
		return
	}
	at := 0
	for at < min(len(got), len(want)) && got[at] == want[at] {
		at++
	}
	s.t.Fatalf("%s: %d bytes, want %d; from byte %d it has %.20q, want %.20q", what, len(got), len(want), at, got[at:], want[at:])
}

func (s *site) reads(name string, offset int64, want string) {
	s.t.Helper()
	got, err := s.tryRead(s.id(name), offset, len(want))
	s.ok(err)
	s.same(name, got, want)
}

func (s *site) holds(name, want string) {
	s.t.Helper()
	got, err := s.tryRead(s.id(name), 0, len(want)+1)
	s.ok(err)
	s.same(name, got, want)
}

// page lists up to limit entries after a cookie.
func (s *site) page(id fsys.FileID, after fsys.Cookie, limit int) (entries []DirEntry, eof bool, err error) {
	_, eof, err = s.ReadDir(s.ctx, s.who, id, after, func(e DirEntry) bool {
		if len(entries) == limit {
			return false
		}
		entries = append(entries, e)
		return true
	})
	return entries, eof, err
}

func (s *site) tryList(id fsys.FileID) (names []string, err error) {
	for after, eof := fsys.Cookie(0), false; !eof; {
		var entries []DirEntry
		if entries, eof, err = s.page(id, after, 7); err != nil {
			return nil, err
		}
		for _, e := range entries {
			if after = e.Cookie; !isDots(e.Name) {
				names = append(names, e.Name)
			}
		}
	}
	slices.Sort(names)
	return names, nil
}

func (s *site) lists(name string, want ...string) {
	s.t.Helper()
	got, err := s.tryList(s.id(name))
	s.ok(err)
	if slices.Sort(want); !slices.Equal(got, want) {
		s.t.Fatalf("%q lists %q, want %q", name, got, want)
	}
}

func (s *site) homePath(name string) string { return filepath.Join(s.homeDir, name) }

// putAtHome writes as someone else would, after the clock has moved on.
func (s *site) putAtHome(name, content string) {
	s.t.Helper()
	if s.halt != nil {
		time.Sleep(12 * time.Millisecond)
	}
	s.ok(os.MkdirAll(s.homePath(path.Dir(name)), 0o755))
	if !strings.HasSuffix(name, "/") {
		s.ok(os.WriteFile(s.homePath(name), []byte(content), 0o644))
	}
}

func (s *site) homeHolds(name, want string) {
	s.t.Helper()
	got, err := os.ReadFile(s.homePath(name))
	s.ok(err)
	s.same(name+" at home", string(got), want)
}

func (s *site) homeHas(name, want string) bool {
	got, err := os.ReadFile(s.homePath(name))
	return err == nil && bytes.Equal(got, []byte(want))
}

func (s *site) homeLists(name string, want ...string) {
	s.t.Helper()
	entries, err := os.ReadDir(s.homePath(name))
	s.ok(err)
	var got []string
	for _, e := range entries {
		got = append(got, e.Name())
	}
	if slices.Sort(want); !slices.Equal(got, want) {
		s.t.Fatalf("home's %q lists %q, want %q", name, got, want)
	}
}

func (s *site) homeInfo(name string) os.FileInfo {
	s.t.Helper()
	info, err := os.Lstat(s.homePath(name))
	s.ok(err)
	return info
}

func noise(seed byte, size int) string {
	data := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{seed}).Read(data)
	return string(data)
}

func zeros(size int) string { return strings.Repeat("\x00", size) }

type files = map[string]string
