package nfs3

import (
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"sync/atomic"
	"testing"

	"github.com/nearside/nearside/internal/fsys"
	"github.com/nearside/nearside/internal/lab"
	"github.com/nearside/nearside/internal/nfs3wire"
	"github.com/nearside/nearside/internal/xdr"
	"github.com/nearside/nearside/remote/internal/hometest"
)

// wholeExports mounts /open and /kerberos, and nothing below them.
func wholeExports(c fakeCall) []byte {
	if c.is(nfs3wire.ProcLookup) {
		return found(c.handle() + "/" + c.String(fsys.MaxNameLen))
	}
	if c.program != nfs3wire.MountProgram {
		return nil
	}
	if c.procedure == nfs3wire.MountProcExport {
		var list []byte
		for _, export := range []string{"/open", "/open/private", "/kerberos"} {
			list = slices.Concat(list, xdr.AppendString(words(1), export), xdr.AppendString(words(1), "clients"), words(0))
		}
		return append(list, words(0)...)
	}
	switch c.String(nfs3wire.MaxMountPathLen) {
	case "/open":
		return mounted("open", 1)
	case "/kerberos":
		return mounted("kerberos", 390003)
	default:
		return status(nfs3wire.StatusAccess)
	}
}

func at(server Server, path string) Server {
	server.Path = path
	return server
}

func TestMountBelowAnExport(t *testing.T) {
	root, err := connect(t, at(startFake(t, wholeExports).Server, "/open/a/b/")).Root(t.Context())
	must(t, err)
	if got := root.Handle[handleHeader:]; got != "open/a/b" {
		t.Errorf("the root is %q", got)
	}
}

func TestMountErrors(t *testing.T) {
	f := startFake(t, wholeExports)
	for path, cause := range map[string]string{
		"/opened": `no such export for this client; the server offers 3: ["/open"`, "/kerberos": "AUTH_SYS",
		"/open/private": "export not allowed", "/open/private/below": "export not allowed",
	} {
		_, err := connect(t, at(f.Server, path)).Root(t.Context())
		wantUnreachable(t, err, cause)
	}
}

func TestPortsAreAskedAgainAfterARestart(t *testing.T) {
	var port atomic.Uint32
	portmapper := startFake(t, func(fakeCall) []byte { return words(port.Load()) })
	var stopped atomic.Bool
	before := startFake(t, func(fakeCall) []byte {
		if stopped.Load() {
			return hangUp
		}
		return nil
	})
	after := startFake(t, always(nil))
	h := connect(t, Server{Host: portmapper.Host})
	h.portmapPort = portmapper.NFSPort
	wantUnreachable(t, stat(t.Context(), h), "NFSv3 is not offered")

	port.Store(uint32(before.NFSPort))
	must(t, stat(t.Context(), h))
	stopped.Store(true)
	must(t, before.listener.Close())
	port.Store(uint32(after.NFSPort))
	must(t, stat(t.Context(), h))
	wantCalls(t, after, nfs3wire.ProcGetAttr, 1)
}

func TestNoPortmapper(t *testing.T) {
	dead := deadServer(t)
	h := connect(t, Server{Host: dead.Host})
	h.portmapPort = dead.NFSPort
	_, err := h.Root(t.Context())
	wantUnreachable(t, err, "give nfsport and mountport")
}

func TestGaneshaMountsAndRestarts(t *testing.T) {
	t.Parallel()
	g := lab.NewGanesha(t, lab.GaneshaOptions{Portmap: true})
	must(t, os.MkdirAll(filepath.Join(g.Dir, "a", "b"), 0o755))
	for cause, server := range map[string]Server{
		"no such export":       at(serverOf(g), "/other"),
		"no such file":         at(serverOf(g), lab.GaneshaExport+"/missing"),
		"NFSv3 is not offered": {Host: lab.Host, Path: lab.GaneshaExport, NFSPort: portmapPort, MountPort: g.MountPort},
	} {
		_, err := connect(t, server).Root(t.Context())
		wantUnreachable(t, err, cause)
	}

	h := connect(t, Server{Host: lab.Host, Path: lab.GaneshaExport + "/a/b"})
	root, err := h.Root(t.Context())
	must(t, err)
	file, err := h.Create(t.Context(), fsys.Cred{}, root.Handle, "file", fsys.Spec{Kind: fsys.Regular})
	must(t, err)
	receipt, err := h.Write(t.Context(), fsys.Cred{}, file.Handle, 0, []byte("x"), false)
	must(t, err)
	_, err = os.Stat(filepath.Join(g.Dir, "a", "b", "file"))
	must(t, err)

	g.NFSPort, g.MountPort = lab.FreePort(), lab.FreePort()
	must(t, g.Restart())
	verifier, err := h.Commit(t.Context(), fsys.Cred{}, file.Handle)
	must(t, err)
	if receipt.Stable || verifier == receipt.Verifier {
		t.Errorf("the restart does not show: %+v, %v", receipt, verifier)
	}
}

func TestGaneshaDemandsAReservedPort(t *testing.T) {
	const nfsPort, mountPort = "TEST_GANESHA_NFS_PORT", "TEST_GANESHA_MOUNT_PORT"
	t.Parallel()
	if os.Getenv(nfsPort) == "" {
		g := lab.NewGanesha(t, lab.GaneshaOptions{ReservedPort: true})
		hometest.AsOrdinaryUser(t, []string{nfsPort + "=" + strconv.Itoa(g.NFSPort), mountPort + "=" + strconv.Itoa(g.MountPort)}, t.Name())
		return
	}
	var g lab.Ganesha
	g.NFSPort, _ = strconv.Atoi(os.Getenv(nfsPort))
	g.MountPort, _ = strconv.Atoi(os.Getenv(mountPort))
	_, err := connect(t, serverOf(&g)).Root(t.Context())
	wantUnreachable(t, err, portHint)
}
