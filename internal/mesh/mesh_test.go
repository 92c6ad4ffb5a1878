package mesh

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"os"
	"reflect"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/nearside/nearside/internal/buffers"
	"github.com/nearside/nearside/internal/fsys"
)

func TestCallsCarryMessagesAndPayloads(t *testing.T) {
	a, b := pair(t, usual(2))
	var callers sync.WaitGroup
	for i, size := range []int{0, 1, inlinePayload, inlinePayload + 1, smallCall, 1 << 20, MaxPayload} {
		for _, to := range []fsys.NodeID{1, 2} {
			callers.Go(func() {
				sent := note{Text: "caf\xe9\x00", Attr: fsys.Attr{Size: -1, ID: 1 << 63}, Call: fsys.CallID{15: 9}, Bytes: []byte{byte(i)}, Next: &note{}}
				payload, into := make([]byte, size), make([]byte, size+1)
				_, _ = rand.NewChaCha8([32]byte{byte(i)}).Read(payload)
				got, n, err := echo.Call(t.Context(), a.Mesh, to, sent, payload, into)
				if sent.From = 1; err != nil || !reflect.DeepEqual(got, sent) || !bytes.Equal(into[:n], payload) {
					t.Errorf("%d bytes to node %d: %+v, %d, %v", size, to, got, n, err)
				}
			})
		}
	}
	callers.Wait()
	check(t, b.ping(t.Context(), 1)) // it has learnt the address
}

func TestPayloadsAreBounded(t *testing.T) {
	a, _ := pair(t, usual(2))
	for _, to := range []fsys.NodeID{1, 2} {
		for phrase, size := range map[string]int{"over the limit": MaxPayload + 1, "were expected": 2} {
			if _, _, err := echo.Call(t.Context(), a.Mesh, to, note{}, make([]byte, size), make([]byte, 1)); err == nil || !strings.Contains(err.Error(), phrase) {
				t.Fatalf("got %v, want %q", err, phrase)
			}
		}
		check(t, a.ping(t.Context(), to))
	}
}

var errCustom = errors.New("custom")

func init() { RegisterError("test.Custom", errCustom) }

func TestErrorsSurviveTheTrip(t *testing.T) {
	a, b := pair(t, usual(2))
	fail, sent := Method[note, note]{Name: "fail"}, fmt.Errorf("open %q: %w and %w", "x", fsys.ErrStale, errCustom)
	_, _, err := fail.Call(t.Context(), a.Mesh, 2, note{}, nil, nil)
	wantError(t, err, ErrUnreachable)
	fail.Handle(b.Mesh, func(context.Context, fsys.NodeID, note, []byte) (note, *buffers.Buffer, error) {
		return note{}, nil, sent
	})
	_, _, err = fail.Call(t.Context(), a.Mesh, 2, note{}, nil, nil)
	if wantError(t, err, fsys.ErrStale, errCustom); err.Error() != sent.Error() || errors.Is(err, ErrUnreachable) {
		t.Fatalf("got %v", err)
	}
	wantError(t, a.ping(t.Context(), 3), ErrUnreachable)
}

// blocker has handlers that wait for their contexts, and counts them.
func blocker(n *testNode) (Method[note, note], *atomic.Int32) {
	block, blocked := Method[note, note]{Name: "block"}, &atomic.Int32{}
	block.Handle(n.Mesh, func(ctx context.Context, _ fsys.NodeID, _ note, _ []byte) (note, *buffers.Buffer, error) {
		blocked.Add(1)
		defer blocked.Add(-1)
		<-ctx.Done()
		return note{}, nil, ctx.Err()
	})
	return block, blocked
}

