package nfs3

import (
	"context"
	"fmt"
	"path"
	"strings"

	"github.com/nearside/nearside/gateway"
	"github.com/nearside/nearside/internal/fsys"
	"github.com/nearside/nearside/internal/nfs3wire"
	"github.com/nearside/nearside/internal/oncrpc"
	"github.com/nearside/nearside/internal/xdr"
)

// handleMount serves versions 1 and 2 as well, for showmount. They differ from
// version 3 only in MNT, which would hand out a handle for NFS version 2.
func (s *Server) handleMount(ctx context.Context, r *oncrpc.Request) error {
	switch r.Procedure {
	case nfs3wire.MountProcNull:
	case nfs3wire.MountProcMount:
		if r.Version != nfs3wire.MountVersion {
			return oncrpc.ErrProcedure
		}
		if dir := decodeMountPath(r); r.Args.Err() == nil {
			s.mount(ctx, r, dir)
		}
	case nfs3wire.MountProcDump:
		return s.dumpMounts(ctx, r)
	case nfs3wire.MountProcUnmount:
		if dir := decodeMountPath(r); r.Args.Err() == nil {
			s.mounts.remove(mountEntry{r.Client.Addr(), dir})
		}
	case nfs3wire.MountProcUnmountAll:
		s.mounts.removeClient(r.Client.Addr())
	case nfs3wire.MountProcExport:
		s.listExports(r)
	default:
		return oncrpc.ErrProcedure
	}
	return r.Args.Err()
}

func decodeMountPath(r *oncrpc.Request) string {
	return path.Clean("/" + r.Args.String(nfs3wire.MaxMountPathLen))
}

func (s *Server) mount(ctx context.Context, r *oncrpc.Request, dir string) {
	export, id, err := s.findMountPoint(ctx, r, dir)
	r.Reply = xdr.AppendUint32(r.Reply, mountStatus(statusOf(ctx, err)))
	if err != nil {
		s.log.Warn("refused a mount", "client", r.Client, "path", dir, "error", err)
		return
	}
	s.mounts.add(mountEntry{r.Client.Addr(), dir})
	r.Reply = appendHandle(r.Reply, export, id)
	r.Reply = xdr.AppendUint32(xdr.AppendUint32(r.Reply, uint32(1)), oncrpc.AuthSys)
}

// mountStatus narrows a status to those that MOUNT has.
func mountStatus(status nfs3wire.Status) nfs3wire.Status {
	switch status {
	case nfs3wire.OK, nfs3wire.StatusPerm, nfs3wire.StatusNoEnt, nfs3wire.StatusAccess,
		nfs3wire.StatusNotDir, nfs3wire.StatusInval, nfs3wire.StatusNameTooLong:
		return status
	case nfs3wire.StatusStale:
		return nfs3wire.StatusNoEnt
	default:
		return nfs3wire.StatusIO
	}
}

// findMountPoint walks from an export's root with the caller's rights, so that
// MNT reaches nothing that LOOKUP would not. It follows no symlink.
func (s *Server) findMountPoint(ctx context.Context, r *oncrpc.Request, dir string) (*gateway.Export, fsys.FileID, error) {
	export, below := s.exportHolding(dir)
	if export == nil {
		return nil, 0, fmt.Errorf("no export holds it: %w", fsys.ErrNotExist)
	}
	who, err := export.Admit(r.Client.Addr(), r.Cred)
	if err != nil {
		return nil, 0, fmt.Errorf("the export's clients do not include this address: %w", err)
	}
	id := export.Root()
	for name := range strings.FieldsFuncSeq(below, func(r rune) bool { return r == '/' }) {
		child, _, err := export.Lookup(ctx, who, id, name)
		if err != nil {
			return nil, 0, err
		}
		if child.Kind != fsys.Directory {
			return nil, 0, fsys.ErrNotDir
		}
		id = child.ID
	}
	return export, id, nil
}

func (s *Server) exportHolding(dir string) (_ *gateway.Export, below string) {
	for _, export := range s.gateway.Exports() {
		if below, ok := strings.CutPrefix(dir+"/", strings.TrimSuffix(export.Path(), "/")+"/"); ok {
			return export, below
		}
	}
	return nil, ""
}

func (s *Server) listExports(r *oncrpc.Request) {
	b := r.Reply
	for _, export := range s.gateway.Exports() {
		b = xdr.AppendString(xdr.AppendBool(b, true), export.Path())
		for _, clients := range export.Clients() {
			b = xdr.AppendString(xdr.AppendBool(b, true), clients.String())
		}
		b = xdr.AppendBool(b, false)
	}
	r.Reply = xdr.AppendBool(b, false)
}

// dumpMounts shows only the mounts of exports that admit the caller.
func (s *Server) dumpMounts(ctx context.Context, r *oncrpc.Request) error {
	return r.Produce(ctx, maxMountTableBytes+4, func(_ context.Context, buf []byte) (int, error) {
		b := buf[:0]
		for _, entry := range s.mounts.list() {
			export, _ := s.exportHolding(entry.dir)
			if _, err := export.Admit(r.Client.Addr(), r.Cred); err == nil {
				b = xdr.AppendString(xdr.AppendString(xdr.AppendBool(b, true), entry.client.String()), entry.dir)
			}
		}
		return len(xdr.AppendBool(b, false)), nil
	})
}
