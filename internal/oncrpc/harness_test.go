package oncrpc

import (
	"bufio"
	"context"
	"errors"
	"net"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/nearside/nearside/internal/buffers"
	"github.com/nearside/nearside/internal/xdr"
)

const (
	testProgram uint32 = 200000
	patience           = 20 * time.Second
)

// The test program's procedures.
const (
	procEcho   uint32 = iota // returns its opaque argument
	procWhoAmI               // returns the uid and the groups
	procRead                 // takes a size and whether to park; returns that many bytes
	procFail
)

type harness struct {
	t       testing.TB
	server  *server
	address string
	stop    func()

	parked  atomic.Int64
	release chan struct{} // closing it frees parked calls
}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func listen(t testing.TB) net.Listener {
	listener := must(net.Listen("tcp", "127.0.0.1:0"))
	t.Cleanup(func() { _ = listener.Close() })
	return listener
}

func start(t testing.TB, limits limits) *harness { return startOn(t, limits, listen(t)) }

// startOn serves the test program and checks in the end that nothing leaked.
func startOn(t testing.TB, limits limits, listener net.Listener) *harness {
	h := &harness{t: t, address: listener.Addr().String(), release: make(chan struct{})}
	s := newServer(limits, nil, []Program{{Number: testProgram, LowVersion: 2, HighVersion: 3, Handle: h.handle}})
	h.server = s
	ctx, cancel := context.WithCancel(context.Background())
	result := make(chan error)
	go func() { result <- s.serve(ctx, listener) }()
	h.stop = sync.OnceFunc(func() {
		cancel()
		if err := <-result; err != nil {
			t.Errorf("serve: %v", err)
		}
		left := [...]int64{
			h.parked.Load(), int64(len(s.connections())), s.lentCalls.Load(),
			s.lentRequestBytes.Load(), s.lentPatientBytes.Load(), s.lentProbeBytes.Load(),
		}
		if left != [len(left)]int64{} {
			t.Errorf("calls, connections and loans left: %v", left)
		}
	})
	t.Cleanup(h.stop)
	return h
}

func (h *harness) handle(ctx context.Context, r *Request) error {
	switch r.Procedure {
	case procEcho:
		r.Reply = xdr.AppendOpaque(r.Reply, r.Args.Opaque(MaxPayload))
	case procWhoAmI:
		r.Reply = xdr.AppendUint32(r.Reply, r.Cred.UID)
		for _, gid := range r.Cred.Groups {
			r.Reply = xdr.AppendUint32(r.Reply, gid)
		}
	case procRead:
		size, park := r.Args.Length(MaxPayload), r.Args.Bool()
		r.Reply = xdr.AppendUint32(r.Reply, uint32(size))
		return r.Produce(ctx, size, func(ctx context.Context, buf []byte) (int, error) {
			if park {
				h.parked.Add(1)
				defer h.parked.Add(-1)
				select {
				case <-h.release:
				case <-ctx.Done():
					return 0, ctx.Err()
				}
			}
			return len(buf), nil
		})
	case procFail:
		return errors.New("broken")
	default:
		return ErrProcedure
	}
	return r.Args.Err()
}

func (h *harness) dialFrom(source string) *net.TCPConn {
	local := &net.TCPAddr{IP: net.ParseIP(source)}
	conn := must(net.DialTCP("tcp", local, must(net.ResolveTCPAddr("tcp", h.address))))
	h.t.Cleanup(func() { _ = conn.Close() })
	return conn
}

func (h *harness) dial() *net.TCPConn {
	conn := h.dialFrom("127.0.0.1")
	_ = conn.SetDeadline(time.Now().Add(patience))
	return conn
}

func (h *harness) client() *Client { return newTestClient(h.t, h.dial(), ClientOptions{}) }

func newTestClient(t testing.TB, conn net.Conn, options ClientOptions) *Client {
	client := NewClient(conn, options)
	t.Cleanup(client.Close)
	return client
}

func echoCall(data []byte) Call {
	return Call{Program: testProgram, Version: 2, Procedure: procEcho, Args: words(uint32(len(data))), Payload: data}
}

func readCall(size int, park bool) Call {
	return Call{Program: testProgram, Version: 2, Procedure: procRead, Args: xdr.AppendBool(words(uint32(size)), park)}
}

func words(values ...uint32) (b []byte) {
	for _, v := range values {
		b = xdr.AppendUint32(b, v)
	}
	return b
}

func record(body []byte) []byte { return append(words(lastFragment|uint32(len(body))), body...) }

// rawCall is a record with xid 7 and AUTH_NONE.
func rawCall(call Call) []byte {
	header := words(7, typeCall, rpcVersion, call.Program, call.Version, call.Procedure, 0, 0, 0, 0)
	return record(xdr.AppendFixed(append(header, call.Args...), call.Payload))
}

func receive(conn net.Conn) ([]byte, error) {
	reply, err := readRecord(bufio.NewReader(conn), MaxRecord, buffers.Get)
	if err != nil {
		return nil, err
	}
	return reply.Bytes, nil
}

func eventually(t testing.TB, what string, holds func() bool) {
	t.Helper()
	for deadline := time.Now().Add(patience); !holds(); time.Sleep(time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("gave up waiting until %s", what)
		}
	}
}

func (h *harness) awaitParked(n int64) {
	h.t.Helper()
	eventually(h.t, "the right number of calls is parked", func() bool { return h.parked.Load() == n })
}

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Error(err)
	}
}
