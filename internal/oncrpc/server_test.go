package oncrpc

import (
	"bytes"
	"context"
	"errors"
	"math/rand/v2"
	"net"
	"os"
	"slices"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/nearside/nearside/internal/xdr"
)

func TestConcurrentCallsGetTheirOwnReplies(t *testing.T) {
	client := start(t, defaultLimits).client()
	var callers sync.WaitGroup
	for seed := range byte(32) {
		callers.Go(func() {
			source := rand.NewChaCha8([32]byte{seed})
			random := rand.New(source)
			for range 30 {
				data := make([]byte, random.IntN(1+MaxPayload>>random.IntN(21)))
				_, _ = source.Read(data)
				check(t, client.Do(t.Context(), echoCall(data), func(d *xdr.Decoder) {
					if !bytes.Equal(d.Opaque(MaxPayload), data) {
						t.Errorf("an echo of %d bytes differs", len(data))
					}
				}))
			}
		})
	}
	callers.Wait()
}

func TestBadCallsGetTheProtocolsError(t *testing.T) {
	conn := start(t, defaultLimits).dial()
	manyGroups := slices.Concat(words(7, 0, 2, testProgram, 2, 0, 1, 88, 0, 0, 0, 0, 17), make([]byte, 68+8))
	for name, c := range map[string]struct{ call, want []byte }{
		"RPC version":    {words(7, 0, 3), words(1, 0, 2, 2)},
		"program":        {words(7, 0, 2, 9, 2, 0, 0, 0, 0, 0), words(0, 0, 0, 1)},
		"version":        {words(7, 0, 2, testProgram, 4, 0, 0, 0, 0, 0), words(0, 0, 0, 2, 2, 3)},
		"procedure":      {words(7, 0, 2, testProgram, 2, 99, 0, 0, 0, 0), words(0, 0, 0, 3)},
		"arguments":      {words(7, 0, 2, testProgram, 2, procEcho, 0, 0, 0, 0, 5), words(0, 0, 0, 4)},
		"short header":   {words(7, 0, 2, testProgram), words(0, 0, 0, 4)},
		"handler error":  {words(7, 0, 2, testProgram, 2, procFail, 0, 0, 0, 0), words(0, 0, 0, 5)},
		"flavor":         {words(7, 0, 2, testProgram, 2, 0, 6, 0, 0, 0), words(1, 1, 1)},
		"empty AUTH_SYS": {words(7, 0, 2, testProgram, 2, 0, 1, 0, 0, 0), words(1, 1, 1)},
		"17 groups":      {manyGroups, words(1, 1, 1)},
	} {
		must(conn.Write(record(c.call)))
		if got := must(receive(conn)); !bytes.Equal(got, append(words(7, typeReply), c.want...)) {
			t.Errorf("bad %s: got %x", name, got)
		}
	}
}

func TestFragmentsAreJoined(t *testing.T) {
	conn := start(t, defaultLimits).dial()
	for _, b := range rawCall(echoCall([]byte("pieces")))[markSize:] {
		must(conn.Write(append(words(1), b)))
	}
	must(conn.Write(record(nil)))
	if got := must(receive(conn)); !bytes.HasSuffix(got, xdr.AppendString(nil, "pieces")) {
		t.Errorf("got %q", got)
	}
}

func wantClosed(t *testing.T, conn net.Conn) {
	t.Helper()
	if reply, err := receive(conn); err == nil || errors.Is(err, os.ErrDeadlineExceeded) {
		t.Errorf("the connection is still open: %x, %v", reply, err)
	}
}

func TestBrokenRecordsCloseOnlyTheirConnection(t *testing.T) {
	h := start(t, defaultLimits)
	bystander := h.client()
	for name, input := range map[string][]byte{
		"huge":                words(0xffffffff),
		"just over the limit": words(lastFragment | (MaxRecord + 1)),
		"huge in pieces":      slices.Concat(words(MaxPayload), make([]byte, MaxPayload), words(MaxPayload)),
		"endless fragments":   make([]byte, markSize*(maxFragments+1)),
		"empty":               record(nil),
		"a reply":             record(words(7, typeReply, 0, 0, 0, 0)),
		"HTTP":                []byte("GET / HTTP/1.1\r\n\r\n"),
	} {
		t.Run(name, func(t *testing.T) {
			conn := h.dial()
			must(conn.Write(input))
			wantClosed(t, conn)
			check(t, bystander.Do(t.Context(), echoCall(nil), nil))
		})
	}
}

