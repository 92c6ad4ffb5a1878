package appliance_test

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/willscott/go-nfs-client/nfs"
	"github.com/willscott/go-nfs-client/nfs/rpc"

	"github.com/nearside/nearside/appliance"
	"github.com/nearside/nearside/internal/lab"
)

const (
	// With this variable set, the test binary is the nearside program.
	programVariable = "NEARSIDE_TEST_PROGRAM"
	nobody          = 65534
	patience        = time.Minute
)

func TestMain(m *testing.M) {
	if os.Getenv(programVariable) != "" {
		os.Exit(appliance.Main(os.Args[1:]))
	}
	lab.Main(m)
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func eventually(t *testing.T, what string, done func() bool) {
	t.Helper()
	for deadline := time.Now().Add(patience); !done(); time.Sleep(10 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("gave up waiting for %s", what)
		}
	}
}

// site is a folder in which an ordinary user runs nearside.
type site struct {
	t       *testing.T
	dir     string
	program string
	network string // a namespace, in which nearside runs as root instead
}

func newSite(t *testing.T) *site {
	t.Helper()
	self, err := os.Executable()
	must(t, err)
	dir, err := filepath.EvalSymlinks(lab.DiskDir(t))
	must(t, err)
	s := &site{t: t, dir: dir, program: filepath.Join(dir, "nearside")}
	// The go tool's folder is private to the user that runs the tests.
	if os.Link(self, s.program) != nil {
		must(t, exec.Command("cp", self, s.program).Run())
	}
	must(t, os.Chmod(s.program, 0o755))
	s.give(".")
	s.mkdir("tmp")
	return s
}

const anyPorts = "cache_size: 64M\nlisten: {nfs: '127.0.0.1:0', portmap: off, admin: '127.0.0.1:0'}\n"

// configure exports /vms from a home, with more keys if any are given.
func (s *site) configure(home string, keys ...string) {
	s.write("appliance.yaml", anyPorts+exportOf("/vms", home, keys...))
}

func exportOf(path, home string, keys ...string) string {
	return "exports:\n" + anotherExport(path, home, keys...)
}

func anotherExport(path, home string, keys ...string) string {
	keys = append([]string{"path: " + path, "home: " + home, "sync_lag: 1h"}, keys...)
	return "  - " + strings.Join(keys, "\n    ") + "\n"
}

func (s *site) path(name string) string { return filepath.Join(s.dir, name) }

func (s *site) give(name string) {
	if os.Getuid() == 0 {
		must(s.t, os.Chown(s.path(name), nobody, nobody))
	}
}

func (s *site) mkdir(name string) {
	must(s.t, os.Mkdir(s.path(name), 0o755))
	s.give(name)
}

func (s *site) write(name, content string) {
	must(s.t, os.WriteFile(s.path(name), []byte(content), 0o644))
	s.give(name)
}

func (s *site) exists(name string) bool {
	_, err := os.Lstat(s.path(name))
	return err == nil
}

func (s *site) wantFile(name, want string) {
	s.t.Helper()
	if got, err := os.ReadFile(s.path(name)); err != nil || string(got) != want {
		s.t.Fatalf("%q holds %q, %v; want %q", name, got, err, want)
	}
}

// output is a buffer that can be read while a process writes to it.
type output struct {
	mu     sync.Mutex
	buffer bytes.Buffer
}

func (o *output) Write(p []byte) (int, error) {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.buffer.Write(p)
}

func (o *output) String() string {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.buffer.String()
}

type process struct {
	t              *testing.T
	cmd            *exec.Cmd
	stdout, stderr output
	ended          chan struct{}
}

func (s *site) start(args ...string) *process {
	s.t.Helper()
	p := &process{t: s.t, cmd: exec.Command(s.program, args...), ended: make(chan struct{})}
	if s.network != "" {
		p.cmd = exec.Command("nsenter", append([]string{"--net=/run/netns/" + s.network, s.program}, args...)...)
	}
	p.cmd.Dir, p.cmd.Stdout, p.cmd.Stderr = s.dir, &p.stdout, &p.stderr
	p.cmd.Env = []string{programVariable + "=1", "TMPDIR=" + s.path("tmp"), "GORACE=atexit_sleep_ms=0 halt_on_error=1"}
	if os.Getuid() == 0 && s.network == "" {
		p.cmd.SysProcAttr = &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: nobody, Gid: nobody}}
	}
	must(s.t, p.cmd.Start())
	go func() {
		defer close(p.ended)
		_ = p.cmd.Wait() // exit reads the status
	}()
	s.t.Cleanup(p.kill)
	return p
}

