package nfs3

import (
	"context"
	"net"
	"os"
	"path/filepath"
	"testing"

	"github.com/go-git/go-billy/v5/osfs"
	nfs "github.com/willscott/go-nfs"
	"github.com/willscott/go-nfs/helpers"

	"github.com/nearside/nearside/internal/embeddedhome"
	"github.com/nearside/nearside/internal/fsys"
	"github.com/nearside/nearside/internal/lab"
	"github.com/nearside/nearside/remote"
	"github.com/nearside/nearside/remote/internal/hometest"
)

func TestMain(m *testing.M) { lab.Main(m) }

func opener(server Server) func() remote.Home {
	return func() remote.Home { return New(Options{Server: server}) }
}

func listen(t *testing.T) (net.Listener, Server) {
	t.Helper()
	l, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	t.Cleanup(func() { _ = l.Close() })
	port := l.Addr().(*net.TCPAddr).Port
	return l, Server{Host: "127.0.0.1", Path: "/export", NFSPort: port, MountPort: port}
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func startEmbedded(t *testing.T, dir string) Server {
	t.Helper()
	l, server := listen(t)
	ctx, stop := context.WithCancel(context.Background())
	served := make(chan error)
	go func() { served <- embeddedhome.Serve(ctx, l, dir) }()
	t.Cleanup(func() {
		stop()
		must(t, <-served)
	})
	return server
}

func serverOf(g *lab.Ganesha) Server {
	return Server{Host: lab.Host, Path: lab.GaneshaExport, NFSPort: g.NFSPort, MountPort: g.MountPort}
}

func TestEmbeddedHome(t *testing.T) {
	t.Parallel()
	hometest.Run(t, hometest.Subject{
		Open: opener(startEmbedded(t, t.TempDir())), Privileged: os.Geteuid() == 0, IgnoresCaller: true, GoNFS: true,
	})
}

func TestEmbeddedHomeAsOrdinaryUser(t *testing.T) {
	t.Parallel()
	hometest.AsOrdinaryUser(t, nil, "TestEmbeddedHome")
}

// On plain billy, go-nfs can set no attribute but the size.
func TestPlainGoNFS(t *testing.T) {
	l, server := listen(t)
	dir := t.TempDir()
	served := background(func() error {
		return nfs.Serve(l, helpers.NewCachingHandler(helpers.NewNullAuthHandler(osfs.New(dir)), 100))
	})
	h := connect(t, server)
	root, err := h.Root(t.Context())
	must(t, err)
	spec := fsys.Spec{Kind: fsys.Regular, Attrs: fsys.Change{Fields: fsys.FieldMode, Mode: 0o751}}
	file, err := h.Create(t.Context(), anyone, root.Handle, "file", spec)
	must(t, err)
	_, err = h.Write(t.Context(), anyone, file.Handle, 0, []byte("text"), true)
	must(t, err)
	_, err = h.Create(t.Context(), anyone, root.Handle, "file", spec)
	wantError(t, err, fsys.ErrExist)
	_, err = h.SetAttr(t.Context(), anyone, file.Handle, spec.Attrs)
	wantError(t, err, fsys.ErrNotSupported)
	if got, err := os.ReadFile(filepath.Join(dir, "file")); string(got) != "text" {
		t.Errorf("home holds %q, %v", got, err)
	}
	must(t, l.Close())
	wantError(t, receive(t, served), net.ErrClosed)
}

func TestGanesha(t *testing.T) {
	t.Parallel()
	g := lab.NewGanesha(t, lab.GaneshaOptions{Cache: true, ReservedPort: true})
	hometest.Run(t, hometest.Subject{Open: opener(serverOf(g)), FixedSymlinkTimes: true, Privileged: true})
}

func TestGaneshaSquashingRoot(t *testing.T) {
	t.Parallel()
	g := lab.NewGanesha(t, lab.GaneshaOptions{RootSquash: true})
	hometest.Run(t, hometest.Subject{Open: opener(serverOf(g)), FixedSymlinkTimes: true, Who: fsys.Cred{UID: 1000, GID: 100}})
}

func TestKernelServer(t *testing.T) {
	t.Parallel()
	k := lab.NewKernelServer(t, t.TempDir())
	hometest.Run(t, hometest.Subject{Open: opener(Server{Host: k.Host, Path: lab.KernelExport}), Privileged: true})
}
