package dir

import (
	"context"
	"errors"
	"io"
	"os"

	"github.com/go-git/go-billy/v5"
	"golang.org/x/sys/unix"

	"github.com/nearside/nearside/internal/fsys"
	"github.com/nearside/nearside/remote"
)

// osFile is what the files of billy's osfs offer.
type osFile interface {
	billy.File
	io.WriterAt
	Stat() (os.FileInfo, error)
	Sync() error
}

// openContents opens a regular file. Billy goes by path, so what it opens is
// checked against the pinned file before any byte moves.
func (h *home) openContents(n *node, access int) (osFile, error) {
	if err := needRegular(n); err != nil {
		return nil, err
	}
	var opened billy.File
	err := h.asOwner(func() (err error) {
		opened, err = h.contents.OpenFile(n.path, access|unix.O_NOFOLLOW|unix.O_NONBLOCK, 0)
		return err
	}, n)
	if err != nil {
		return nil, failure("open", n.path, staleIfGone(err))
	}
	file := opened.(osFile)
	got, gotErr := file.Stat()
	want, wantErr := os.Stat(n.alias())
	if err = errors.Join(gotErr, wantErr); err == nil && !os.SameFile(got, want) {
		err = fsys.ErrStale
	}
	if err != nil {
		_ = file.Close()
		return nil, failure("open", n.path, err)
	}
	return file, nil
}

func needRegular(n *node) error {
	switch n.file.Attr.Kind {
	case fsys.Regular:
		return nil
	case fsys.Directory:
		return failure("open", n.path, unix.EISDIR)
	default:
		return failure("open", n.path, unix.EINVAL)
	}
}

func (h *home) Read(ctx context.Context, _ fsys.Cred, file remote.Handle, offset int64, buf []byte) (int, remote.File, error) {
	n, err := h.pin(ctx, file)
	if err != nil {
		return 0, remote.File{}, err
	}
	defer n.close()
	if offset < 0 {
		return 0, remote.File{}, failure("read", n.path, unix.EINVAL)
	}
	opened, err := h.openContents(n, os.O_RDONLY)
	if err != nil {
		return 0, remote.File{}, err
	}
	defer func() { _ = opened.Close() }()
	count, err := opened.ReadAt(buf, offset)
	if err != nil && !errors.Is(err, io.EOF) {
		return 0, remote.File{}, failure("read", n.path, err)
	}
	if err := h.refresh(n); err != nil {
		return 0, remote.File{}, err
	}
	return count, n.file, nil
}

func (h *home) Write(ctx context.Context, _ fsys.Cred, file remote.Handle, offset int64, data []byte, stable bool) (remote.Receipt, error) {
	verifier := *h.verifier.Load() // first, so that it is older than any loss of these bytes
	n, err := h.pin(ctx, file)
	if err != nil {
		return remote.Receipt{}, err
	}
	defer n.close()
	if offset < 0 {
		return remote.Receipt{}, failure("write", n.path, unix.EINVAL)
	}
	opened, err := h.openContents(n, os.O_WRONLY)
	if err != nil {
		return remote.Receipt{}, err
	}
	if err := remote.CheckPermit(ctx); err != nil {
		_ = opened.Close()
		return remote.Receipt{}, err
	}
	if _, err = opened.WriteAt(data, offset); err == nil && stable {
		if err := h.synced(n, opened.Sync()); err != nil {
			_ = opened.Close()
			return remote.Receipt{}, err
		}
	}
	if err := errors.Join(err, opened.Close()); err != nil {
		return remote.Receipt{}, failure("write", n.path, err)
	}
	if err := h.refresh(n); err != nil {
		return remote.Receipt{}, err
	}
	return remote.Receipt{Stable: stable, Verifier: verifier, MTime: n.file.Attr.MTime}, nil
}

func (h *home) Commit(ctx context.Context, _ fsys.Cred, file remote.Handle) (fsys.Verifier, error) {
	n, err := h.pin(ctx, file)
	if err != nil {
		return fsys.Verifier{}, err
	}
	defer n.close()
	if err := needRegular(n); err != nil {
		return fsys.Verifier{}, err
	}
	if err := h.sync(n); err != nil {
		return fsys.Verifier{}, err
	}
	return *h.verifier.Load(), nil
}