func (p *process) String() string {
	return fmt.Sprintf("nearside %q, which printed:\n%s%s", p.cmd.Args[1:], &p.stdout, &p.stderr)
}

func (p *process) kill() {
	_ = p.cmd.Process.Kill() // it may have ended
	<-p.ended
}

// exit waits for the process, and checks its status and what it printed.
func (p *process) exit(status int, texts ...string) *process {
	p.t.Helper()
	select {
	case <-p.ended:
	case <-time.After(patience):
		p.t.Fatalf("still running: %v", p)
	}
	if got := p.cmd.ProcessState.ExitCode(); got != status {
		p.t.Fatalf("status %d, not %d, from %v", got, status, p)
	}
	for _, text := range texts {
		if !strings.Contains(p.stdout.String()+p.stderr.String(), text) {
			p.t.Fatalf("no %q from %v", text, p)
		}
	}
	return p
}

func (p *process) stop(signal os.Signal) *process {
	p.t.Helper()
	must(p.t, p.cmd.Process.Signal(signal))
	return p.exit(0)
}

// await waits for the process to print a match, and returns the match's groups.
func (p *process) await(pattern string) []string {
	p.t.Helper()
	wanted := regexp.MustCompile(pattern)
	deadline := time.After(patience)
	for over := false; ; {
		if groups := wanted.FindStringSubmatch(p.stdout.String() + p.stderr.String()); groups != nil {
			return groups[1:]
		}
		if over {
			p.t.Fatalf("no match of %s from %v", pattern, p)
		}
		select {
		case <-p.ended:
			over = true
		case <-deadline:
			over = true
		case <-time.After(10 * time.Millisecond):
		}
	}
}

func (p *process) decode(into any) {
	p.t.Helper()
	if err := json.Unmarshal([]byte(p.stdout.String()), into); err != nil {
		p.t.Fatalf("%v from %v", err, p)
	}
}

type server struct {
	*process
	nfs, admin string
}

func (s *site) serve(args ...string) server {
	s.t.Helper()
	p := s.start(append([]string{"serve"}, args...)...)
	addresses := p.await(`msg=ready nfs=(\S+) admin=(\S+) `)
	return server{process: p, nfs: addresses[0], admin: addresses[1]}
}

// object is JSON as a script sees it, so that a renamed field fails a test.
type object = map[string]any

func (s *site) exportStatus(path string) object {
	s.t.Helper()
	var status struct{ Exports []object }
	s.start("status", "--json").exit(0).decode(&status)
	for _, export := range status.Exports {
		if export["path"] == path {
			return export
		}
	}
	s.t.Fatalf("no %s in %v", path, status)
	return nil
}

func (s *site) awaitLink(path, link string) {
	s.t.Helper()
	eventually(s.t, path+" to be "+link, func() bool { return s.exportStatus(path)["link"] == link })
}

// userID is who runs nearside, and who uses its exports.
func userID() uint32 {
	if os.Getuid() == 0 {
		return nobody
	}
	return uint32(os.Getuid())
}

func tryMount(t *testing.T, address, path string, uid uint32) (*nfs.Target, error) {
	t.Helper()
	conn, err := rpc.DialTCP("tcp", address, false)
	for errors.Is(err, syscall.EADDRINUSE) { // the library picks its source port at random
		conn, err = rpc.DialTCP("tcp", address, false)
	}
	must(t, err)
	t.Cleanup(conn.Close)
	return (&nfs.Mount{Client: conn}).Mount(path, rpc.NewAuthUnix("test", uid, uid).Auth())
}

func mount(t *testing.T, address, path string) *nfs.Target {
	t.Helper()
	target, err := tryMount(t, address, path, userID())
	must(t, err)
	return target
}

// callHeader starts a call that the client library has no method for.
func callHeader(procedure uint32) rpc.Header {
	user := rpc.NewAuthUnix("test", userID(), userID())
	return rpc.Header{Rpcvers: 2, Prog: nfs.Nfs3Prog, Vers: nfs.Nfs3Vers, Proc: procedure, Cred: user.Auth()}
}

func put(target *nfs.Target, name, content string) error {
	file, err := target.OpenFile(name, 0o644)
	if err == nil {
		_, err = file.Write([]byte(content))
	}
	return err
}

func wantRead(t *testing.T, target *nfs.Target, name, want string) {
	t.Helper()
	file, err := target.Open(name)
	must(t, err)
	if got, err := io.ReadAll(file); err != nil || string(got) != want {
		t.Fatalf("read %q, %v from %s; want %q", got, err, name, want)
	}
}

// occupy holds a port, and returns its address.
func occupy(t *testing.T) string {
	t.Helper()
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	t.Cleanup(func() { listener.Close() })
	return listener.Addr().String()
}
