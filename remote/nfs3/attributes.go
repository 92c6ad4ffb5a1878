package nfs3

import (
	"context"
	"fmt"

	"github.com/nearside/nearside/internal/fsys"
	"github.com/nearside/nearside/internal/nfs3wire"
	"github.com/nearside/nearside/internal/oncrpc"
	"github.com/nearside/nearside/internal/xdr"
	"github.com/nearside/nearside/remote"
)

func (h *home) Stat(ctx context.Context, who fsys.Cred, file remote.Handle) (remote.File, error) {
	o, err := parseHandle(file)
	if err != nil {
		return remote.File{}, err
	}
	return h.stat(ctx, who, o)
}

func (h *home) stat(ctx context.Context, who fsys.Cred, o object) (remote.File, error) {
	return h.complete(ctx, who, o, remote.File{})
}

// complete makes a File of the attributes that a reply had for o, and fetches
// them if it had none.
func (h *home) complete(ctx context.Context, who fsys.Cred, o object, file remote.File) (remote.File, error) {
	if file.Attr.Kind == 0 {
		err := h.call(ctx, request{procedure: procGetAttr, who: who, args: o.args(), decode: func(d *xdr.Decoder) {
			file.Attr, file.Volume = nfs3wire.DecodeAttr(d)
		}})
		if err != nil {
			return remote.File{}, err
		}
	}
	if err := o.check(file.Attr); err != nil {
		return remote.File{}, err
	}
	return o.named(file), nil
}

func (h *home) SetAttr(ctx context.Context, who fsys.Cred, file remote.Handle, change fsys.Change) (remote.File, error) {
	o, err := parseHandle(file)
	if err != nil {
		return remote.File{}, err
	}
	if change.Has(fsys.FieldSize) && change.Size < 0 {
		return remote.File{}, fmt.Errorf("size %d: %w", change.Size, fsys.ErrInvalid)
	}
	after, err := h.setAttr(ctx, who, o, change)
	if err == nil && change.Has(fsys.FieldMode) && change.Has(fsys.FieldUID|fsys.FieldGID) && after.Attr.Mode != change.Mode {
		// Servers clear the set-id bits that come with a new owner.
		return h.setAttr(ctx, who, o, fsys.Change{Fields: fsys.FieldMode, Mode: change.Mode})
	}
	return after, err
}

func (h *home) setAttr(ctx context.Context, who fsys.Cred, o object, change fsys.Change) (remote.File, error) {
	const guarded = false
	args := xdr.AppendBool(nfs3wire.AppendChange(o.args(), change), guarded)
	var after remote.File
	err := h.call(ctx, request{procedure: procSetAttr, who: who, args: args, decode: func(d *xdr.Decoder) {
		after = decodeAfterChange(d)
	}})
	if err != nil {
		return remote.File{}, err
	}
	return h.complete(ctx, who, o, after)
}

func (h *home) ReadLink(ctx context.Context, who fsys.Cred, file remote.Handle) (string, error) {
	o, err := parseHandle(file)
	if err != nil {
		return "", err
	}
	var link remote.File
	var target string
	err = h.call(ctx, request{procedure: procReadLink, who: who, args: o.args(), decode: func(d *xdr.Decoder) {
		link, target = decodePostOp(d), d.String(oncrpc.MaxPayload)
	}})
	if err == nil {
		err = o.check(link.Attr)
	}
	if err == nil && len(target) > fsys.MaxTargetLen {
		err = fmt.Errorf("symlink target of %d bytes: %w", len(target), fsys.ErrNameTooLong)
	}
	if err != nil {
		return "", err
	}
	return target, nil
}

func (h *home) Space(ctx context.Context, root remote.Handle) (fsys.Space, error) {
	o, err := parseHandle(root)
	if err != nil {
		return fsys.Space{}, err
	}
	var space fsys.Space
	err = h.call(ctx, request{procedure: procFSStat, args: o.args(), decode: func(d *xdr.Decoder) {
		decodePostOp(d)
		space.TotalBytes, space.FreeBytes, space.AvailableBytes = d.Uint64(), d.Uint64(), d.Uint64()
		space.TotalFiles, space.FreeFiles = d.Uint64(), d.Uint64()
	}})
	return space, err
}

// serverInfo is what FSINFO tells.
type serverInfo struct {
	read, write int // the most bytes that one call moves
	goNFS       bool
}

const (
	// defaultTransfer is for a server that gives its limit as zero.
	defaultTransfer = 8 << 10
	// goNFSTransfer is the limit that go-nfs claims, and by which we know it.
	goNFSTransfer = 1 << 30
)

func transferSize(limit uint32) int {
	if limit == 0 {
		return defaultTransfer
	}
	return int(min(limit, oncrpc.MaxPayload))
}

// infoFor asks about the file at hand if need be, so that it takes no mount.
func (h *home) infoFor(ctx context.Context, who fsys.Cred, o object) (serverInfo, error) {
	s, err := h.session()
	if err != nil {
		return serverInfo{}, err
	}
	if known := s.info.Load(); known != nil {
		return *known, nil
	}
	_, info, err := h.askInfo(ctx, who, o)
	return info, err
}

func (h *home) askInfo(ctx context.Context, who fsys.Cred, o object) (file remote.File, info serverInfo, err error) {
	s, err := h.session()
	if err != nil {
		return file, info, err
	}
	err = h.call(ctx, request{procedure: procFSInfo, who: who, args: o.args(), decode: func(d *xdr.Decoder) {
		file = decodePostOp(d)
		mostRead, preferredRead, _, mostWritten := d.Uint32(), d.Uint32(), d.Uint32(), d.Uint32()
		info = serverInfo{transferSize(mostRead), transferSize(mostWritten), preferredRead == goNFSTransfer}
	}})
	if err == nil {
		s.info.Store(&info)
	}
	return file, info, err
}
