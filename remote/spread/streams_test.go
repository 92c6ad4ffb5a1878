package spread

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/nearside/nearside/internal/fsys"
	"github.com/nearside/nearside/remote"
	"github.com/nearside/nearside/remote/dir"
)

// copyThrough writes a file through h, reads it back and checks both.
func (s *site) copyThrough(h remote.Home, pieces int) {
	s.Helper()
	const size = smallPiece
	data, got := noise(pieces*size), make([]byte, pieces*size)
	must(s.T, os.Truncate(s.path(), 0))
	must(s.T, inPieces(pieces, func(i int) error {
		_, err := h.Write(s.Context(), anyone, s.file, int64(i*size), data[i*size:][:size], false)
		return err
	}))
	s.wantContents(string(data))
	must(s.T, inPieces(pieces, func(i int) error {
		_, _, err := h.Read(s.Context(), anyone, s.file, int64(i*size), got[i*size:][:size])
		return err
	}))
	if !bytes.Equal(got, data) {
		s.Fatal("the file reads back wrong")
	}
}

func TestEveryStreamCarriesData(t *testing.T) {
	s := newSite(t, patient(), 3, 3, 3)
	// No stream answers until each has a piece.
	var all [2]sync.WaitGroup
	for _, n := range s.nodes {
		for _, server := range n.servers {
			arrive := map[operation]func(){}
			for i, op := range []operation{opRead, opWrite} {
				all[i].Add(1)
				arrive[op] = sync.OnceFunc(func() { all[i].Done(); all[i].Wait() })
			}
			server.set(func(_ context.Context, op operation) error {
				if arrive[op] != nil {
					arrive[op]()
				}
				return nil
			})
		}
	}
	const pieces = 64
	s.copyThrough(s.nodes[0], pieces)
	var total int64
	for _, n := range s.nodes {
		received, sent := n.Traffic()
		if total += received + sent; received == 0 || sent == 0 {
			t.Errorf("%s received %d and sent %d", n.name, received, sent)
		}
	}
	if total != 2*pieces*smallPiece {
		t.Errorf("the nodes count %d bytes", total)
	}
}

func TestSmallCallsStayOnTheFirstLocalServer(t *testing.T) {
	s := newSite(t, patient(), 2, 2)
	n := s.nodes[1]
	for range 20 {
		_, _, err := n.Read(t.Context(), anyone, s.file, 0, make([]byte, 4096))
		must(t, err)
		_, err = n.Stat(t.Context(), anyone, s.file)
		must(t, err)
	}
	if first := n.servers[0]; first.count(opRead) != 20 || first.count(opStat) != 20 {
		t.Errorf("it got %d reads and %d stats", first.count(opRead), first.count(opStat))
	}
}

func TestCallsLargerThanAMessage(t *testing.T) {
	s := newSite(t, patient(), 0, 1)
	data, buf := noise(9*mib), make([]byte, 13*mib)
	receipt, err := s.nodes[0].Write(t.Context(), anyone, s.file, 0, data, true)
	must(t, err)
	n, _, err := s.nodes[0].Read(t.Context(), anyone, s.file, 0, buf)
	if must(t, err); !receipt.Stable || !bytes.Equal(buf[:n], data) {
		t.Errorf("got %+v, and %d bytes back", receipt, n)
	}
}

func TestLongListingThroughAPeer(t *testing.T) {
	s := newSite(t, patient(), 0, 1)
	for i := range maxPage + 10 {
		must(t, os.Link(s.path(), filepath.Join(s.top, fmt.Sprint(i))))
	}
	root, err := s.nodes[0].Root(t.Context())
	must(t, err)
	count := 0
	must(t, s.nodes[0].List(t.Context(), anyone, root.Handle, func(page []remote.Entry) error { count += len(page); return nil }))
	if count != maxPage+11 {
		t.Errorf("listed %d names", count)
	}
}

func TestGatewayThatLosesItsLinkWorksThroughTheOthers(t *testing.T) {
	s := newSite(t, patient(), 2, 1)
	cut := s.nodes[0]
	for _, server := range cut.servers {
		server.set(refuse)
	}
	s.copyThrough(cut, 16)
	awaitUsable(t, cut.Home, 1)
	must(t, cut.Ping(t.Context()))

	s.nodes[1].servers[0].set(refuse)
	awaitUsable(t, cut.Home, 0)
	wantUnreachable(t, cut.Ping(t.Context()), `server 1 through "node1": connection refused`)
	_, _, err := cut.Read(t.Context(), anyone, s.file, 0, make([]byte, 1))
	wantUnreachable(t, err, "connection refused")

	cut.servers[1].set(nil)
	awaitUsable(t, s.nodes[1].Home, 1)
	s.copyThrough(s.nodes[1], 4)
}

