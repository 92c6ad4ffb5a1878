package mesh

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/nearside/nearside/internal/buffers"
	"github.com/nearside/nearside/internal/fsys"
)

var rightKeys = sync.OnceValue(func() *Keys { return keysOf("what the nodes of a test know") })

func keysOf(secret string) *Keys {
	keys, err := DeriveKeys([]byte(secret))
	if err != nil {
		panic(err)
	}
	return keys
}

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func wantError(t testing.TB, err error, wanted ...error) {
	t.Helper()
	for _, want := range wanted {
		if !errors.Is(err, want) {
			t.Fatalf("got the error %v, want %v", err, want)
		}
	}
}

func eventually(t testing.TB, what string, met func() bool) {
	t.Helper()
	for deadline := time.Now().Add(time.Minute); !met(); time.Sleep(5 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("timed out waiting until %s", what)
		}
	}
}

// testNode is a mesh with its log, and a switch that swallows all it sends.
type testNode struct {
	*Mesh
	silent atomic.Bool
	stop   func()

	logging sync.Mutex
	log     bytes.Buffer
}

type setup struct {
	id      fsys.NodeID
	listen  string
	keys    *Keys
	version uint32
	cluster ClusterID
}

func usual(id fsys.NodeID) setup {
	return setup{id, fmt.Sprintf("127.0.0.%d:0", 10+id), rightKeys(), protocolVersion, ClusterID{1}}
}

func start(t testing.TB, s setup) *testNode {
	n := &testNode{}
	var err error
	n.Mesh, err = listen(Options{Listen: s.listen, Keys: s.keys, Self: s.id, Logger: slog.New(slog.NewTextHandler(n, nil)), Faults: n}, s.version)
	check(t, err)
	n.stop = sync.OnceFunc(func() { check(t, n.Close()) })
	t.Cleanup(n.stop)
	if s.cluster != (ClusterID{}) {
		check(t, n.Enter(s.cluster))
	}
	echo.Handle(n.Mesh, func(_ context.Context, from fsys.NodeID, request note, payload []byte) (note, *buffers.Buffer, error) {
		data := buffers.Get(len(payload))
		copy(data.Bytes, payload)
		request.From = from
		return request, data, nil
	})
	return n
}

// pair starts nodes 1 and 2. Only the first is told of the other.
func pair(t testing.TB, second setup) (a, b *testNode) {
	a, b = start(t, usual(1)), start(t, second)
	a.SetMembers(map[fsys.NodeID]string{2: b.Address()})
	return a, b
}

type note struct {
	From  fsys.NodeID
	Text  string
	Attr  fsys.Attr
	Call  fsys.CallID
	Bytes []byte
	Next  *note
}

var echo = Method[note, note]{Name: "echo"}

func (n *testNode) ping(ctx context.Context, to fsys.NodeID) error {
	_, _, err := echo.Call(ctx, n.Mesh, to, note{}, nil, nil)
	return err
}

func (n *testNode) Write(line []byte) (int, error) {
	n.logging.Lock()
	defer n.logging.Unlock()
	return n.log.Write(line)
}

func (n *testNode) logged(phrase string) int {
	n.logging.Lock()
	defer n.logging.Unlock()
	return strings.Count(n.log.String(), phrase)
}

func (n *testNode) Stream(conn net.Conn) net.Conn              { return mutedConn{conn, &n.silent} }
func (n *testNode) Packets(conn net.PacketConn) net.PacketConn { return conn }

type mutedConn struct {
	net.Conn
	silent *atomic.Bool
}

func (c mutedConn) Write(p []byte) (int, error) {
	if c.silent.Load() {
		return len(p), nil
	}
	return c.Conn.Write(p)
}