func TestParkedCallsDoNotStarveOthers(t *testing.T) {
	h := start(t, defaultLimits)
	client := h.client()
	var callers sync.WaitGroup
	park := func(count, size int) {
		for range count {
			callers.Go(func() { check(t, client.Do(t.Context(), readCall(size, true), nil)) })
		}
	}
	park(200, MaxPayload) // far more than the connection's memory allows
	park(823, 4096)
	eventually(t, "all calls are in flight", func() bool {
		connections := h.server.connections()
		return len(connections) == 1 && connections[0].users.Load() == 1+1023
	})
	check(t, client.Do(t.Context(), readCall(4096, false), nil))
	check(t, client.Do(t.Context(), readCall(MaxPayload, false), nil))
	if held := h.parked.Load() - 823; held > 64+16 {
		t.Errorf("%d parked calls hold 1 MiB each", held)
	}
	close(h.release)
	callers.Wait()
}

func TestAReplyIsNotHeldBackByTheCallAfterIt(t *testing.T) {
	h := start(t, defaultLimits)
	for _, next := range [][]byte{rawCall(readCall(1, true)), rawCall(echoCall(nil))[:10]} {
		conn := h.dial()
		must(conn.Write(append(rawCall(echoCall(nil)), next...)))
		_, err := receive(conn)
		check(t, err)
	}
	close(h.release)
}

func TestCallsPastTheLimitWait(t *testing.T) {
	limits := defaultLimits
	limits.calls.most = 20
	h := start(t, limits)
	client := h.client()
	var callers sync.WaitGroup
	for range 50 {
		callers.Go(func() { check(t, client.Do(t.Context(), readCall(1, true), nil)) })
	}
	h.awaitParked(20)
	check(t, h.client().Do(t.Context(), echoCall(nil), nil))
	if parked := h.parked.Load(); parked != 20 {
		t.Errorf("%d calls run", parked)
	}
	close(h.release)
	callers.Wait()
}

func TestClientsThatNeverReadLeaveRoomForOthers(t *testing.T) {
	limits := defaultLimits
	limits.patientBytes.shared, limits.probeBytes.shared = 8<<20, 4<<20
	h := start(t, limits)
	for range 6 {
		conn := h.dial()
		must(conn.Write(bytes.Repeat(rawCall(readCall(MaxPayload, false)), 200)))
	}
	eventually(t, "memory is borrowed", func() bool { return h.server.lentProbeBytes.Load() > 0 })
	client := h.client()
	for range 10 {
		check(t, client.Do(t.Context(), readCall(MaxPayload, false), nil))
		check(t, client.Do(t.Context(), echoCall(make([]byte, MaxPayload)), nil))
	}
	if lent := h.server.lentPatientBytes.Load() + h.server.lentProbeBytes.Load(); lent > 14<<20 {
		t.Errorf("%d bytes are lent", lent)
	}
}

func TestStalledConnectionsAreClosedAndIdleOnesKept(t *testing.T) {
	limits := defaultLimits
	limits.stall = 400 * time.Millisecond
	h := start(t, limits)
	idle, midRecord, deaf := h.client(), h.dial(), h.dial()
	check(t, idle.Do(t.Context(), echoCall(nil), nil))
	must(midRecord.Write(rawCall(echoCall(make([]byte, MaxPayload)))[:100000]))
	must(deaf.Write(bytes.Repeat(rawCall(readCall(MaxPayload, false)), 100)))
	wantClosed(t, midRecord)
	eventually(t, "only the idle one is left", func() bool { return len(h.server.connections()) == 1 })
	check(t, idle.Do(t.Context(), echoCall(nil), nil))
}

