package nfs3

import (
	"encoding/binary"
	"errors"
	"io"
	"net"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/nearside/nearside/internal/fsys"
	"github.com/nearside/nearside/internal/nfs3wire"
	"github.com/nearside/nearside/internal/xdr"
	"github.com/nearside/nearside/remote"
)

const fakeTransfer = 4096

var (
	anyone   = fsys.Cred{UID: 7, GID: 8}
	fakeAttr = fsys.Attr{ID: 42, Kind: fsys.Regular, Size: 1 << 30, MTime: 5e9}
	fakeFile = object{handle: "file"}.named(remote.File{Attr: fakeAttr}).Handle

	// What a script returns to do something other than reply with results.
	hangUp     = []byte("hang up")
	staySilent = []byte("stay silent")
)

// fakeCall is a call that reached the fake server.
type fakeCall struct {
	*xdr.Decoder // at the arguments
	program      uint32
	procedure    uint32
	count        int // of the calls to this procedure, this one included
	conn         *fakeConn
}

type fakeConn struct {
	port  int
	ended chan error // why reading from the client stopped
}

// script returns the results of a call, or nil to have it answered as usual.
// Calls run concurrently.
type script func(fakeCall) []byte

type fake struct {
	Server
	listener net.Listener
	script   script

	mu     sync.Mutex // guards counts
	counts map[[2]uint32]int
}

func startFake(t *testing.T, script script) *fake {
	t.Helper()
	f := &fake{script: script, counts: make(map[[2]uint32]int)}
	f.listener, f.Server = listen(t)
	var running sync.WaitGroup
	running.Go(func() {
		for {
			conn, err := f.listener.Accept()
			if err != nil {
				return
			}
			running.Go(func() { f.serve(conn, &running) })
		}
	})
	// Clients are made later, and so are closed first.
	t.Cleanup(func() {
		_ = f.listener.Close()
		running.Wait()
	})
	return f
}

func (f *fake) serve(conn net.Conn, running *sync.WaitGroup) {
	defer conn.Close()
	state := &fakeConn{port: conn.RemoteAddr().(*net.TCPAddr).Port, ended: make(chan error, 1)}
	for {
		var mark uint32
		err := binary.Read(conn, binary.BigEndian, &mark)
		record := make([]byte, mark&^(1<<31))
		if err == nil {
			_, err = io.ReadFull(conn, record)
		}
		if err != nil {
			state.ended <- err
			return
		}
		d := xdr.NewDecoder(record)
		xid, _, _, program, _, procedure := d.Uint32(), d.Uint32(), d.Uint32(), d.Uint32(), d.Uint32(), d.Uint32()
		_, _, _, _ = d.Uint32(), d.Opaque(400), d.Uint32(), d.Opaque(400)
		f.mu.Lock()
		f.counts[[2]uint32{program, procedure}]++
		call := fakeCall{d, program, procedure, f.counts[[2]uint32{program, procedure}], state}
		f.mu.Unlock()
		running.Go(func() {
			results := f.script(call)
			if results == nil {
				results = usualAnswer(call)
			}
			if slices.Equal(results, hangUp) {
				_ = conn.Close()
			} else if !slices.Equal(results, staySilent) {
				_, _ = conn.Write(append(words(1<<31|uint32(24+len(results)), xid, 1, 0, 0, 0, 0), results...))
			}
		})
	}
}

func usualAnswer(c fakeCall) []byte {
	if c.program == nfs3wire.MountProgram {
		return mounted("top", 1)
	}
	switch c.procedure {
	case nfs3wire.ProcNull:
		return []byte{}
	case nfs3wire.ProcFSInfo:
		return words(0, 0, fakeTransfer, 0, 0, fakeTransfer)
	case nfs3wire.ProcGetAttr:
		attr := fakeAttr
		if c.handle() != "file" {
			attr.Kind = fsys.Directory
		}
		return nfs3wire.AppendAttr(words(0), attr, 0)
	default:
		return status(nfs3wire.StatusServerFault)
	}
}

func (f *fake) calls(procedure uint32) int {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.counts[[2]uint32{nfs3wire.Program, procedure}]
}

func (c fakeCall) is(procedure uint32) bool {
	return c.program == nfs3wire.Program && c.procedure == procedure
}

func (c fakeCall) handle() string { return c.String(nfs3wire.MaxHandleSize) }

// on scripts one procedure.
func on(procedure uint32, answer script) script {
	return func(c fakeCall) []byte {
		if c.is(procedure) {
			return answer(c)
		}
		return nil
	}
}

func always(results []byte) script { return func(fakeCall) []byte { return results } }

// firstOf returns the first answer that any of the scripts has.
func firstOf(scripts ...script) script {
	return func(c fakeCall) []byte {
		for _, script := range scripts {
			if results := script(c); results != nil {
				return results
			}
		}
		return nil
	}
}

func words(values ...uint32) (b []byte) {
	for _, v := range values {
		b = xdr.AppendUint32(b, v)
	}
	return b
}

func status(s nfs3wire.Status) []byte { return words(uint32(s)) }

func mounted(handle string, flavor uint32) []byte {
	return append(xdr.AppendString(words(0), handle), words(1, flavor)...)
}

func found(handle string) []byte { return append(xdr.AppendString(words(0), handle), words(0, 0)...) }

func connect(t *testing.T, server Server) *home {
	h := newHome(Options{Server: server})
	t.Cleanup(func() { must(t, h.Close()) })
	return h
}

func wantError(t *testing.T, err, want error) {
	t.Helper()
	if !errors.Is(err, want) {
		t.Fatalf("got %v, want %v", err, want)
	}
}

// wantUnreachable also checks that err cannot pass for a refusal.
func wantUnreachable(t *testing.T, err error, cause string) {
	t.Helper()
	if !errors.Is(err, remote.ErrUnreachable) || nfs3wire.StatusOf(err) != nfs3wire.StatusIO || !strings.Contains(err.Error(), cause) {
		t.Fatalf("got %v, want only ErrUnreachable, naming %q", err, cause)
	}
}

func wantCalls(t *testing.T, f *fake, procedure uint32, want int) {
	t.Helper()
	if got := f.calls(procedure); got != want {
		t.Fatalf("procedure %d was called %d times, want %d", procedure, got, want)
	}
}

// receive waits far longer than anything should take.
func receive[T any](t *testing.T, from <-chan T) T {
	t.Helper()
	select {
	case v := <-from:
		return v
	case <-time.After(30 * time.Second):
		t.Fatal("nothing happened")
		panic("unreachable")
	}
}

// background runs do, and sends its outcome.
func background(do func() error) <-chan error {
	outcome := make(chan error, 1)
	go func() { outcome <- do() }()
	return outcome
}
