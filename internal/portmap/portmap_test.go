package portmap

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"os/exec"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/nearside/nearside/internal/lab"
	"github.com/nearside/nearside/internal/nfs3wire"
	"github.com/nearside/nearside/internal/oncrpc"
	"github.com/nearside/nearside/internal/xdr"
)

func TestMain(m *testing.M) { lab.Main(m) }

const wellKnown = "0.0.0.0:111"

var (
	needRPCInfo = lab.Program("rpcinfo", "rpcbind")
	loopback    = netip.MustParseAddrPort("127.0.0.1:111")
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func background(t *testing.T, run func(context.Context) error) (stop func()) {
	ctx, cancel := context.WithCancel(context.Background())
	result := make(chan error, 1)
	go func() { result <- run(ctx) }()
	stop = sync.OnceFunc(func() {
		cancel()
		if err := <-result; err != nil {
			t.Error(err)
		}
	})
	t.Cleanup(stop)
	return stop
}

// startNFS answers NULL on the port that it returns.
func startNFS(t *testing.T) (port int, stop func()) {
	listener := must(net.ListenTCP("tcp", nil))
	null := func(context.Context, *oncrpc.Request) error { return nil }
	nfs := oncrpc.Program{Number: nfs3wire.Program, LowVersion: 3, HighVersion: 3, Handle: null}
	stop = background(t, func(ctx context.Context) error { return oncrpc.Serve(ctx, listener, nil, nfs) })
	return listener.Addr().(*net.TCPAddr).Port, stop
}

func start(t *testing.T, address string, nfsPort int) (stop func()) {
	t.Helper()
	stop = background(t, func(ctx context.Context) error { return Serve(ctx, address, nfsPort, nil) })
	awaitRPCInfo(t, nfsRow(nfsPort), "-p", "127.0.0.1")
	return stop
}

func nfsRow(port int) string { return fmt.Sprintf("100003 3 tcp %d", port) }

// rpcinfo returns the tool's output with single spaces.
func rpcinfo(args ...string) string {
	output, _ := exec.Command("rpcinfo", args...).CombinedOutput()
	return strings.Join(strings.Fields(string(output)), " ")
}

func awaitRPCInfo(t *testing.T, want string, args ...string) {
	t.Helper()
	for deadline := time.Now().Add(20 * time.Second); ; time.Sleep(10 * time.Millisecond) {
		got := rpcinfo(args...)
		if strings.Contains(got, want) {
			return
		}
		if time.Now().After(deadline) {
			t.Fatalf("rpcinfo %v: got %q, want %q", args, got, want)
		}
	}
}

func startRPCBind(t *testing.T) {
	lab.Require(t, lab.NeedNetwork, needRPCInfo, lab.Program("rpcbind", "rpcbind"))
	if err := os.MkdirAll("/run/rpcbind", 0o755); err != nil { // the lab has a /run of its own
		t.Fatal(err)
	}
	daemon := exec.Command("rpcbind", "-f")
	if err := daemon.Start(); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _, _ = daemon.Process.Kill(), daemon.Wait() })
	awaitRPCInfo(t, "100000", "-p", "127.0.0.1")
}

func TestRPCInfoFindsNFS(t *testing.T) {
	lab.Require(t, lab.NeedNetwork, needRPCInfo)
	port, _ := startNFS(t)
	start(t, wellKnown, port)
	for args, want := range map[string]string{
		"-p HOST":              fmt.Sprintf("100005 3 tcp %d", port),
		"HOST":                 fmt.Sprintf("100003 3 tcp 0.0.0.0.%d.%d", port>>8, port&255),
		"-T tcp HOST nfs 3":    "version 3 ready and waiting",
		"-T tcp HOST nfs":      "version 3 ready and waiting",
		"-t HOST nfs 3":        "version 3 ready and waiting",
		"-T tcp HOST nfs 4":    "low version = 3, high version = 3",
		"-T udp HOST nfs 3":    "not registered",
		"-T tcp HOST 100021 4": "not registered",
		"-T udp HOST 100000":   "version 4 ready and waiting",
	} {
		awaitRPCInfo(t, want, strings.Fields(strings.ReplaceAll(args, "HOST", lab.Host))...)
	}
	if listener, err := net.Listen("tcp6", "[::1]:0"); err == nil {
		listener.Close()
		awaitRPCInfo(t, "ready and waiting", "-T", "tcp6", "::1", "nfs", "3")
		awaitRPCInfo(t, "ready and waiting", "-T", "udp6", "::1", "100000", "4")
	}
}

func words(values ...uint32) (b []byte) {
	for _, v := range values {
		b = xdr.AppendUint32(b, v)
	}
	return b
}

