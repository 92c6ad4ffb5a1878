package acceptance

import (
	"fmt"
	"io/fs"
	"math/rand/v2"
	"os"
	"path/filepath"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"
)

// noise returns incompressible bytes that depend only on the seed.
func noise(seed uint64, size int) []byte {
	var key [32]byte
	copy(key[:], fmt.Sprint(seed))
	data := make([]byte, size)
	_, _ = rand.NewChaCha8(key).Read(data)
	return data
}

type sourceOptions struct {
	dirs, filesPerDir int
	// owners are used in turn, as both user and group.
	owners []int
	// forGoNFS leaves out hard links and the sticky bit, which go-nfs cannot store.
	forGoNFS bool
}

// source is a tree with the awkward things that real ones have, and its tarball.
type source struct {
	tarball string
	tree    tree
}

func newSource(t *testing.T, o sourceOptions) source {
	t.Helper()
	work := t.TempDir()
	top := filepath.Join(work, "src")
	in := func(name string) string { return filepath.Join(top, name) }
	rng := rand.New(rand.NewPCG(1, 1))
	put := func(name string, size int, mode fs.FileMode) {
		check(t, os.MkdirAll(filepath.Dir(in(name)), 0o755))
		check(t, os.WriteFile(in(name), noise(rng.Uint64(), size), mode))
	}

	modes := []fs.FileMode{0o644, 0o444, 0o755, 0o600, 0o400}
	for d := range o.dirs {
		for f := range o.filesPerDir {
			put(fmt.Sprintf("pkg%d/sub%d/file%d.c", d/3, d, f), rng.IntN(1<<rng.IntN(17)), modes[f%len(modes)])
		}
	}
	put("large", 3<<20+1, 0o444)
	put("empty", 0, 0o644)
	put("caf\xe9/\xff\xfe not UTF-8", 100, 0o644)
	put("日本語 and\na newline", 100, 0o644)
	put("sealed/inner/file", 5000, 0o444)
	check(t, os.Mkdir(in("vacant"), 0o700))
	check(t, os.Symlink("large", in("near")))
	check(t, os.Symlink("../nowhere/\xff", in("pkg0/dangling")))
	check(t, syscall.Mkfifo(in("pipe"), 0o640))
	if !o.forGoNFS {
		check(t, os.Chmod(in("vacant"), 0o777|fs.ModeSticky))
		check(t, os.Link(in("large"), in("pkg0/large again")))
		check(t, os.Link(in("large"), in("sealed/large once more")))
	}

	turn := 0
	check(t, filepath.WalkDir(top, func(name string, _ fs.DirEntry, err error) error {
		check(t, err)
		turn++
		owner := o.owners[turn%len(o.owners)]
		check(t, os.Lchown(name, owner, owner))
		when := unix.NsecToTimespec(time.Date(2020, 1, 1, turn, 0, 0, turn*1001, time.UTC).UnixNano())
		return unix.UtimesNanoAt(unix.AT_FDCWD, name, []unix.Timespec{when, when}, unix.AT_SYMLINK_NOFOLLOW)
	}))
	check(t, os.Chmod(in("sealed/inner"), 0o500))
	check(t, os.Chmod(in("sealed"), 0o555))

	run(t, work, "tar", "--create", "--format=posix", "--numeric-owner", "--file=src.tar", "src")
	return source{tarball: filepath.Join(work, "src.tar"), tree: localTree(t, top)}
}

// untar unpacks the tarball on its standard input into src.
const untar = "tar --extract --preserve-permissions --delay-directory-restore --numeric-owner"