func TestCallsLeaveAGatewayThatGoesDown(t *testing.T) {
	for name, end := range map[string]func(*node){
		"TenureOver":       (*node).markDown,
		"ConnectionClosed": func(n *node) { _ = n.mesh.Close(); n.markDown() },
		"Paused":           func(n *node) { n.Pause(true) },
	} {
		t.Run(name, func(t *testing.T) {
			s := newSite(t, patient(), 0, 1, 1)
			arrived := make(chan struct{}, 2)
			s.nodes[1].servers[0].set(func(ctx context.Context, op operation) error {
				if op == opPing {
					return nil
				}
				arrived <- struct{}{}
				return staySilent(ctx, op)
			})
			wrote := background(func() error {
				_, err := s.nodes[0].Write(t.Context(), anyone, s.file, 0, []byte("moved"), true)
				return err
			})
			looked := background(func() error {
				_, err := s.nodes[0].Stat(t.Context(), anyone, s.file)
				return err
			})
			receive(t, arrived)
			receive(t, arrived)
			end(s.nodes[1])
			must(t, receive(t, wrote))
			must(t, receive(t, looked))
			s.wantContents("moved")
		})
	}
}

// alone returns a node with a server for each directory, which holds "file".
func alone(t *testing.T, tops ...string) (*Home, []*faulty) {
	var options Options
	var servers []*faulty
	for _, top := range tops {
		must(t, os.WriteFile(filepath.Join(top, "file"), nil, 0o600))
		server := &faulty{Home: dir.New(top)}
		servers, options.Servers = append(servers, server), append(options.Servers, server)
	}
	h := New(options)
	run(t, h)
	return h, servers
}

func simulate(t *testing.T, count int, test func(t *testing.T, h *Home, servers []*faulty, file remote.Handle)) {
	synctest.Test(t, func(t *testing.T) {
		top := t.TempDir()
		tops := make([]string, count)
		for i := range tops {
			tops[i] = top
		}
		h, servers := alone(t, tops...)
		test(t, h, servers, lookUp(t, h, "file"))
	})
}

func TestSilentStream(t *testing.T) {
	simulate(t, 2, func(t *testing.T, h *Home, servers []*faulty, file remote.Handle) {
		servers[0].set(staySilent)
		started := time.Now()
		within := func(limit time.Duration, err error) {
			t.Helper()
			if must(t, err); time.Since(started) > limit {
				t.Errorf("it took %v", time.Since(started))
			}
		}
		wrote := background(func() error {
			_, err := h.Write(t.Context(), anyone, file, 0, []byte("x"), true)
			return err
		})
		within(0, h.Ping(t.Context()))
		_, err := h.Stat(t.Context(), anyone, file)
		within(h.timing.probe+h.timing.late, err)
		within(h.timing.probe+h.timing.dead, <-wrote)

		servers[1].set(staySilent)
		time.Sleep(h.timing.probe + h.timing.late + time.Millisecond)
		wantUnreachable(t, h.Ping(t.Context()), "no answer for 5s")
	})
}

func TestStreamThatIsOnlyFullStaysInUse(t *testing.T) {
	simulate(t, 2, func(t *testing.T, h *Home, servers []*faulty, file remote.Handle) {
		servers[0].set(only(opPing, staySilent))
		for range 20 {
			_, err := h.Stat(t.Context(), anyone, file)
			must(t, err)
			time.Sleep(time.Second)
		}
		if got := servers[0].count(opStat); got != 20 {
			t.Errorf("it got %d of the calls", got)
		}
	})
}

func TestReadOutlastsStreamsThatAreLateInTurn(t *testing.T) {
	simulate(t, 2, func(t *testing.T, h *Home, servers []*faulty, file remote.Handle) {
		for _, server := range servers {
			server.set(func(ctx context.Context, op operation) error {
				sleep(ctx, map[operation]time.Duration{opPing: 3 * time.Second, opRead: 20 * time.Second}[op], nil)
				return ctx.Err()
			})
			time.Sleep(1700 * time.Millisecond)
		}
		_, _, err := h.Read(t.Context(), anyone, file, 0, make([]byte, 1))
		must(t, err)
		if moves := servers[0].count(opRead) + servers[1].count(opRead) - 1; moves != 1 {
			t.Errorf("the read moved %d times", moves)
		}
	})
}

