package nfs3

import (
	"context"
	"errors"
	"fmt"

	"github.com/nearside/nearside/internal/fsys"
	"github.com/nearside/nearside/internal/nfs3wire"
	"github.com/nearside/nearside/internal/xdr"
	"github.com/nearside/nearside/remote"
	"github.com/nearside/nearside/remote/internal/names"
)

// parseParent parses the handle of the directory in which a call uses name.
func parseParent(dir remote.Handle, name string) (object, error) {
	if err := names.Check(name); err != nil {
		return object{}, err
	}
	return parseHandle(dir)
}

func (h *home) Lookup(ctx context.Context, who fsys.Cred, dir remote.Handle, name string) (remote.File, error) {
	parent, err := parseParent(dir, name)
	if err != nil {
		return remote.File{}, err
	}
	return h.lookup(ctx, who, parent, name)
}

func (h *home) lookup(ctx context.Context, who fsys.Cred, parent object, name string) (remote.File, error) {
	var child object
	var file, dir remote.File
	err := h.call(ctx, request{procedure: procLookup, who: who, args: parent.entryArgs(name), decode: func(d *xdr.Decoder) {
		child, file, dir = decodeObject(d), decodePostOp(d), decodePostOp(d)
	}})
	if hasStatus(err, nfs3wire.StatusNotDir) {
		err = h.unlessStale(ctx, who, err, parent)
	} else if err == nil {
		err = parent.check(dir.Attr)
	}
	if err != nil {
		return remote.File{}, err
	}
	return h.complete(ctx, who, child, file)
}

// unlessStale returns refusal if the objects still exist. A server whose handles
// stand for paths says NOENT, NOTDIR or ACCES for one that has moved, and the
// caller must not take that as a fact about a name.
func (h *home) unlessStale(ctx context.Context, who fsys.Cred, refusal error, objects ...object) error {
	for i, o := range objects {
		if i > 0 && o == objects[i-1] {
			continue
		}
		if _, err := h.stat(ctx, who, o); err != nil {
			return err
		}
	}
	return refusal
}

func (h *home) Create(ctx context.Context, who fsys.Cred, dir remote.Handle, name string, spec fsys.Spec) (remote.File, error) {
	parent, err := parseParent(dir, name)
	if err != nil {
		return remote.File{}, err
	}
	r, err := createRequest(parent.entryArgs(name), spec)
	if err != nil {
		return remote.File{}, err
	}
	var child object
	var file remote.File
	r.who, r.decode = who, func(d *xdr.Decoder) {
		if d.Bool() {
			child = decodeObject(d)
		}
		file = decodePostOp(d)
	}
	if err := h.call(ctx, r); hasStatus(err, nfs3wire.StatusIO) {
		return h.madeWithoutAttrs(ctx, who, parent, name, spec.Kind, err)
	} else if err != nil {
		return remote.File{}, h.whyNotCreated(ctx, who, parent, name, err)
	}
	if child.handle == "" {
		file, err = h.lookup(ctx, who, parent, name)
	} else {
		file, err = h.complete(ctx, who, child, file)
	}
	switch {
	case err == nil && file.Attr.Kind != spec.Kind:
		// go-nfs takes the name of a dangling symlink to be free.
		return remote.File{}, fmt.Errorf("%s: the name holds another kind of file: %w", r.name, fsys.ErrExist)
	case err == nil, errors.Is(err, remote.ErrUnreachable), ctx.Err() != nil:
		return file, err
	case spec.Kind == fsys.CharDevice && errors.Is(err, fsys.ErrStale):
		// go-nfs says that it made one, and does not.
		return remote.File{}, fmt.Errorf("MKNOD of a character device: %w", fsys.ErrNotSupported)
	default:
		// Flattened, since the creation was not refused.
		return remote.File{}, fmt.Errorf("%s succeeded, but then: %s", r.name, err.Error())
	}
}

func createRequest(args []byte, spec fsys.Spec) (request, error) {
	attrs := spec.Attrs
	if spec.Kind != fsys.Regular {
		attrs.Fields &^= fsys.FieldSize
	}
	if !attrs.Has(fsys.FieldMode) {
		// Servers differ in what they would choose, and some choose 0.
		attrs.Fields, attrs.Mode = attrs.Fields|fsys.FieldMode, 0o600
		if spec.Kind == fsys.Directory {
			attrs.Mode = 0o700
		}
	}
	switch spec.Kind {
	case fsys.Regular:
		return request{procedure: procCreate, args: nfs3wire.AppendChange(xdr.AppendUint32(args, nfs3wire.CreateGuarded), attrs)}, nil
	case fsys.Directory:
		return request{procedure: procMkdir, args: nfs3wire.AppendChange(args, attrs)}, nil
	case fsys.Symlink:
		attrs.Mode = 0o777 // the only mode that a symlink can have on Linux
		return request{procedure: procSymlink, args: xdr.AppendString(nfs3wire.AppendChange(args, attrs), spec.Target)}, nil
	case fsys.Socket, fsys.FIFO:
		return request{procedure: procMknod, args: nfs3wire.AppendChange(xdr.AppendUint32(args, uint32(spec.Kind)), attrs)}, nil
	case fsys.BlockDevice, fsys.CharDevice:
		args = nfs3wire.AppendChange(xdr.AppendUint32(args, uint32(spec.Kind)), attrs)
		return request{procedure: procMknod, args: nfs3wire.AppendDevice(args, spec.Device)}, nil
	default:
		return request{}, fmt.Errorf("kind %d: %w", spec.Kind, fsys.ErrInvalid)
	}
}