func TestBlockedHandlersHoldUpNoUrgentCallAndEndWithTheirCallers(t *testing.T) {
	a, b := pair(t, usual(2))
	block, blocked := blocker(b)
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	var callers sync.WaitGroup
	for range maxCalls + 10 {
		callers.Go(func() {
			if _, _, err := block.Call(ctx, a.Mesh, 2, note{}, nil, nil); !errors.Is(err, context.Canceled) {
				t.Error(err)
			}
		})
	}
	eventually(t, "the connection is full", func() bool { return blocked.Load() >= maxCalls })
	_, _, err := Method[note, note]{Name: echo.Name, Urgent: true}.Call(t.Context(), a.Mesh, 2, note{}, nil, nil)
	if check(t, err); blocked.Load() != maxCalls {
		t.Fatalf("%d calls are in flight", blocked.Load())
	}
	cancel()
	callers.Wait()
	eventually(t, "the handlers have ended", func() bool { return blocked.Load() == 0 })
	check(t, a.ping(t.Context(), 2))
}

func TestAPeerThatDiesOrGoesSilentFailsItsCalls(t *testing.T) {
	t.Parallel()
	for name, strike := range map[string]func(*testNode){"dead": func(n *testNode) { n.stop() }, "silent": func(n *testNode) { n.silent.Store(true) }} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			a, b := pair(t, usual(2))
			block, blocked := blocker(b)
			result := make(chan error)
			go func() {
				_, _, err := block.Call(t.Context(), a.Mesh, 2, note{}, nil, nil)
				result <- err
			}()
			eventually(t, "the handler runs", func() bool { return blocked.Load() == 1 })
			strike(b)
			wantError(t, <-result, ErrUnreachable)
			eventually(t, "the handler has ended", func() bool { return blocked.Load() == 0 })
			if err := a.ping(t.Context(), 2); !errors.Is(err, ErrUnreachable) || errors.Is(err, context.DeadlineExceeded) {
				t.Fatalf("a new connection gives %v", err)
			}
		})
	}
}

func TestASlowHandlerIsNotTakenForSilence(t *testing.T) {
	t.Parallel()
	a, b := pair(t, usual(2))
	block, _ := blocker(b)
	ctx, cancel := context.WithTimeout(t.Context(), (silentPulses+2)*pulse)
	defer cancel()
	_, _, err := block.Call(ctx, a.Mesh, 2, note{}, nil, nil)
	wantError(t, err, context.DeadlineExceeded)
}

func TestBothEndsNameTheCauseOfARefusal(t *testing.T) {
	for _, c := range []struct {
		spoil  func(*setup)
		want   error
		phrase string
	}{
		{func(s *setup) { s.keys = keysOf("another secret") }, ErrWrongSecret, "different cluster secret"},
		{func(s *setup) { s.version++ }, ErrOtherVersion, "another version"},
		{func(s *setup) { s.cluster = ClusterID{2} }, ErrOtherCluster, "another cluster"},
	} {
		t.Run(c.phrase, func(t *testing.T) {
			other := usual(2)
			c.spoil(&other)
			a, b := pair(t, other)
			const tries = 20
			for range tries {
				wantError(t, a.ping(t.Context(), 2), ErrUnreachable, c.want)
			}
			eventually(t, "both have logged it", func() bool { return a.logged(c.phrase) > 0 && b.logged(c.phrase) > 0 })
			if a.logged(c.phrase) >= tries {
				t.Fatal("it logs every refusal")
			}
		})
	}
}

func TestANewNodeAtAnOldAddressIsNotTheOldOne(t *testing.T) {
	a, b := pair(t, usual(2))
	check(t, a.ping(t.Context(), 2))
	b.stop()
	wiped := usual(3)
	wiped.listen = b.Address()
	start(t, wiped)
	eventually(t, "it is refused", func() bool {
		err := a.ping(t.Context(), 2)
		wantError(t, err, ErrUnreachable)
		return errors.Is(err, ErrOtherNode)
	})
	_, err := a.Streams().Dial(2)
	wantError(t, err, ErrOtherNode)
}

