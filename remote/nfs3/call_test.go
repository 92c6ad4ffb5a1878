package nfs3

import (
	"context"
	"errors"
	"net"
	"os"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/nearside/nearside/internal/fsys"
	"github.com/nearside/nearside/internal/lab"
	"github.com/nearside/nearside/internal/nfs3wire"
)

func stat(ctx context.Context, h *home) error {
	_, err := h.Stat(ctx, anyone, fakeFile)
	return err
}

func remove(ctx context.Context, h *home) error {
	return h.Remove(ctx, anyone, fakeDir, "name", fsys.Regular)
}

// swallow answers nothing, and sends the connection of each call.
func swallow(conns chan<- *fakeConn) script {
	return func(c fakeCall) []byte {
		conns <- c.conn
		return staySilent
	}
}

func firstTimes(times int, results []byte) script {
	return func(c fakeCall) []byte {
		if c.count <= times {
			return results
		}
		return nil
	}
}

// deadServer refuses connections. Its port is bound, so nothing else takes it.
func deadServer(t *testing.T) Server {
	fd, err := syscall.Socket(syscall.AF_INET, syscall.SOCK_STREAM, 0)
	must(t, err)
	t.Cleanup(func() { _ = syscall.Close(fd) })
	must(t, syscall.Bind(fd, &syscall.SockaddrInet4{Addr: [4]byte{127, 0, 0, 1}}))
	bound, err := syscall.Getsockname(fd)
	must(t, err)
	port := bound.(*syscall.SockaddrInet4).Port
	return Server{Host: "127.0.0.1", Path: "/export", NFSPort: port, MountPort: port}
}

func TestJukebox(t *testing.T) {
	busy := status(nfs3wire.StatusJukebox)
	f := startFake(t, firstOf(on(nfs3wire.ProcGetAttr, firstTimes(2, busy)), on(nfs3wire.ProcRemove, always(busy))))
	h := connect(t, f.Server)
	must(t, stat(t.Context(), h))
	h.timing.busy = 50 * time.Millisecond
	wantError(t, remove(t.Context(), h), fsys.ErrBusy)
}

func TestStaleIsBelievedTheSecondTime(t *testing.T) {
	h := connect(t, startFake(t, on(nfs3wire.ProcGetAttr, firstTimes(3, status(nfs3wire.StatusStale)))).Server)
	wantError(t, stat(t.Context(), h), fsys.ErrStale)
	must(t, stat(t.Context(), h))
}

func TestOnlySafeCallsAreRepeated(t *testing.T) {
	f := startFake(t, firstOf(on(nfs3wire.ProcGetAttr, firstTimes(3, hangUp)), on(nfs3wire.ProcRemove, always(hangUp))))
	h := connect(t, f.Server)
	wantUnreachable(t, stat(t.Context(), h), "no reply")
	wantCalls(t, f, nfs3wire.ProcGetAttr, 2)
	must(t, stat(t.Context(), h))
	wantUnreachable(t, remove(t.Context(), h), "no reply")
	wantCalls(t, f, nfs3wire.ProcRemove, 1)
}

func TestSilence(t *testing.T) {
	for cause, shorten := range map[string]func(*timing){
		"gone silent":    func(t *timing) { t.stall = 200 * time.Millisecond },
		"never answered": func(t *timing) { t.overdue[metadata] = 200 * time.Millisecond },
	} {
		t.Run(cause, func(t *testing.T) {
			h := connect(t, startFake(t, always(staySilent)).Server)
			shorten(&h.timing)
			err := stat(t.Context(), h)
			if wantUnreachable(t, err, cause); errors.Is(err, context.DeadlineExceeded) {
				t.Error("our timeout passes for the caller's")
			}
		})
	}
}

func TestCancelledChangeResetsItsConnection(t *testing.T) {
	conns := make(chan *fakeConn, 1)
	h := connect(t, startFake(t, on(nfs3wire.ProcWrite, swallow(conns))).Server)
	ctx, cancel := context.WithCancel(t.Context())
	outcome := background(func() error {
		_, err := h.Write(ctx, anyone, fakeFile, 0, []byte("late"), false)
		return err
	})
	conn := receive(t, conns)
	cancel()
	wantError(t, receive(t, outcome), context.Canceled)
	wantError(t, receive(t, conn.ended), syscall.ECONNRESET)
}

