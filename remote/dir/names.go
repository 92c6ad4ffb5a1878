package dir

import (
	"context"
	"errors"
	"path"

	"golang.org/x/sys/unix"

	"github.com/nearside/nearside/internal/fsys"
	"github.com/nearside/nearside/remote"
)

func (h *home) Create(ctx context.Context, who fsys.Cred, dir remote.Handle, name string, spec fsys.Spec) (remote.File, error) {
	parent, err := h.pinParent(ctx, dir, name)
	if err != nil {
		return remote.File{}, err
	}
	defer parent.close()
	if err := remote.CheckPermit(ctx); err != nil {
		return remote.File{}, err
	}
	if err := h.asOwner(func() error { return makeFile(parent, name, spec) }, parent); err != nil {
		return remote.File{}, failure("create", path.Join(parent.path, name), err)
	}
	child, err := h.pinBelow(parent, name)
	if err != nil {
		return remote.File{}, err
	}
	defer child.close()
	if err := h.apply(child, firstAttrs(who, parent.file.Attr, spec)); err != nil {
		// A refusal must leave the name free.
		_ = h.unlink(parent, name, spec.Kind)
		return remote.File{}, err
	}
	if canSync(spec.Kind) {
		err = h.sync(child)
	} else {
		// Moving the parent's ctime makes its sync commit the journal as far as
		// the child's attributes. Without the right to, the name is still synced.
		err = chownIfAllowed(parent, unchanged, unchanged)
	}
	if err := errors.Join(err, h.sync(parent), h.refresh(child)); err != nil {
		return remote.File{}, err
	}
	return child.file, nil
}

// makeFile makes a file that only the process can use, until it has its owner.
func makeFile(parent *node, name string, spec fsys.Spec) error {
	format, known := formats[spec.Kind]
	switch {
	case !known:
		return unix.EINVAL
	case spec.Kind == fsys.Directory:
		return unix.Mkdirat(parent.fd, name, 0o700)
	case spec.Kind == fsys.Symlink:
		return unix.Symlinkat(spec.Target, parent.fd, name)
	case spec.Kind == fsys.Regular:
		fd, err := unix.Openat(parent.fd, name, unix.O_CREAT|unix.O_EXCL|unix.O_WRONLY|unix.O_CLOEXEC, 0o600)
		if err != nil {
			return err
		}
		return unix.Close(fd)
	default:
		return unix.Mknodat(parent.fd, name, format|0o600, int(unix.Mkdev(spec.Device.Major, spec.Device.Minor)))
	}
}

// firstAttrs gives a new file to its creator, where spec does not say otherwise.
func firstAttrs(who fsys.Cred, parent fsys.Attr, spec fsys.Spec) fsys.Change {
	change := spec.Attrs
	if !change.Has(fsys.FieldUID) {
		change.UID = who.UID
	}
	if !change.Has(fsys.FieldGID) {
		change.GID = who.GID
		if parent.Mode&fsys.SetGID != 0 {
			change.GID = parent.GID
		}
	}
	change.Fields |= fsys.FieldUID | fsys.FieldGID
	if spec.Kind != fsys.Regular {
		change.Fields &^= fsys.FieldSize
	}
	return change
}

func (h *home) Link(ctx context.Context, _ fsys.Cred, file, dir remote.Handle, name string) error {
	parent, err := h.pinParent(ctx, dir, name)
	if err != nil {
		return err
	}
	defer parent.close()
	n, err := h.pin(ctx, file)
	if err != nil {
		return err
	}
	defer n.close()
	// Following the alias arrives at the pinned file, and no further.
	link := func() error { return unix.Linkat(unix.AT_FDCWD, n.alias(), parent.fd, name, unix.AT_SYMLINK_FOLLOW) }
	if err := remote.CheckPermit(ctx); err != nil {
		return err
	}
	if err := h.asOwner(link, parent); err != nil {
		return failure("link", path.Join(parent.path, name), staleIfUnlinked(err))
	}
	return h.sync(parent)
}

// staleIfUnlinked is for a call that looks up no name: if it finds no file,
// one that it had pinned has been removed.
func staleIfUnlinked(err error) error {
	if errors.Is(err, unix.ENOENT) {
		return fsys.ErrStale
	}
	return err
}

func (h *home) Rename(ctx context.Context, _ fsys.Cred, fromDir remote.Handle, fromName string, toDir remote.Handle, toName string) error {
	from, err := h.pinParent(ctx, fromDir, fromName)
	if err != nil {
		return err
	}
	defer from.close()
	to, err := h.pinParent(ctx, toDir, toName)
	if err != nil {
		return err
	}
	defer to.close()
	moved, err := h.pinBelow(from, fromName)
	if err != nil {
		return err
	}
	defer moved.close()
	written := []*node{from, to}
	if moved.file.Attr.Kind == fsys.Directory {
		written = append(written, moved) // its ".." changes
	}
	if err := remote.CheckPermit(ctx); err != nil {
		return err
	}
	err = h.asOwner(func() error { return unix.Renameat(from.fd, fromName, to.fd, toName) }, written...)
	if errors.Is(err, unix.EEXIST) {
		err = unix.ENOTEMPTY // as XFS puts it
	}
	if err != nil {
		return failure("rename", moved.path, err)
	}
	if err := h.sync(to); err != nil || fromDir == toDir {
		return err
	}
	return h.sync(from)
}

func (h *home) Remove(ctx context.Context, _ fsys.Cred, dir remote.Handle, name string, kind fsys.Kind) error {
	parent, err := h.pinParent(ctx, dir, name)
	if err != nil {
		return err
	}
	defer parent.close()
	if err := remote.CheckPermit(ctx); err != nil {
		return err
	}
	if err := h.unlink(parent, name, kind); err != nil {
		return failure("remove", path.Join(parent.path, name), err)
	}
	return h.sync(parent)
}

func (h *home) unlink(parent *node, name string, kind fsys.Kind) error {
	flags := 0
	if kind == fsys.Directory {
		flags = unix.AT_REMOVEDIR
	}
	return h.asOwner(func() error { return unix.Unlinkat(parent.fd, name, flags) }, parent)
}