func datagram(version, procedure uint32, args []byte) []byte {
	return append(words(7, 0, 2, rpcbindProgram, version, procedure, 0, 0, 0, 0), args...)
}

func TestUDPRepliesComeFromTheAddressCalled(t *testing.T) {
	lab.Require(t, lab.NeedNetwork)
	for _, address := range []string{"[::]:111", lab.Host + ":111"} {
		packets := must(listenUDP(netip.MustParseAddrPort(address)))
		stop := background(t, func(ctx context.Context) error { return serveUDP(ctx, packets, newDirectory(111, 2049).program()) })
		// A connected socket drops replies from any other address.
		conn := must(net.DialUDP("udp", &net.UDPAddr{IP: net.IPv4(127, 0, 0, 1)}, &net.UDPAddr{IP: net.ParseIP(lab.Host), Port: 111}))
		_ = conn.SetDeadline(time.Now().Add(20 * time.Second))
		must(conn.Write([]byte("junk")))
		must(conn.Write(datagram(4, procGetAddress, appendMapping(nil, mapping{100003, 3, tcp4, 0}))))
		reply := make([]byte, 100)
		if reply = reply[:must(conn.Read(reply))]; !bytes.HasSuffix(reply, xdr.AppendString(nil, lab.Host+".8.1")) {
			t.Errorf("on %s: got %q", address, reply)
		}
		conn.Close()
		stop()
	}
}

func TestAnswersToADistantDatagram(t *testing.T) {
	const success, noProcedure, garbage = 0, 3, 4
	nfs4 := appendMapping(nil, mapping{100003, 4, tcp4, 1})
	for name, c := range map[string]struct{ call, want []byte }{
		"GETPORT":           {datagram(2, 3, words(100005, 3, 6, 0)), words(success, 2049)},
		"GETPORT for UDP":   {datagram(2, 3, words(100005, 3, 17, 0)), words(success, 0)},
		"GETPORT cut short": {datagram(2, 3, words(100005)), words(garbage)},
		"GETVERSADDR":       {datagram(4, 9, nfs4), words(success, 0)},
		"SET":               {datagram(3, 1, nfs4), words(success, 0)},
		"UNSET":             {datagram(2, 2, words(100003, 3, 6, 0)), words(success, 0)},
		"DUMP":              {datagram(2, 4, nil), words(noProcedure)},
		"CALLIT":            {datagram(2, 5, words(100003, 3, 0, 0)), words(noProcedure)},
	} {
		client := netip.MustParseAddrPort("192.0.2.1:700") // only a label: nothing is sent
		got := oncrpc.AnswerDatagram(t.Context(), c.call, client, loopback.Addr(), newDirectory(111, 2049).program())
		if want := slices.Concat(words(7, 1, 0, 0, 0), c.want); !bytes.Equal(got, want) {
			t.Errorf("%s: got %x, want %x", name, got, want)
		}
	}
}

func TestRegistersWithRPCBindUntilTheEnd(t *testing.T) {
	startRPCBind(t)
	port, _ := startNFS(t)
	stop := start(t, wellKnown, port)
	awaitRPCInfo(t, "ready and waiting", "-T", "tcp", lab.Host, "nfs", "3")
	stop()
	if got := rpcinfo("127.0.0.1"); !strings.Contains(got, "100000") || strings.Contains(got, "100003") || strings.Contains(got, "100005") {
		t.Errorf("left registered: %s", got)
	}
}

func TestReplacesOnlyADeadServer(t *testing.T) {
	startRPCBind(t)
	rivalPort, stopRival := startNFS(t)
	rival := nfsMappings(uint16(rivalPort))
	if err := withRPCBind(loopback, rival, (*rpcbind).register); err != nil {
		t.Fatal(err)
	}
	port, _ := startNFS(t)
	if err := Serve(t.Context(), wellKnown, port, nil); !errors.Is(err, syscall.EADDRINUSE) || !strings.Contains(err.Error(), "another NFS server") {
		t.Errorf("beside a live server: %v", err)
	}
	awaitRPCInfo(t, nfsRow(rivalPort), "-p", "127.0.0.1")

	stopRival()
	start(t, wellKnown, port)
	if err := withRPCBind(loopback, rival, (*rpcbind).unregister); err != nil {
		t.Fatal(err)
	}
	awaitRPCInfo(t, nfsRow(port), "-p", "127.0.0.1")
}

func TestFailsWhenSomethingElseHoldsThePort(t *testing.T) {
	port, _ := startNFS(t)
	err := Serve(t.Context(), fmt.Sprintf("127.0.0.1:%d", port), 2049, nil)
	if !errors.Is(err, syscall.EADDRINUSE) || !strings.Contains(err.Error(), "no rpcbind answers") {
		t.Errorf("got %v", err)
	}
}
