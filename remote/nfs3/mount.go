package nfs3

import (
	"context"
	"errors"
	"fmt"
	"math"
	"path"
	"slices"
	"strings"
	"time"

	"github.com/nearside/nearside/internal/fsys"
	"github.com/nearside/nearside/internal/nfs3wire"
	"github.com/nearside/nearside/internal/oncrpc"
	"github.com/nearside/nearside/internal/xdr"
	"github.com/nearside/nearside/remote"
)

// The portmapper, version 2 (RFC 1833).
const (
	portmapPort    = 111
	portmapProgram = 100000
	portmapVersion = 2
	portmapGetPort = 3
	protocolTCP    = 6
)

const (
	maxFlavors      = 64
	maxExportsShown = 8
)

// Root fails with remote.ErrUnreachable whatever the cause, which it names. An
// export that is missing says nothing about the files in it.
func (h *home) Root(ctx context.Context) (remote.File, error) {
	s, err := h.session()
	if err != nil {
		return remote.File{}, err
	}
	root, err := s.findRoot(ctx)
	if err == nil {
		return root, nil
	}
	if ctx.Err() != nil {
		return remote.File{}, ctx.Err()
	}
	cause := strings.Replace(err.Error(), remote.ErrUnreachable.Error()+": ", "", 1)
	return remote.File{}, fmt.Errorf("%w: mount %s:%q: %s", remote.ErrUnreachable, s.server.Host, s.server.Path, cause)
}

func (s *session) findRoot(ctx context.Context) (remote.File, error) {
	if err := sleep(ctx, time.Until(s.start)); err != nil {
		return remote.File{}, err
	}
	export, below, err := s.mount(ctx)
	if err != nil {
		return remote.File{}, err
	}
	// Asking for the sizes now spares the first read a round trip.
	root, _, err := s.home.askInfo(ctx, fsys.Cred{}, export)
	if err == nil {
		root, err = s.home.complete(ctx, fsys.Cred{}, export, root)
	}
	for _, name := range below {
		if err == nil {
			root, err = s.home.Lookup(ctx, fsys.Cred{}, root.Handle, name)
		}
	}
	if err == nil && root.Attr.Kind != fsys.Directory {
		err = fsys.ErrNotDir
	}
	return root, err
}

// mount returns the handle of the server's path or, from a server that mounts
// only whole exports, that of the export and the names that lead on from it.
func (s *session) mount(ctx context.Context) (export object, below []string, err error) {
	ctx, cancel := context.WithTimeout(ctx, s.home.timing.lookUp)
	defer cancel()
	port, err := s.portOf(ctx, "MOUNT version 3 (for NFSv3)", nfs3wire.MountProgram, nfs3wire.MountVersion, s.server.MountPort)
	if err != nil {
		return object{}, nil, err
	}
	client, err := s.connect(ctx, port, reservedIfFree)
	if err != nil {
		return object{}, nil, err
	}
	defer client.Close()

	wanted := path.Clean("/" + s.server.Path)
	export, refusal := mountPath(ctx, client, wanted)
	switch {
	case errors.Is(refusal, oncrpc.ErrProgram), errors.Is(refusal, oncrpc.ErrProgramVersion):
		return object{}, nil, fmt.Errorf("NFSv3 is not offered: MOUNT: %w", refusal)
	case errors.Is(refusal, oncrpc.ErrAuth):
		return object{}, nil, s.withPortHint(fmt.Errorf("export not allowed: %w", refusal))
	case !errors.As(refusal, new(nfs3wire.StatusError)):
		return export, nil, refusal
	}

	// Servers give one status for every cause, so their list must tell which.
	exports, err := listExports(ctx, client)
	if err != nil {
		return object{}, nil, s.withPortHint(fmt.Errorf("no such export, or export not allowed: %w", refusal))
	}
	holder := wanted
	for holder != "/" && !slices.Contains(exports, holder) {
		holder = path.Dir(holder)
	}
	if !slices.Contains(exports, holder) {
		shown := exports[:min(len(exports), maxExportsShown)]
		return object{}, nil, s.withPortHint(fmt.Errorf("no such export for this client; the server offers %d: %q", len(exports), shown))
	}
	if holder != wanted {
		export, refusal = mountPath(ctx, client, holder)
	}
	if refusal != nil {
		return object{}, nil, s.withPortHint(fmt.Errorf("export not allowed: %w", refusal))
	}
	return export, strings.Split(strings.TrimPrefix(wanted[len(holder):], "/"), "/"), nil
}

func mountCall(procedure uint32, args []byte) oncrpc.Call {
	return oncrpc.Call{Program: nfs3wire.MountProgram, Version: nfs3wire.MountVersion, Procedure: procedure, Cred: &fsys.Cred{}, Args: args}
}

func mountPath(ctx context.Context, client *oncrpc.Client, dir string) (object, error) {
	var (
		status  nfs3wire.Status
		top     object
		flavors []oncrpc.Flavor
	)
	err := client.Do(ctx, mountCall(nfs3wire.MountProcMount, xdr.AppendString(nil, dir)), func(d *xdr.Decoder) {
		if status = nfs3wire.Status(d.Uint32()); status != nfs3wire.OK {
			return
		}
		top = decodeObject(d)
		for range d.Length(maxFlavors) {
			flavors = append(flavors, oncrpc.Flavor(d.Uint32()))
		}
	})
	if err != nil {
		return object{}, err
	}
	if len(flavors) > 0 && !slices.Contains(flavors, oncrpc.AuthSys) && !slices.Contains(flavors, oncrpc.AuthNone) {
		return object{}, fmt.Errorf("the export does not take AUTH_SYS, only the flavors %d (Kerberos is 390003 to 390005)", flavors)
	}
	return top, status.Err()
}

func listExports(ctx context.Context, client *oncrpc.Client) (exports []string, err error) {
	err = client.Do(ctx, mountCall(nfs3wire.MountProcExport, nil), func(d *xdr.Decoder) {
		for d.Bool() {
			exports = append(exports, path.Clean(d.String(nfs3wire.MaxMountPathLen)))
			for d.Bool() {
				d.Opaque(nfs3wire.MaxMountPathLen) // a group of clients
			}
		}
	})
	return exports, err
}

// portOf returns given, or else what the portmapper says.
func (s *session) portOf(ctx context.Context, service string, program, version uint32, given int) (int, error) {
	if given != 0 {
		return given, nil
	}
	ctx, cancel := context.WithTimeout(ctx, s.home.timing.lookUp)
	defer cancel()
	var port uint32
	client, err := s.connect(ctx, s.home.portmapPort, anyPort)
	if err == nil {
		defer client.Close()
		call := oncrpc.Call{Program: portmapProgram, Version: portmapVersion, Procedure: portmapGetPort}
		for _, word := range []uint32{program, version, protocolTCP, 0} {
			call.Args = xdr.AppendUint32(call.Args, word)
		}
		err = client.Do(ctx, call, func(d *xdr.Decoder) { port = d.Uint32() })
	}
	if err != nil {
		// Flattened, since what became of this call says nothing of the caller's.
		return 0, fmt.Errorf("ask the portmapper for %s (give nfsport and mountport to do without it): %s", service, err.Error())
	}
	if port == 0 || port > math.MaxUint16 {
		return 0, fmt.Errorf("%s is not offered over TCP, says the portmapper", service)
	}
	return int(port), nil
}