func TestOneClientCannotTakeEveryConnection(t *testing.T) {
	limits := defaultLimits
	limits.connections = 4
	h := start(t, limits)
	modest := newTestClient(t, h.dialFrom("127.0.0.2"), ClientOptions{})
	check(t, modest.Do(t.Context(), echoCall(nil), nil))
	first := h.dial()
	for range 10 {
		check(t, h.client().Do(t.Context(), echoCall(nil), nil))
	}
	wantClosed(t, first)
	check(t, modest.Do(t.Context(), echoCall(nil), nil))
	if open := len(h.server.connections()); open != 4 {
		t.Errorf("%d connections are open", open)
	}
}

func TestHalfClosedConnectionGetsItsReplies(t *testing.T) {
	h := start(t, defaultLimits)
	conn := h.dial()
	must(conn.Write(rawCall(readCall(10, true))))
	check(t, conn.CloseWrite())
	h.awaitParked(1)
	time.Sleep(50 * time.Millisecond) // lets the server see the end of its input
	close(h.release)
	_, err := receive(conn)
	check(t, err)
	wantClosed(t, conn)
}

func TestCallsEndWithTheirConnection(t *testing.T) {
	for name, end := range map[string]func(*harness, *net.TCPConn){
		"reset":       func(_ *harness, conn *net.TCPConn) { _, _ = conn.SetLinger(0), conn.Close() },
		"half-closed": func(_ *harness, conn *net.TCPConn) { _ = conn.CloseWrite() },
		"shutdown":    func(h *harness, _ *net.TCPConn) { h.stop() },
	} {
		t.Run(name, func(t *testing.T) {
			limits := defaultLimits
			limits.halfClosed, limits.shutdown = time.Hour, 10*time.Millisecond
			if name == "half-closed" {
				limits.halfClosed = 10 * time.Millisecond
			}
			h := start(t, limits)
			conn := h.dial()
			must(conn.Write(rawCall(readCall(10, true))))
			h.awaitParked(1)
			end(h, conn)
			h.awaitParked(0)
			wantClosed(t, conn)
		})
	}
}

type failingListener struct {
	net.Listener
	failures int
}

func (l *failingListener) Accept() (net.Conn, error) {
	if l.failures--; l.failures >= 0 {
		return nil, syscall.EMFILE
	}
	return l.Listener.Accept()
}

func TestAcceptErrorsDoNotEndTheServer(t *testing.T) {
	h := startOn(t, defaultLimits, &failingListener{listen(t), 3})
	check(t, h.client().Do(t.Context(), echoCall(nil), nil))
}

func TestServeFailsWhenItsListenerIsClosed(t *testing.T) {
	listener := listen(t)
	check(t, listener.Close())
	if err := Serve(t.Context(), listener, nil); !errors.Is(err, net.ErrClosed) {
		t.Errorf("got %v", err)
	}
}

func TestAConnectionsOwnAllowanceIsEnough(t *testing.T) {
	limits := defaultLimits
	limits.calls.shared, limits.requestBytes.shared, limits.patientBytes.shared, limits.probeBytes.shared = 0, 0, 0, 0
	client := start(t, limits).client()
	var callers sync.WaitGroup
	for range 20 {
		callers.Go(func() { check(t, client.Do(t.Context(), readCall(MaxPayload, false), nil)) })
		callers.Go(func() { check(t, client.Do(t.Context(), echoCall(make([]byte, MaxPayload)), nil)) })
	}
	callers.Wait()
}

func TestAnAnswerGivenInHasteIsNotSent(t *testing.T) {
	c := newConnection(t.Context(), newServer(defaultLimits, nil, nil), start(t, defaultLimits).dial())
	c.patientBytes.take(defaultLimits.patientBytes.most)
	r := Request{conn: c}
	check(t, r.Produce(t.Context(), MaxPayload, func(ctx context.Context, buf []byte) (int, error) {
		if _, hurried := ctx.Deadline(); !hurried {
			return copy(buf, "good"), nil
		}
		<-ctx.Done()
		c.patientBytes.give(defaultLimits.patientBytes.most)
		return copy(buf, "poor"), nil
	}))
	if got := string(r.payloadBytes()); got != "good" {
		t.Errorf("got %q", got)
	}
}