func TestCancelledLookKeepsItsConnection(t *testing.T) {
	conns := make(chan *fakeConn, 2)
	h := connect(t, startFake(t, on(nfs3wire.ProcGetAttr, swallow(conns))).Server)
	var used []*fakeConn
	for range 2 {
		ctx, cancel := context.WithCancel(t.Context())
		outcome := background(func() error { return stat(ctx, h) })
		used = append(used, receive(t, conns))
		cancel()
		wantError(t, receive(t, outcome), context.Canceled)
	}
	if used[0] != used[1] {
		t.Error("the second call came on a new connection")
	}
}

func TestFailedPingResetsEverything(t *testing.T) {
	conns := make(chan *fakeConn, 2)
	var mended atomic.Bool
	f := startFake(t, func(c fakeCall) []byte {
		if mended.Load() {
			return nil
		}
		return swallow(conns)(c)
	})
	h := connect(t, f.Server)
	waiting := background(func() error { return stat(t.Context(), h) })
	ctx, cancel := context.WithCancel(t.Context())
	pinged := background(func() error { return h.Ping(ctx) })
	first, second := receive(t, conns), receive(t, conns)
	mended.Store(true)
	cancel()
	wantError(t, receive(t, pinged), context.Canceled)
	wantUnreachable(t, receive(t, waiting), "no reply")
	wantError(t, receive(t, first.ended), syscall.ECONNRESET)
	wantError(t, receive(t, second.ended), syscall.ECONNRESET)
	must(t, h.Ping(t.Context()))
}

func TestDataSpreadsOverItsOwnConnections(t *testing.T) {
	const each = 3
	conns := make(chan *fakeConn, each*poolSizes[bulk])
	others := make(chan *fakeConn, 2)
	f := startFake(t, firstOf(
		on(nfs3wire.ProcFSInfo, always(words(0, 0, 1<<30, 0, 0, 1<<30))),
		on(nfs3wire.ProcRead, swallow(conns)),
		func(c fakeCall) []byte { others <- c.conn; return nil },
	))
	h := connect(t, f.Server)
	reading := background(func() error {
		_, _, err := h.Read(t.Context(), anyone, fakeFile, 0, make([]byte, cap(conns)<<20))
		return err
	})
	reads := make(map[*fakeConn]int)
	for range cap(conns) {
		reads[receive(t, conns)]++
	}
	for _, count := range reads {
		if count != each {
			t.Errorf("one of %d connections has %d reads, want %d", len(reads), count, each)
		}
	}
	must(t, stat(t.Context(), h))
	must(t, h.Ping(t.Context()))
	if statConn, pingConn := <-others, <-others; statConn == pingConn || reads[statConn]+reads[pingConn] > 0 {
		t.Error("a GETATTR, a ping and data share connections")
	}
	must(t, h.Close())
	wantUnreachable(t, receive(t, reading), "")
	wantUnreachable(t, stat(t.Context(), h), "closed")
}

func TestServerThatAllowsFewConnections(t *testing.T) {
	f := startFake(t, firstOf(
		on(nfs3wire.ProcFSInfo, always(words(0, 0, 1<<30, 0, 0, 1<<30))),
		on(nfs3wire.ProcRead, func(c fakeCall) []byte {
			_, count := c.span()
			return readReply(fakeAttr, make([]byte, count), false)
		}),
	))
	h := connect(t, f.Server)
	_, _, err := h.Read(t.Context(), anyone, fakeFile, 0, make([]byte, 1))
	must(t, err)
	must(t, f.listener.Close())
	_, _, err = h.Read(t.Context(), anyone, fakeFile, 0, make([]byte, 8<<20))
	must(t, err)
}

func TestNoServerAnswers(t *testing.T) {
	h := connect(t, deadServer(t))
	for range 3 {
		wantUnreachable(t, h.Ping(t.Context()), "connection refused")
	}
}

func TestReservedPortsLast(t *testing.T) {
	lab.Require(t, lab.NeedNetwork)
	l, _ := listen(t)
	ports := make(chan int)
	var accepting sync.WaitGroup
	defer accepting.Wait()
	defer l.Close()
	accepting.Go(func() {
		for conn, err := l.Accept(); err == nil; conn, err = l.Accept() {
			ports <- conn.RemoteAddr().(*net.TCPAddr).Port
			_, _ = conn.Read(make([]byte, 1))
			_ = conn.Close()
		}
	})
	for range 3 * reservedPorts {
		conn, err := dial(t.Context(), l.Addr().String(), reservedIfAllowed, time.Minute)
		must(t, err)
		port := receive(t, ports)
		must(t, conn.Close())
		if port < firstReservedPort || port >= 1024 || slices.Contains(servicePorts, port) {
			t.Fatalf("user %d dialled from port %d", os.Geteuid(), port)
		}
	}
}