func TestCallReturnsToALateStreamIfTheOthersFail(t *testing.T) {
	simulate(t, 2, func(t *testing.T, h *Home, servers []*faulty, file remote.Handle) {
		servers[0].set(func(ctx context.Context, _ operation) error { sleep(ctx, 3*time.Second, nil); return ctx.Err() })
		servers[1].set(only(opStat, func(context.Context, operation) error { time.Sleep(2 * time.Second); return errRefused }))
		_, err := h.Stat(t.Context(), anyone, file)
		if must(t, err); servers[1].count(opStat) != 1 {
			t.Error("the call never moved")
		}
	})
}

func TestNameChangesAreNeverRepeated(t *testing.T) {
	simulate(t, 2, func(t *testing.T, h *Home, servers []*faulty, _ remote.Handle) {
		root, err := h.Root(t.Context())
		must(t, err)
		servers[0].set(only(opRemove, refuse))
		wantUnreachable(t, h.Remove(t.Context(), anyone, root.Handle, "file", fsys.Regular), "refused")
		if servers[0].count(opRemove) != 1 || servers[1].count(opRemove) != 0 {
			t.Error("the removal was sent twice")
		}
	})
}

func TestEachStreamIsTriedOnce(t *testing.T) {
	simulate(t, 3, func(t *testing.T, h *Home, servers []*faulty, file remote.Handle) {
		for _, server := range servers {
			server.set(only(opRead, refuse))
		}
		_, _, err := h.Read(t.Context(), anyone, file, 0, make([]byte, 1))
		wantUnreachable(t, err, "refused")
		for i, server := range servers {
			if server.count(opRead) != 1 {
				t.Errorf("server %d got %d reads", i, server.count(opRead))
			}
		}
	})
}

func TestPauseStopsAllTraffic(t *testing.T) {
	for _, count := range []int{1, 2} {
		simulate(t, count, func(t *testing.T, h *Home, servers []*faulty, file remote.Handle) {
			h.Pause(true)
			synctest.Wait()
			for _, server := range servers {
				server.set(func(_ context.Context, op operation) error { t.Errorf("operation %d was sent", op); return nil })
			}
			wantUnreachable(t, h.Ping(t.Context()), "admin")
			_, err := h.Stat(t.Context(), anyone, file)
			wantUnreachable(t, err, "admin")
			time.Sleep(time.Minute)
			for _, server := range servers {
				server.set(nil)
			}
			h.Pause(false)
			must(t, h.Ping(t.Context()))
			_, err = h.Stat(t.Context(), anyone, file)
			must(t, err)
		})
	}
}

func TestServerWithAnotherTopIsNotUsed(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		ours := t.TempDir()
		h, servers := alone(t, t.TempDir(), ours, ours)
		file := lookUp(t, h, "file")
		must(t, inPieces(64, func(int) error {
			_, err := h.Write(t.Context(), anyone, file, 0, make([]byte, smallPiece), false)
			return err
		}))
		if got := servers[0].count(opWrite); got != 0 {
			t.Errorf("the odd server got %d writes", got)
		}

		// Left alone with it, the home has its caller look at the top again.
		servers[1].set(refuse)
		servers[2].set(refuse)
		time.Sleep(time.Second)
		_, err := h.Stat(t.Context(), anyone, file)
		wantUnreachable(t, err, "another top directory")
		wantUnreachable(t, h.Ping(t.Context()), "another top directory")
		must(t, h.Ping(t.Context()))
		if lookUp(t, h, "file") == file {
			t.Error("the odd server's file has our handle")
		}

		servers[1].set(nil)
		servers[2].set(nil)
		time.Sleep(time.Second)
		if lookUp(t, h, "file") != file {
			t.Error("the odd server is still in use")
		}
	})
}

func TestServerWhoseTopIsReplacedIsDropped(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		ours, alias := t.TempDir(), filepath.Join(t.TempDir(), "alias")
		must(t, os.Symlink(ours, alias))
		h, _ := alone(t, alias, ours)
		file := lookUp(t, h, "file")
		must(t, errors.Join(os.Remove(alias), os.Mkdir(alias, 0o700)))
		if _, err := h.Stat(t.Context(), anyone, file); !errors.Is(err, fsys.ErrStale) {
			t.Fatalf("got %v", err)
		}
		time.Sleep(time.Second)
		_, err := h.Stat(t.Context(), anyone, file)
		must(t, err)
	})
}
