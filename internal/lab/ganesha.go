package lab

import (
	"errors"
	"os"
	"strconv"
	"syscall"
	"testing"
	"time"
)

// GaneshaExport is the path that clients of Ganesha mount.
const GaneshaExport = "/export"

// GaneshaOptions say how Ganesha serves.
type GaneshaOptions struct {
	// Dir is the directory to serve, not on tmpfs. NewGanesha makes one if empty.
	Dir string
	// Cache lets Ganesha cache attributes and listings, as it does by default.
	// Without it, a change made straight in Dir shows at once.
	Cache bool
	// RootSquash treats root as nobody (65534).
	RootSquash bool
	// ReservedPort refuses clients whose source port is 1024 or above.
	ReservedPort bool
	// Portmap runs rpcbind on port 111. Only one server at a time can.
	Portmap bool
}

// Ganesha is an NFS-Ganesha server. It listens on every address. Its methods
// are for one goroutine at a time.
type Ganesha struct {
	GaneshaOptions
	Endpoint

	process *process
	readyAt time.Time
}

// StartGanesha returns once the server answers. The caller must Stop it.
func StartGanesha(options GaneshaOptions) (*Ganesha, error) {
	g := &Ganesha{GaneshaOptions: options, Endpoint: Endpoint{Host, FreePort(), FreePort(), GaneshaExport}}
	if err := g.Restart(); err != nil {
		return nil, err
	}
	return g, nil
}

// NewGanesha starts a server that ends with the test.
func NewGanesha(t testing.TB, options GaneshaOptions) *Ganesha {
	t.Helper()
	Require(t, NeedGanesha)
	if options.Dir == "" {
		options.Dir = DiskDir(t)
	}
	g, err := StartGanesha(options)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(g.Stop)
	return g
}

// DiskDir is like t.TempDir, but open to all users and under /var/tmp, since
// /tmp is often a tmpfs.
func DiskDir(t testing.TB) string {
	t.Helper()
	dir, err := os.MkdirTemp("/var/tmp", "nearside-")
	if err == nil {
		t.Cleanup(func() { _ = os.RemoveAll(dir) })
		err = os.Chmod(dir, 0o777)
	}
	if err != nil {
		t.Fatal(err)
	}
	return dir
}

// Stop kills the server, as a crash would. It may be stopped already.
func (g *Ganesha) Stop() {
	if g.process != nil {
		g.process.signal(syscall.SIGKILL)
	}
}

// Restart stops the server and starts it on the same ports, with the options as
// they are now. Its file handles last, and its write verifier changes.
func (g *Ganesha) Restart() error {
	g.Stop()
	// The verifier is the second in which Ganesha started.
	time.Sleep(time.Until(g.readyAt.Truncate(time.Second).Add(time.Second + pollInterval)))

	var env []string
	for name, on := range map[string]bool{
		"CACHE": g.Cache, "ROOT_SQUASH": g.RootSquash, "RESERVED_PORT": g.ReservedPort, "PORTMAP": g.Portmap,
	} {
		if on {
			env = append(env, "GANESHA_"+name+"=1")
		}
	}
	var err error
	if g.process, err = startScript("ganesha", env, g.Dir, strconv.Itoa(g.NFSPort), strconv.Itoa(g.MountPort)); err != nil {
		return err
	}
	err = g.process.await(func() error {
		return errors.Join(ping(g.NFSAddress(), nfsProgram), ping(g.MountAddress(), mountProgram))
	})
	g.readyAt = time.Now()
	return err
}
