package lab

import (
	"encoding/binary"
	"fmt"
	"net"
	"os"
	"os/exec"
	"strconv"
	"sync"
	"sync/atomic"
	"syscall"
	"time"
)

const (
	// patience is generous, as the machine may be busy.
	patience     = 2 * time.Minute
	pollInterval = 20 * time.Millisecond
	// maxOutput is how much of the end of a process's output is kept.
	maxOutput = 1 << 20
)

// process is a running program and all that it started.
type process struct {
	name   string
	pid    int
	output tail
	ended  chan struct{}
	err    error // how it ended; set before ended is closed
}

func startScript(name string, env []string, args ...string) (*process, error) {
	path, err := script(name)
	if err != nil {
		return nil, err
	}
	return start(name, env, path, args...)
}

func start(name string, env []string, path string, args ...string) (*process, error) {
	p := &process{name: name, ended: make(chan struct{})}
	cmd := exec.Command(path, args...)
	cmd.Env = append(os.Environ(), env...)
	cmd.Stdout, cmd.Stderr = &p.output, &p.output
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	if err := cmd.Start(); err != nil {
		return nil, fmt.Errorf("start %s: %w", name, err)
	}
	p.pid = cmd.Process.Pid
	go func() {
		p.err = cmd.Wait()
		close(p.ended)
	}()
	return p, nil
}

// signal sends sig to the process's group, and waits for the end.
func (p *process) signal(sig syscall.Signal) {
	select {
	case <-p.ended:
	default:
		_ = syscall.Kill(-p.pid, sig)
		<-p.ended
	}
}

// await polls until ready succeeds. If it never does, the process is killed.
func (p *process) await(ready func() error) error {
	deadline := time.Now().Add(patience)
	for {
		err := ready()
		if err == nil {
			return nil
		}
		if time.Now().After(deadline) {
			p.signal(syscall.SIGKILL)
		}
		select {
		case <-p.ended:
			return fmt.Errorf("%s never became ready: %w\n%s", p.name, err, &p.output)
		case <-time.After(pollInterval):
		}
	}
}

// tail keeps the end of what is written to it.
type tail struct {
	mu   sync.Mutex // guards text
	text []byte
}

func (t *tail) Write(p []byte) (int, error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.text = append(t.text, p...)
	t.text = t.text[max(0, len(t.text)-maxOutput):]
	return len(p), nil
}

func (t *tail) String() string {
	t.mu.Lock()
	defer t.mu.Unlock()
	return string(t.text)
}

var portsTried atomic.Int32

// FreePort returns a TCP port that nothing listens on. It lies below the range
// that the kernel gives to clients, so a server that restarts gets it again.
func FreePort() int {
	const first, count = 21000, 10000
	for {
		port := first + int(portsTried.Add(1))%count
		if isFree(port) {
			return port
		}
	}
}

func isFree(port int) bool {
	l, err := net.Listen("tcp", address("", port))
	return err == nil && l.Close() == nil
}

func address(host string, port int) string { return net.JoinHostPort(host, strconv.Itoa(port)) }

// ping makes a NULL call to version 3 of an RPC program. A server listens well
// before it answers.
func ping(address string, program uint32) error {
	conn, err := net.DialTimeout("tcp", address, time.Second)
	if err != nil {
		return err
	}
	defer func() { _ = conn.Close() }()
	if err := conn.SetDeadline(time.Now().Add(5 * time.Second)); err != nil {
		return err
	}
	const lastFragment, rpcVersion = 1 << 31, 2
	call := [11]uint32{0: lastFragment | 40, 1: 1, 3: rpcVersion, 4: program, 5: 3}
	if err := binary.Write(conn, binary.BigEndian, call); err != nil {
		return err
	}
	_, err = conn.Read(make([]byte, 64))
	return err
}

const nfsProgram, mountProgram = 100003, 100005
