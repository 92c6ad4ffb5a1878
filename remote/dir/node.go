package dir

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path"
	"strconv"

	"golang.org/x/sys/unix"

	"github.com/nearside/nearside/internal/fsys"
	"github.com/nearside/nearside/remote"
	"github.com/nearside/nearside/remote/internal/names"
)

// node is a file pinned by an O_PATH descriptor for the length of one call, so
// that a rename meanwhile cannot turn the call on another file.
type node struct {
	fd        int
	path      string // from the top directory, which is ""
	topDevice uint64
	file      remote.File // as of the last refresh
}

func (n *node) close() { _ = unix.Close(n.fd) }

// alias is a path to the pinned file itself, even a symlink, for the calls that
// take no O_PATH descriptor.
func (n *node) alias() string { return "/proc/self/fd/" + strconv.Itoa(n.fd) }

func (h *home) pinTop(ctx context.Context) (*node, error) {
	if err := ctx.Err(); err != nil {
		return nil, err
	}
	fd, err := unix.Open(h.top, unix.O_PATH|unix.O_DIRECTORY|unix.O_CLOEXEC, 0)
	if err != nil {
		return nil, fmt.Errorf("%w: open directory %q: %w", remote.ErrUnreachable, h.top, err)
	}
	return h.describe(&node{fd: fd})
}

// pin returns the file that handle names, if its path still holds that file.
func (h *home) pin(ctx context.Context, handle remote.Handle) (*node, error) {
	steps, err := namesIn(handle)
	if err != nil {
		return nil, err
	}
	n, err := h.pinTop(ctx)
	if err != nil {
		return nil, err
	}
	for _, name := range steps {
		child, err := h.pinBelow(n, name)
		n.close()
		if err != nil {
			return nil, fmt.Errorf("find %q: %w", "/"+handle[handleHeader:], staleIfGone(err))
		}
		n = child
	}
	if n.file.Handle != handle {
		n.close()
		return nil, failure("find", n.path, fsys.ErrStale)
	}
	return n, nil
}

// pinParent pins the directory in which a call uses name.
func (h *home) pinParent(ctx context.Context, dir remote.Handle, name string) (*node, error) {
	if err := names.Check(name); err != nil {
		return nil, err
	}
	return h.pin(ctx, dir)
}

func (h *home) pinBelow(parent *node, name string) (*node, error) {
	childPath := path.Join(parent.path, name)
	fd, err := unix.Openat(parent.fd, name, unix.O_PATH|unix.O_NOFOLLOW|unix.O_CLOEXEC, 0)
	if err != nil {
		return nil, failure("look up", childPath, err)
	}
	return h.describe(&node{fd: fd, path: childPath, topDevice: parent.topDevice})
}

// describe fills in a new node, or closes it.
func (h *home) describe(n *node) (*node, error) {
	if err := h.refresh(n); err != nil {
		n.close()
		return nil, err
	}
	return n, nil
}

func (h *home) refresh(n *node) error {
	var stat unix.Statx_t
	h.modes.RLock()
	err := unix.Statx(n.fd, "", unix.AT_EMPTY_PATH, unix.STATX_BASIC_STATS|unix.STATX_BTIME, &stat)
	h.modes.RUnlock()
	if err != nil {
		return failure("stat", n.path, err)
	}
	n.file = remote.File{Handle: makeHandle(stat.Ino, incarnation(n.fd, &stat), n.path), Attr: attrOf(&stat)}
	// The top's volume is zero whatever number this boot gave its device.
	if device := unix.Mkdev(stat.Dev_major, stat.Dev_minor); n.path == "" {
		n.topDevice = device
	} else if device != n.topDevice {
		n.file.Volume = device
	}
	// Reading such a file widens its mode for a moment, which moves its ctime.
	// That must not look like a change.
	if h.self != 0 && n.file.Attr.UID == h.self && n.file.Attr.Mode&unix.S_IRUSR == 0 {
		n.file.Attr.CTime = n.file.Attr.MTime
	}
	return nil
}

var formats = map[fsys.Kind]uint32{
	fsys.Regular:     unix.S_IFREG,
	fsys.Directory:   unix.S_IFDIR,
	fsys.BlockDevice: unix.S_IFBLK,
	fsys.CharDevice:  unix.S_IFCHR,
	fsys.Symlink:     unix.S_IFLNK,
	fsys.Socket:      unix.S_IFSOCK,
	fsys.FIFO:        unix.S_IFIFO,
}

func attrOf(stat *unix.Statx_t) fsys.Attr {
	attr := fsys.Attr{
		ID:     fsys.FileID(stat.Ino),
		Mode:   fsys.Mode(stat.Mode) & fsys.ModeBits,
		Links:  stat.Nlink,
		UID:    fsys.UID(stat.Uid),
		GID:    fsys.GID(stat.Gid),
		Size:   int64(stat.Size),
		Used:   int64(stat.Blocks) * 512,
		Device: fsys.Device{Major: stat.Rdev_major, Minor: stat.Rdev_minor},
		ATime:  timeOf(stat.Atime),
		MTime:  timeOf(stat.Mtime),
		CTime:  timeOf(stat.Ctime),
	}
	for kind, format := range formats {
		if uint32(stat.Mode)&unix.S_IFMT == format {
			attr.Kind = kind
		}
	}
	return attr
}

func timeOf(t unix.StatxTimestamp) fsys.Time { return fsys.Time(t.Sec*1e9 + int64(t.Nsec)) }

// asOwner runs do. If a mode forbids it, asOwner runs it once more with the
// owner's rights to those of nodes that the process owns widened meanwhile.
func (h *home) asOwner(do func() error, nodes ...*node) (err error) {
	if err := do(); !errors.Is(err, unix.EACCES) {
		return err
	}
	h.modes.Lock()
	defer h.modes.Unlock()
	for _, n := range nodes {
		var stat unix.Stat_t
		if err := unix.Fstat(n.fd, &stat); err != nil {
			return err
		}
		mode, rights := stat.Mode&uint32(fsys.ModeBits), uint32(unix.S_IRUSR|unix.S_IWUSR)
		if n.file.Attr.Kind == fsys.Directory {
			rights |= unix.S_IXUSR
		}
		if fsys.UID(stat.Uid) != h.self || mode&rights == rights {
			continue
		}
		if err := unix.Chmod(n.alias(), mode|rights); err != nil {
			return err
		}
		defer func() { err = errors.Join(err, unix.Chmod(n.alias(), mode)) }()
	}
	return do()
}

// reopen opens a directory or a regular file, to list it or to sync it.
func (h *home) reopen(n *node) (opened *os.File, err error) {
	err = h.asOwner(func() (err error) {
		opened, err = os.Open(n.alias())
		return err
	}, n)
	if err != nil {
		return nil, failure("open", n.path, err)
	}
	return opened, nil
}

// sync puts a directory or a regular file on stable storage.
func (h *home) sync(n *node) error {
	opened, err := h.reopen(n)
	if err != nil {
		return err
	}
	defer func() { _ = opened.Close() }()
	return h.synced(n, opened.Sync())
}

// synced takes the outcome of a sync. The kernel reports lost writes only once,
// so a failure renews the verifier: no later Commit may vouch for them.
func (h *home) synced(n *node, err error) error {
	if err == nil {
		return nil
	}
	h.renewVerifier()
	return failure("sync", n.path, err)
}
