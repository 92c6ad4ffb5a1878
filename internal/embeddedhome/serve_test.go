package embeddedhome

import (
	"context"
	"errors"
	"io/fs"
	"net"
	"os"
	"path/filepath"
	"testing"

	"golang.org/x/sync/errgroup"

	"github.com/nearside/nearside/internal/nfs3wire"
	"github.com/nearside/nearside/internal/oncrpc"
	"github.com/nearside/nearside/internal/xdr"
)

// The conformance suite runs against this server in package remote/nfs3.

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func listen(t *testing.T) net.Listener {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	return l
}

func TestPipelinedCallsAndShutdown(t *testing.T) {
	l, dir := listen(t), t.TempDir()
	ctx, stop := context.WithCancel(t.Context())
	defer stop()
	served := make(chan error, 1)
	go func() { served <- Serve(ctx, l, dir) }()
	conn, err := net.Dial("tcp", l.Addr().String())
	must(t, err)
	client := oncrpc.NewClient(conn, oncrpc.ClientOptions{})
	defer client.Close()

	getAttr := oncrpc.Call{Program: nfs3wire.Program, Version: nfs3wire.Version, Procedure: nfs3wire.ProcGetAttr}
	mount := oncrpc.Call{Program: nfs3wire.MountProgram, Version: nfs3wire.MountVersion, Procedure: nfs3wire.MountProcMount, Args: xdr.AppendString(nil, "/any")}
	must(t, client.Do(ctx, mount, func(d *xdr.Decoder) {
		d.Uint32()
		getAttr.Args = xdr.AppendOpaque(nil, d.Opaque(nfs3wire.MaxHandleSize))
	}))
	var calls errgroup.Group
	for i := range 2000 {
		calls.Go(func() error {
			call := getAttr
			call.Payload = make([]byte, i%7*4) // so that records end at every offset
			var status nfs3wire.Status
			err := client.Do(ctx, call, func(d *xdr.Decoder) { status = nfs3wire.Status(d.Uint32()) })
			return errors.Join(err, status.Err())
		})
	}
	must(t, calls.Wait())

	stop()
	must(t, <-served)
	if err := client.Do(t.Context(), getAttr, nil); err == nil {
		t.Error("a connection outlived Serve")
	}
}

func TestMissingDirectory(t *testing.T) {
	if err := Serve(t.Context(), listen(t), filepath.Join(t.TempDir(), "missing")); !errors.Is(err, fs.ErrNotExist) {
		t.Errorf("got %v", err)
	}
}

func TestNothingLeadsOutside(t *testing.T) {
	outside := t.TempDir()
	dir := filepath.Join(outside, "home")
	must(t, os.Mkdir(dir, 0o700))
	must(t, os.Symlink(outside, filepath.Join(dir, "link")))
	must(t, os.WriteFile(filepath.Join(dir, "file"), nil, 0o600))
	files, err := openFiles(dir)
	must(t, err)
	defer files.close()
	for _, path := range []string{"../new", "link/new"} {
		_, createErr := files.Create(path)
		for i, err := range []error{createErr, files.MkdirAll(path, 0o700), files.Mkfifo(path, 0o600), files.Rename("file", path)} {
			if err == nil {
				t.Errorf("call %d made %s", i, path)
			}
		}
	}
}
