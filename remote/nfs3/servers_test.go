package nfs3

import (
	"context"
	"net"
	"os"
	"testing"

	"github.com/nearside/nearside/internal/embeddedhome"
	"github.com/nearside/nearside/internal/fsys"
	"github.com/nearside/nearside/internal/lab"
	"github.com/nearside/nearside/remote"
	"github.com/nearside/nearside/remote/internal/hometest"
)

func TestMain(m *testing.M) { lab.Main(m) }

func opener(server Server) func() remote.Home {
	return func() remote.Home { return New(Options{Servers: []Server{server}}) }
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