func TestGuestsReachOnlyWhatIsMeantForThem(t *testing.T) {
	blank := usual(2)
	blank.cluster = ClusterID{}
	a, guest := pair(t, blank)
	welcome := Method[note, note]{Name: "welcome", Guests: true}
	welcome.Handle(a.Mesh, func(_ context.Context, from fsys.NodeID, _ note, _ []byte) (note, *buffers.Buffer, error) {
		return note{From: from}, nil, nil
	})
	if got, err := welcome.Visit(t.Context(), guest.Mesh, a.Address(), note{}); err != nil || got.From != 2 {
		t.Fatalf("%+v, %v", got, err)
	}
	_, err := echo.Visit(t.Context(), guest.Mesh, a.Address(), note{})
	wantError(t, err, ErrUnreachable)
	wantError(t, a.ping(t.Context(), 2), errNoCluster)
}

func TestStreamsComeFromTheListenAddress(t *testing.T) {
	a, b := pair(t, usual(2))
	out, err := a.Streams().Dial(2)
	check(t, err)
	in, err := b.Streams().Accept()
	check(t, err)
	_, err = io.WriteString(out, "hello")
	check(t, errors.Join(err, out.Close()))
	if got, _ := io.ReadAll(in); string(got) != "hello" || addrPortOf(in.RemoteAddr()).Addr() != a.address.Addr() {
		t.Fatalf("%q from %v", got, in.RemoteAddr())
	}
}

func TestBadInputEndsOnlyItsConnection(t *testing.T) {
	a, b := pair(t, usual(2))
	plain, err := net.Dial("tcp", b.Address())
	check(t, err)
	defer plain.Close()
	_, err = io.WriteString(plain, "GET / HTTP/1.0\r\n\r\n")
	check(t, err)
	awaitEnd := func(conn net.Conn) {
		check(t, conn.SetReadDeadline(time.Now().Add(silentPulses*pulse-pulse)))
		if _, err := io.Copy(io.Discard, conn); errors.Is(err, os.ErrDeadlineExceeded) {
			t.Fatal("the connection stays open")
		}
	}
	awaitEnd(plain)

	for _, spoil := range []func(head []byte){
		func(head []byte) { head[0] = 99 },
		func(head []byte) { binary.BigEndian.PutUint32(head[10:], MaxMessage+1) },
		func(head []byte) { binary.BigEndian.PutUint32(head[14:], MaxPayload+1) },
	} {
		w, err := a.dial(t.Context(), b.Address(), forCalls, 2)
		check(t, err)
		head := append([]byte{byte(callFrame)}, make([]byte, headerSize-1)...)
		spoil(head)
		_, err = w.secure.Write(head)
		check(t, err)
		awaitEnd(w.secure)
	}
	if _, _, err := (Method[string, note]{Name: echo.Name}).Call(t.Context(), a.Mesh, 2, "not a note", nil, nil); err == nil {
		t.Fatal("a message of the wrong shape was taken")
	}
	check(t, a.ping(t.Context(), 2))
}

func TestAWildcardAddressIsRefused(t *testing.T) {
	if _, err := Listen(Options{Listen: "0.0.0.0:0"}); err == nil || !strings.Contains(err.Error(), "name the one address") {
		t.Fatalf("got %v", err)
	}
}

func TestGossipFollowsANodeThatMoves(t *testing.T) {
	t.Parallel()
	a, b := pair(t, usual(2))
	eventually(t, "they have met", func() bool { return a.Alive(2) && b.Alive(1) })
	b.stop()
	eventually(t, "it is missed", func() bool { return !a.Alive(2) })
	moved := usual(2)
	moved.listen = usual(3).listen
	b = start(t, moved)
	a.SetMembers(map[fsys.NodeID]string{2: b.Address()})
	eventually(t, "it is back", func() bool { return a.Alive(2) && a.ping(t.Context(), 2) == nil })
}

func BenchmarkEcho(b *testing.B) {
	a, _ := pair(b, usual(2))
	for _, size := range []int{0, 1 << 20} {
		b.Run(fmt.Sprint(size), func(b *testing.B) {
			buf := make([]byte, size)
			b.SetBytes(int64(2 * size))
			for b.Loop() {
				_, _, err := echo.Call(b.Context(), a.Mesh, 2, note{}, buf, buf)
				check(b, err)
			}
		})
	}
}
