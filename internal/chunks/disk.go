package chunks

import (
	"errors"
	"fmt"
	"io"
	"os"
	"unsafe"

	"github.com/cockroachdb/pebble/v2/vfs"
	"golang.org/x/sys/unix"

	"github.com/nearside/nearside/internal/fsys"
)

type openMode int

const (
	openExisting openMode = iota
	openOrCreate
	openUncached // creates; buffers, offsets and lengths are aligned to blocks
)

// A disk is all that the store asks of the operating system.
type disk interface {
	MkdirAll(dir string) error
	Open(path string, mode openMode) (diskFile, error)
	Remove(path string) error
	// List calls visit with each name in dir until it returns an error.
	List(dir string, visit func(name string) error) error
	SyncDir(dir string) error
	// SyncAll syncs every file on dir's file system.
	SyncAll(dir string) error
	Available(dir string) (int64, error)
	MaxOpenFiles() (uint64, error)
	LedgerFS() vfs.FS
}

type diskFile interface {
	io.ReaderAt
	io.WriterAt
	io.Closer
	Size() (int64, error)
	Sync() error
	// StartSync begins to write r out. It promises nothing.
	StartSync(r fsys.Range)
	// Punch frees r, which then reads as zeros.
	Punch(r fsys.Range) error
	// NextData finds the first allocated byte at or after off, or returns io.EOF.
	NextData(off int64) (int64, error)
}

// alignedBuffer suits a file opened with openUncached.
func alignedBuffer(size int64) []byte {
	b := make([]byte, size+blockSize)
	skip := int64(-uintptr(unsafe.Pointer(&b[0])) % blockSize)
	return b[skip : skip+size : skip+size]
}

// markNoSpace makes the system's ways to say that the disk is full match fsys.ErrNoSpace.
func markNoSpace(err error) error {
	if errors.Is(err, unix.ENOSPC) || errors.Is(err, unix.EDQUOT) {
		return fmt.Errorf("%w: %w", fsys.ErrNoSpace, err)
	}
	return err
}

type osDisk struct{}

func (osDisk) MkdirAll(dir string) error { return os.MkdirAll(dir, 0o700) }
func (osDisk) Remove(path string) error  { return os.Remove(path) }
func (osDisk) LedgerFS() vfs.FS          { return vfs.Default }

func (osDisk) Open(path string, mode openMode) (diskFile, error) {
	flags := os.O_RDWR
	if mode != openExisting {
		flags |= os.O_CREATE
	}
	f, err := os.OpenFile(path, flags, 0o600)
	if err != nil {
		return nil, err
	}
	file := osFile{f, int(f.Fd())}
	if mode == openUncached {
		// A file system that refuses direct I/O works as well through the page cache.
		_, _ = unix.FcntlInt(f.Fd(), unix.F_SETFL, unix.O_DIRECT)
	}
	return file, nil
}

func withDir(dir string, use func(*os.File) error) error {
	f, err := os.Open(dir)
	if err != nil {
		return err
	}
	return errors.Join(use(f), f.Close())
}

func (osDisk) List(dir string, visit func(string) error) error {
	return withDir(dir, func(f *os.File) error {
		for {
			names, err := f.Readdirnames(1024)
			if errors.Is(err, io.EOF) {
				return nil
			} else if err != nil {
				return err
			}
			for _, name := range names {
				if err := visit(name); err != nil {
					return err
				}
			}
		}
	})
}

func (osDisk) SyncDir(dir string) error { return withDir(dir, (*os.File).Sync) }

func (osDisk) SyncAll(dir string) error {
	return withDir(dir, func(f *os.File) error {
		return retry("syncfs", dir, func() error { return unix.Syncfs(int(f.Fd())) })
	})
}

func (osDisk) Available(dir string) (int64, error) {
	var stat unix.Statfs_t
	err := retry("statfs", dir, func() error { return unix.Statfs(dir, &stat) })
	return int64(stat.Bavail) * stat.Bsize, err
}

func (osDisk) MaxOpenFiles() (uint64, error) {
	var limit unix.Rlimit
	err := unix.Getrlimit(unix.RLIMIT_NOFILE, &limit)
	return limit.Cur, err
}

func retry(op, path string, call func() error) error {
	for {
		if err := call(); err == nil {
			return nil
		} else if !errors.Is(err, unix.EINTR) {
			return &os.PathError{Op: op, Path: path, Err: err}
		}
	}
}

type osFile struct {
	*os.File
	fd int
}

func (f osFile) Size() (int64, error) { return f.Seek(0, io.SeekEnd) }

func (f osFile) Sync() error {
	return retry("fdatasync", f.Name(), func() error { return unix.Fdatasync(f.fd) })
}

func (f osFile) StartSync(r fsys.Range) {
	_ = unix.SyncFileRange(f.fd, r.Start, r.Len(), unix.SYNC_FILE_RANGE_WRITE) // Sync reports errors
}

func (f osFile) Punch(r fsys.Range) error {
	return retry("punch a hole in", f.Name(), func() error {
		return unix.Fallocate(f.fd, unix.FALLOC_FL_PUNCH_HOLE|unix.FALLOC_FL_KEEP_SIZE, r.Start, r.Len())
	})
}

func (f osFile) NextData(off int64) (int64, error) {
	next, err := f.Seek(off, unix.SEEK_DATA)
	if errors.Is(err, unix.ENXIO) {
		return 0, io.EOF
	}
	return next, err
}
