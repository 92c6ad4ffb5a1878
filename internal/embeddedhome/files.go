package embeddedhome

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"sync"
	"time"

	"github.com/go-git/go-billy/v5"
	"github.com/go-git/go-billy/v5/osfs"
	"golang.org/x/sys/unix"
)

// files is billy's osfs, made to behave as an NFS server must: it follows no
// final symlink, makes no missing parent, and lets the owner use a file whatever
// its mode. It also sets owners and times and makes special files.
type files struct {
	billy.Filesystem
	root *os.Root

	// modes is held to set or widen a mode, and read-held to look at one.
	modes sync.RWMutex
}

func openFiles(dir string) (*files, error) {
	dir, err := filepath.Abs(dir)
	if err != nil {
		return nil, err
	}
	root, err := os.OpenRoot(dir)
	if err != nil {
		return nil, err
	}
	return &files{Filesystem: osfs.New(dir, osfs.WithBoundOS(), osfs.WithDeduplicatePath(false)), root: root}, nil
}

func (f *files) close() { _ = f.root.Close() }

// Join calls the top directory ".", as os.Root does.
func (f *files) Join(steps ...string) string { return filepath.Clean(filepath.Join(steps...)) }

func (f *files) Stat(path string) (fs.FileInfo, error) { return f.Lstat(path) }

func (f *files) Lstat(path string) (fs.FileInfo, error) {
	f.modes.RLock()
	defer f.modes.RUnlock()
	info, err := f.root.Lstat(path)
	if errors.Is(err, unix.ENOTDIR) {
		err = fs.ErrNotExist // a file has taken a parent's place
	}
	return info, err
}

// ReadDir leaves out a name that is removed meanwhile, where osfs would fail.
func (f *files) ReadDir(path string) ([]fs.FileInfo, error) {
	f.modes.RLock()
	defer f.modes.RUnlock()
	dir, err := f.root.OpenFile(path, os.O_RDONLY|unix.O_DIRECTORY, 0)
	if err != nil {
		return nil, err
	}
	defer func() { _ = dir.Close() }()
	return dir.Readdir(0)
}

func (f *files) Open(path string) (billy.File, error) { return f.OpenFile(path, os.O_RDONLY, 0) }

func (f *files) OpenFile(path string, flag int, perm fs.FileMode) (billy.File, error) {
	info, err := f.Lstat(path)
	if err != nil {
		return nil, err
	}
	if !info.Mode().IsRegular() {
		return nil, &fs.PathError{Op: "open", Path: path, Err: unix.EINVAL}
	}
	file, err := f.Filesystem.OpenFile(path, flag, perm)
	if !errors.Is(err, fs.ErrPermission) {
		return file, err
	}
	f.modes.Lock()
	defer f.modes.Unlock()
	if info, err = f.root.Lstat(path); err != nil {
		return nil, err
	}
	if err := f.root.Chmod(path, info.Mode()|0o600); err != nil {
		return nil, err
	}
	defer func() { _ = f.root.Chmod(path, info.Mode()) }()
	return f.Filesystem.OpenFile(path, flag, perm)
}

// created gives a new file the name by which go-nfs will look it up.
type created struct {
	billy.File
	path string
}

func (c created) Name() string { return c.path }

func (f *files) Create(path string) (billy.File, error) {
	if made, err := f.root.OpenFile(path, os.O_CREATE|os.O_EXCL, 0o666); err == nil {
		_ = made.Close()
	} else if !errors.Is(err, fs.ErrExist) {
		return nil, err
	}
	file, err := f.OpenFile(path, os.O_RDWR, 0)
	if err != nil {
		return nil, err
	}
	return created{file, path}, nil
}

func (f *files) MkdirAll(path string, perm fs.FileMode) error { return f.root.Mkdir(path, perm.Perm()) }
func (f *files) Symlink(target, path string) error            { return f.root.Symlink(target, path) }
func (f *files) Readlink(path string) (string, error)         { return f.root.Readlink(path) }
func (f *files) Remove(path string) error                     { return f.root.Remove(path) }
func (f *files) Link(from, to string) error                   { return f.root.Link(from, to) }

// Rename lets a directory replace an empty one, which package os does not.
func (f *files) Rename(from, to string) error {
	return f.inParent(from, func(fromDir int, fromName string) error {
		return f.inParent(to, func(toDir int, toName string) error {
			return unix.Renameat(fromDir, fromName, toDir, toName)
		})
	})
}

func (f *files) Chmod(path string, mode fs.FileMode) error {
	f.modes.Lock()
	defer f.modes.Unlock()
	if info, err := f.root.Lstat(path); err != nil || info.Mode().Type() == fs.ModeSymlink {
		return err
	}
	return f.root.Chmod(path, mode)
}

func (f *files) Chown(path string, uid, gid int) error { return f.Lchown(path, uid, gid) }

// Lchown skips a change that the process has no right to make. EINVAL says that
// its user namespace lacks the id.
func (f *files) Lchown(path string, uid, gid int) error {
	err := f.root.Lchown(path, uid, gid)
	if errors.Is(err, unix.EPERM) || errors.Is(err, unix.EINVAL) {
		return nil
	}
	return err
}

func (f *files) Chtimes(path string, atime, mtime time.Time) error {
	times := []unix.Timespec{unix.NsecToTimespec(atime.UnixNano()), unix.NsecToTimespec(mtime.UnixNano())}
	return f.inParent(path, func(dir int, name string) error {
		return unix.UtimesNanoAt(dir, name, times, unix.AT_SYMLINK_NOFOLLOW)
	})
}

// Mknod makes a block device: go-nfs never asks for a character device.
func (f *files) Mknod(path string, mode, major, minor uint32) error {
	return f.makeSpecial(path, unix.S_IFBLK|mode&0o777, unix.Mkdev(major, minor))
}

func (f *files) Mkfifo(path string, mode uint32) error {
	return f.makeSpecial(path, unix.S_IFIFO|mode&0o777, 0)
}

func (f *files) Socket(path string) error { return f.makeSpecial(path, unix.S_IFSOCK|0o666, 0) }

func (f *files) makeSpecial(path string, mode uint32, device uint64) error {
	return f.inParent(path, func(dir int, name string) error { return unix.Mknodat(dir, name, mode, int(device)) })
}

// inParent is for the calls that os.Root lacks.
func (f *files) inParent(path string, do func(dir int, name string) error) error {
	if !filepath.IsLocal(path) {
		return &fs.PathError{Op: "open", Path: path, Err: unix.EACCES}
	}
	parent, err := f.root.OpenFile(filepath.Dir(path), os.O_RDONLY|unix.O_DIRECTORY, 0)
	if err != nil {
		return err
	}
	defer func() { _ = parent.Close() }()
	return do(int(parent.Fd()), filepath.Base(path))
}
