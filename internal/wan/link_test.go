package wan

import (
	"bytes"
	"errors"
	"io"
	"math/rand/v2"
	"net"
	"net/netip"
	"os"
	"sync"
	"syscall"
	"testing"
	"time"
)

type rig struct {
	*Link
	t       testing.TB
	address string
	home    *net.TCPListener
}

func newRig(t testing.TB, options Options) rig {
	t.Helper()
	home, err := net.ListenTCP("tcp", &net.TCPAddr{IP: net.IPv4(127, 0, 0, 1)})
	check(t, err)
	t.Cleanup(func() { _ = home.Close() })
	link := New(options)
	t.Cleanup(link.Close)
	address, err := link.Forward("127.0.0.1:0", home.Addr().String())
	check(t, err)
	return rig{link, t, address, home}
}

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func (r rig) own(conn net.Conn, err error) *net.TCPConn {
	r.t.Helper()
	check(r.t, err)
	r.t.Cleanup(func() { _ = conn.Close() })
	check(r.t, conn.SetDeadline(time.Now().Add(time.Minute)))
	return conn.(*net.TCPConn)
}

func (r rig) connect() (edge, home *net.TCPConn) {
	return r.own(net.Dial("tcp", r.address)), r.own(r.home.Accept())
}

func transfer(t testing.TB, from, to *net.TCPConn, size int) {
	data := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{}).Read(data)
	var writer sync.WaitGroup
	writer.Go(func() { _, _ = from.Write(data) })
	defer writer.Wait()
	got := make([]byte, size)
	if _, err := io.ReadFull(to, got); err != nil || !bytes.Equal(got, data) {
		t.Errorf("%d bytes did not arrive intact: %v", size, err)
	}
}

// A busy machine can only make a link slower, so these are lower bounds.
func TestLimits(t *testing.T) {
	for name, c := range map[string]struct {
		options           Options
		connections, size int
		least             time.Duration
	}{
		"none":        {Options{}, 2, 8 << 20, 0},
		"delay":       {Options{RoundTrip: 100 * time.Millisecond}, 1, 1, 200 * time.Millisecond},
		"shared rate": {Options{BytesPerSecond: 10e6}, 4, 250e3, 100 * time.Millisecond},
		"window":      {Options{RoundTrip: 20 * time.Millisecond, Window: 1000}, 1, 10e3, 200 * time.Millisecond},
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t, c.options)
			start := time.Now()
			var transfers sync.WaitGroup
			for range c.connections {
				edge, home := r.connect()
				transfers.Go(func() {
					transfer(t, edge, home, c.size)
					transfer(t, home, edge, 1)
				})
			}
			transfers.Wait()
			if took := time.Since(start); took < c.least {
				t.Errorf("took %v, want at least %v", took, c.least)
			}
			if to, from := r.Bytes(); to != int64(c.connections*c.size) || from != int64(c.connections) {
				t.Errorf("counted %d bytes to home and %d back", to, from)
			}
		})
	}
}

func TestEachClientMayHaveItsOwnRate(t *testing.T) {
	for _, each := range []bool{false, true} {
		r := newRig(t, Options{BytesPerSecond: 10e6, RateForEachClient: each})
		for _, last := range []byte{1, 2, 2} {
			dialer := net.Dialer{LocalAddr: &net.TCPAddr{IP: net.IPv4(127, 0, 0, last)}}
			conn, err := dialer.Dial("tcp", r.address)
			if errors.Is(err, syscall.EADDRNOTAVAIL) {
				t.Skip("this machine has only one loopback address")
			}
			transfer(t, r.own(conn, err), r.own(r.home.Accept()), 1000)
		}
		second := r.SentBy(netip.MustParseAddr("127.0.0.2"))
		if all, _ := r.Bytes(); all != 3000 || second != map[bool]int64{true: 2000}[each] {
			t.Errorf("with RateForEachClient %t: %d bytes, %d on the second client's own cable", each, all, second)
		}
	}
}

func TestReset(t *testing.T) {
	r := newRig(t, Options{})
	edge, home := r.connect()
	transfer(t, edge, home, 1)
	r.Reset()
	for _, conn := range []net.Conn{edge, home} {
		if _, err := io.ReadAll(conn); !errors.Is(err, syscall.ECONNRESET) {
			t.Errorf("an old connection gave %v", err)
		}
	}
	conn, err := net.Dial("tcp", r.address)
	if err == nil {
		_, err = io.ReadAll(r.own(conn, nil))
	}
	if !errors.Is(err, syscall.ECONNRESET) {
		t.Errorf("a new connection gave %v", err)
	}
	r.Mend()
	edge, home = r.connect()
	transfer(t, edge, home, 1)
}

func TestSilenceHoldsBytesUnlessTheSenderResets(t *testing.T) {
	for want, hangUp := range map[string]func(*net.TCPConn){
		"held bytes": func(c *net.TCPConn) { _ = c.Close() },
		"":           reset,
	} {
		r := newRig(t, Options{Window: 4})
		edge, home := r.connect()
		r.Silence()
		_, err := io.WriteString(edge, "held bytes")
		check(t, err)
		hangUp(edge)
		check(t, home.SetDeadline(time.Now().Add(100*time.Millisecond)))
		if n, err := home.Read(make([]byte, 1)); !errors.Is(err, os.ErrDeadlineExceeded) {
			t.Fatalf("home read %d bytes, %v, from a silent link", n, err)
		}
		check(t, home.SetDeadline(time.Now().Add(time.Minute)))
		r.Mend()
		if got, err := io.ReadAll(home); string(got) != want || (err == nil) != (want != "") {
			t.Errorf("after Mend home read %q, %v; want %q", got, err, want)
		}
	}
}

func TestSilenceHoldsNewConnections(t *testing.T) {
	r := newRig(t, Options{})
	r.Silence()
	edge := r.own(net.Dial("tcp", r.address))
	check(t, r.home.SetDeadline(time.Now().Add(100*time.Millisecond)))
	if _, err := r.home.Accept(); !errors.Is(err, os.ErrDeadlineExceeded) {
		t.Fatalf("accept over a silent link gave %v", err)
	}
	check(t, r.home.SetDeadline(time.Time{}))
	r.Mend()
	transfer(t, edge, r.own(r.home.Accept()), 100)
}

// BenchmarkGigabit shows how near the link comes to its 125 MB/s.
func BenchmarkGigabit(b *testing.B) {
	edge, home := newRig(b, Options{RoundTrip: 30 * time.Millisecond, BytesPerSecond: 125e6, Window: 4 << 20}).connect()
	block := make([]byte, 1<<20)
	b.SetBytes(int64(len(block)))
	var writer sync.WaitGroup
	defer writer.Wait()
	writer.Go(func() {
		for range b.N {
			_, _ = edge.Write(block)
		}
	})
	b.ResetTimer()
	buffer := make([]byte, len(block))
	for range b.N {
		_, err := io.ReadFull(home, buffer)
		check(b, err)
	}
}
