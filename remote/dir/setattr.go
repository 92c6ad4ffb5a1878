package dir

import (
	"context"
	"errors"
	"os"

	"golang.org/x/sys/unix"

	"github.com/nearside/nearside/internal/fsys"
	"github.com/nearside/nearside/remote"
)

// unchanged is the id that tells chown to leave one alone.
const unchanged = -1

func (h *home) SetAttr(ctx context.Context, _ fsys.Cred, file remote.Handle, change fsys.Change) (remote.File, error) {
	n, err := h.pin(ctx, file)
	if err != nil {
		return remote.File{}, err
	}
	defer n.close()
	if err := remote.CheckPermit(ctx); err != nil {
		return remote.File{}, err
	}
	if err := h.apply(n, change); err != nil {
		return remote.File{}, err
	}
	if canSync(n.file.Attr.Kind) {
		err = h.sync(n)
	} else {
		err = h.syncVolume(ctx, n)
	}
	if err != nil {
		return remote.File{}, err
	}
	err = h.refresh(n)
	return n.file, err
}

func canSync(kind fsys.Kind) bool { return kind == fsys.Regular || kind == fsys.Directory }

// syncVolume is for the files that cannot be opened, and so not synced alone.
func (h *home) syncVolume(ctx context.Context, n *node) error {
	if n.file.Volume != 0 {
		unix.Sync()
		return nil
	}
	top, err := h.pinTop(context.WithoutCancel(ctx))
	if err != nil {
		return err
	}
	defer top.close()
	opened, err := h.reopen(top)
	if err != nil {
		return err
	}
	defer func() { _ = opened.Close() }()
	return h.synced(n, unix.Syncfs(int(opened.Fd())))
}

// apply sets the mode after the size and the owner, which may clear its set-id
// bits, and the times last.
func (h *home) apply(n *node, change fsys.Change) error {
	if change.Has(fsys.FieldSize) {
		if err := h.truncate(n, change.Size); err != nil {
			return err
		}
	}
	if err := h.setOwnerAndMode(n, change); err != nil {
		return failure("set owner and mode of", n.path, err)
	}
	times := []unix.Timespec{
		timespec(change, fsys.FieldATime, fsys.FieldATimeNow, change.ATime),
		timespec(change, fsys.FieldMTime, fsys.FieldMTimeNow, change.MTime),
	}
	if err := unix.UtimesNanoAt(unix.AT_FDCWD, n.alias(), times, 0); err != nil {
		return failure("set times of", n.path, err)
	}
	return nil
}

func (h *home) truncate(n *node, size int64) error {
	opened, err := h.openContents(n, os.O_WRONLY)
	if err != nil {
		return err
	}
	if err := errors.Join(opened.Truncate(size), opened.Close()); err != nil {
		return failure("truncate", n.path, err)
	}
	return nil
}

func (h *home) setOwnerAndMode(n *node, change fsys.Change) error {
	h.modes.Lock()
	defer h.modes.Unlock()
	// One at a time: an ordinary user may be allowed the group but not the user.
	if change.Has(fsys.FieldUID) && change.UID != n.file.Attr.UID {
		if err := chownIfAllowed(n, int(change.UID), unchanged); err != nil {
			return err
		}
	}
	if change.Has(fsys.FieldGID) && change.GID != n.file.Attr.GID {
		if err := chownIfAllowed(n, unchanged, int(change.GID)); err != nil {
			return err
		}
	}
	if change.Has(fsys.FieldMode) && n.file.Attr.Kind != fsys.Symlink {
		return unix.Chmod(n.alias(), uint32(change.Mode&fsys.ModeBits))
	}
	return nil
}

// chownIfAllowed skips a change that the process has no right to make. EINVAL
// says that its user namespace lacks the id.
func chownIfAllowed(n *node, uid, gid int) error {
	err := unix.Fchownat(n.fd, "", uid, gid, unix.AT_EMPTY_PATH)
	if errors.Is(err, unix.EPERM) || errors.Is(err, unix.EINVAL) {
		return nil
	}
	return err
}

func timespec(change fsys.Change, explicit, now fsys.Fields, t fsys.Time) unix.Timespec {
	switch {
	case change.Has(now):
		return unix.Timespec{Nsec: unix.UTIME_NOW}
	case change.Has(explicit):
		return unix.NsecToTimespec(int64(t))
	default:
		return unix.Timespec{Nsec: unix.UTIME_OMIT}
	}
}
