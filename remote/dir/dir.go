// Package dir makes a local directory a home.
//
// Contents move through go-billy. Names and attributes use Linux's calls on
// open descriptors, because billy follows a final symlink when it removes or
// renames, and makes missing parents unasked. No symlink below the top
// directory is ever followed.
//
// The home acts with the rights of the process. A caller's credentials only
// decide who owns a new file.
package dir

import (
	"context"
	"crypto/rand"
	"errors"
	"io"
	"os"
	"path/filepath"
	"sync"
	"sync/atomic"

	"github.com/go-git/go-billy/v5"
	"github.com/go-git/go-billy/v5/osfs"
	"golang.org/x/sys/unix"

	"github.com/nearside/nearside/internal/fsys"
	"github.com/nearside/nearside/remote"
	"github.com/nearside/nearside/remote/internal/names"
)

// listPage is the most entries that List hands over at once.
const listPage = 1024

type home struct {
	top      string
	contents billy.Filesystem
	self     fsys.UID
	verifier atomic.Pointer[fsys.Verifier]

	// modes is held to set or widen a mode, and read-held to look at one, so
	// that a mode widened for a moment is never reported or kept.
	modes sync.RWMutex
}

// New returns the home whose top directory is path. While that directory is
// missing, the home is unreachable.
func New(path string) remote.Home {
	// Billy refuses a base with ".." in it.
	if absolute, err := filepath.Abs(path); err == nil {
		path = absolute
	}
	h := &home{
		top:      path,
		contents: osfs.New(path, osfs.WithBoundOS(), osfs.WithDeduplicatePath(false)),
		self:     fsys.UID(os.Geteuid()),
	}
	h.renewVerifier()
	return h
}

func (h *home) renewVerifier() {
	var verifier fsys.Verifier
	_, _ = rand.Read(verifier[:]) // never fails
	h.verifier.Store(&verifier)
}

func (h *home) Close() error { return nil }

func (h *home) Ping(ctx context.Context) error {
	_, err := h.Root(ctx)
	return err
}

func (h *home) Root(ctx context.Context) (remote.File, error) {
	top, err := h.pinTop(ctx)
	if err != nil {
		return remote.File{}, err
	}
	defer top.close()
	return top.file, nil
}

func (h *home) Space(ctx context.Context, root remote.Handle) (fsys.Space, error) {
	n, err := h.pin(ctx, root)
	if err != nil {
		return fsys.Space{}, err
	}
	defer n.close()
	var stat unix.Statfs_t
	if err := unix.Fstatfs(n.fd, &stat); err != nil {
		return fsys.Space{}, failure("measure", n.path, err)
	}
	block := uint64(stat.Frsize)
	return fsys.Space{
		TotalBytes:     stat.Blocks * block,
		FreeBytes:      stat.Bfree * block,
		AvailableBytes: stat.Bavail * block,
		TotalFiles:     stat.Files,
		FreeFiles:      stat.Ffree,
	}, nil
}

func (h *home) Stat(ctx context.Context, _ fsys.Cred, file remote.Handle) (remote.File, error) {
	n, err := h.pin(ctx, file)
	if err != nil {
		return remote.File{}, err
	}
	defer n.close()
	return n.file, nil
}

func (h *home) Lookup(ctx context.Context, _ fsys.Cred, dir remote.Handle, name string) (remote.File, error) {
	parent, err := h.pinParent(ctx, dir, name)
	if err != nil {
		return remote.File{}, err
	}
	defer parent.close()
	return h.lookup(parent, name)
}

func (h *home) lookup(parent *node, name string) (remote.File, error) {
	child, err := h.pinBelow(parent, name)
	if err != nil {
		return remote.File{}, err
	}
	defer child.close()
	return child.file, nil
}

func (h *home) List(ctx context.Context, _ fsys.Cred, dir remote.Handle, page func([]remote.Entry) error) error {
	n, err := h.pin(ctx, dir)
	if err != nil {
		return err
	}
	defer n.close()
	if n.file.Attr.Kind != fsys.Directory {
		return failure("list", n.path, unix.ENOTDIR)
	}
	listing, err := h.reopen(n)
	if err != nil {
		return err
	}
	defer func() { _ = listing.Close() }()
	for ctx.Err() == nil {
		batch, err := listing.Readdirnames(listPage)
		if errors.Is(err, io.EOF) {
			return nil
		}
		if err != nil {
			return failure("list", n.path, staleIfGone(err))
		}
		entries, err := h.lookupAll(n, batch)
		if err != nil {
			return err
		}
		if err := page(entries); err != nil {
			return err
		}
	}
	return ctx.Err()
}

// lookupAll leaves out the names that have been removed since they were listed.
func (h *home) lookupAll(parent *node, batch []string) ([]remote.Entry, error) {
	entries := make([]remote.Entry, 0, len(batch))
	for _, name := range batch {
		if names.Check(name) != nil {
			continue
		}
		file, err := h.lookup(parent, name)
		if errors.Is(err, fsys.ErrNotExist) {
			continue
		}
		if err != nil {
			return nil, err
		}
		entries = append(entries, remote.Entry{Name: name, File: file})
	}
	return entries, nil
}

func (h *home) ReadLink(ctx context.Context, _ fsys.Cred, file remote.Handle) (string, error) {
	n, err := h.pin(ctx, file)
	if err != nil {
		return "", err
	}
	defer n.close()
	if n.file.Attr.Kind != fsys.Symlink {
		return "", failure("read link", n.path, unix.EINVAL)
	}
	target := make([]byte, fsys.MaxTargetLen)
	length, err := unix.Readlinkat(n.fd, "", target)
	if err != nil {
		return "", failure("read link", n.path, err)
	}
	return string(target[:length]), nil
}
