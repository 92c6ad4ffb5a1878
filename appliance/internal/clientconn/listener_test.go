package clientconn

import (
	"errors"
	"io"
	"net"
	"net/netip"
	"syscall"
	"testing"
	"time"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func TestResetSparesThePortAndNothingElse(t *testing.T) {
	loopback := netip.MustParseAddr("127.0.0.1")
	socket := must(net.ListenTCP("tcp", &net.TCPAddr{IP: loopback.AsSlice()}))
	defer socket.Close()
	l := Track(socket)
	dial := func(text string) net.Conn {
		client := must(net.Dial("tcp", socket.Addr().String()))
		t.Cleanup(func() { client.Close() })
		must(io.WriteString(client, text))
		return client
	}

	first := l.Session()
	dial("closed")
	must(first.Accept()).Close()
	accepted := dial("stale")
	served := must(first.Accept())
	l.ResetTo(loopback.Next())
	if got := l.To(loopback); len(got) != 1 || got[0].Client.String() != accepted.LocalAddr().String() {
		t.Fatalf("listed %v", got)
	}
	ended := make(chan error)
	go func() {
		_, err := first.Accept()
		ended <- err
	}()
	first.Close()
	if err := <-ended; !errors.Is(err, net.ErrClosed) {
		t.Fatalf("Accept after Close: %v", err)
	}
	waiting := dial("stale")
	if err := l.ResetAll(); err != nil {
		t.Fatal(err)
	}
	for _, client := range []net.Conn{accepted, waiting} {
		_ = client.SetDeadline(time.Now().Add(time.Minute))
		if _, err := client.Read(make([]byte, 1)); !errors.Is(err, syscall.ECONNRESET) {
			t.Errorf("a client got %v", err)
		}
	}
	if n, err := served.Read(make([]byte, 1)); err == nil || len(l.To(loopback)) > 0 {
		t.Errorf("read %d stale bytes; %v are open", n, l.To(loopback))
	}

	second := l.Session()
	first.Close()
	dial("fresh").Close()
	if got := must(io.ReadAll(must(second.Accept()))); string(got) != "fresh" {
		t.Errorf("the next session read %q", got)
	}
}