// madeWithoutAttrs returns the new file if the server is go-nfs, where IO means
// that it made the file and could not set its attributes. From any other server
// IO may mean that the file is not on stable storage.
func (h *home) madeWithoutAttrs(ctx context.Context, who fsys.Cred, parent object, name string, kind fsys.Kind, failure error) (remote.File, error) {
	if info, err := h.infoFor(ctx, who, parent); err != nil || !info.goNFS {
		return remote.File{}, failure
	}
	file, err := h.lookup(ctx, who, parent, name)
	if err != nil || file.Attr.Kind != kind {
		return remote.File{}, failure
	}
	return file, nil
}

// whyNotCreated sees through the statuses that servers give in place of EXIST
// and STALE. After any other, the file that a lookup finds might be our own.
func (h *home) whyNotCreated(ctx context.Context, who fsys.Cred, parent object, name string, refusal error) error {
	if !hasStatus(refusal, nfs3wire.StatusAccess, nfs3wire.StatusIsDir, nfs3wire.StatusNotDir, nfs3wire.StatusBadType) {
		return refusal
	}
	switch _, err := h.lookup(ctx, who, parent, name); {
	case err == nil:
		return fmt.Errorf("%w (%s)", fsys.ErrExist, refusal.Error())
	case errors.Is(err, fsys.ErrStale), errors.Is(err, remote.ErrUnreachable), ctx.Err() != nil:
		return err
	default:
		return refusal
	}
}

func (h *home) Link(ctx context.Context, who fsys.Cred, file, dir remote.Handle, name string) error {
	parent, err := parseParent(dir, name)
	if err != nil {
		return err
	}
	o, err := parseHandle(file)
	if err != nil {
		return err
	}
	err = h.call(ctx, request{procedure: procLink, who: who, args: append(o.args(), parent.entryArgs(name)...)})
	if hasStatus(err, nfs3wire.StatusInval, nfs3wire.StatusNotDir) {
		// go-nfs misreads the arguments, and says one or the other.
		return fmt.Errorf("%w: home makes no such hard link (%s)", fsys.ErrNotSupported, err.Error())
	}
	return err
}

func (h *home) Rename(ctx context.Context, who fsys.Cred, fromDir remote.Handle, fromName string, toDir remote.Handle, toName string) error {
	from, err := parseParent(fromDir, fromName)
	if err != nil {
		return err
	}
	to, err := parseParent(toDir, toName)
	if err != nil {
		return err
	}
	err = h.call(ctx, request{procedure: procRename, who: who, args: append(from.entryArgs(fromName), to.entryArgs(toName)...)})
	return h.whyNotUnlinked(ctx, who, err, to, toName, from)
}

func (h *home) Remove(ctx context.Context, who fsys.Cred, dir remote.Handle, name string, kind fsys.Kind) error {
	parent, err := parseParent(dir, name)
	if err != nil {
		return err
	}
	r := request{procedure: procRemove, who: who, args: parent.entryArgs(name)}
	if kind == fsys.Directory {
		r.procedure = procRmdir
	}
	return h.whyNotUnlinked(ctx, who, h.call(ctx, r), parent, name, parent)
}

// whyNotUnlinked clarifies the outcome of a call that was to remove or replace
// name in parent, and that also used the directory other. For a directory that
// is not empty, go-nfs says IO and others say EXIST.
func (h *home) whyNotUnlinked(ctx context.Context, who fsys.Cred, outcome error, parent object, name string, other object) error {
	switch {
	case hasStatus(outcome, nfs3wire.StatusIO, nfs3wire.StatusExist) && h.hasEntries(ctx, who, parent, name):
		return fmt.Errorf("%w (%s)", fsys.ErrNotEmpty, outcome.Error())
	case hasStatus(outcome, nfs3wire.StatusNoEnt, nfs3wire.StatusNotDir):
		return h.unlessStale(ctx, who, outcome, parent, other)
	default:
		return outcome
	}
}

func (h *home) hasEntries(ctx context.Context, who fsys.Cred, parent object, name string) bool {
	dir, err := h.lookup(ctx, who, parent, name)
	if err != nil || dir.Attr.Kind != fsys.Directory {
		return false
	}
	found := errors.New("an entry")
	return errors.Is(h.List(ctx, who, dir.Handle, func([]remote.Entry) error { return found }), found)
}
