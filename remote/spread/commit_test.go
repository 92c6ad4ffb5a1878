package spread

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/nearside/nearside/internal/fsys"
	"github.com/nearside/nearside/remote"
)

// writeOn makes an unstable write that only one of the servers takes.
func writeOn(t *testing.T, h remote.Home, servers []*faulty, chosen int, file remote.Handle) fsys.Verifier {
	t.Helper()
	for i, server := range servers {
		if i != chosen {
			server.set(only(opWrite, refuse))
			defer server.set(nil)
		}
	}
	receipt, err := h.Write(t.Context(), anyone, file, 0, []byte("x"), false)
	must(t, err)
	return receipt.Verifier
}

func commit(t *testing.T, h remote.Home, file remote.Handle) fsys.Verifier {
	t.Helper()
	verifier, err := h.Commit(t.Context(), anyone, file)
	must(t, err)
	return verifier
}

func TestCommitReachesEveryServerWithWrites(t *testing.T) {
	s := newSite(t, patient(), 2, 2)
	h, servers := s.nodes[0], slices.Concat(s.nodes[0].servers, s.nodes[1].servers)
	first, second := writeOn(t, h, servers, 1, s.file), writeOn(t, h, servers, 2, s.file)
	if got := commit(t, h, s.file); got != first || got != second {
		t.Errorf("writes got %x and %x, and their commit %x", first, second, got)
	}
	if got := commit(t, h, s.file); got != first {
		t.Errorf("a second commit got %x, not %x", got, first)
	}
	for i, want := range []int{1, 1, 1, 0} {
		if got := servers[i].count(opCommit); got != want {
			t.Errorf("stream %d got %d commits, want %d", i, got, want)
		}
	}
}

func TestVerifierShowsEveryLoss(t *testing.T) {
	for name, lose := range map[string]func(*testing.T, *site, []*faulty){
		"Restart": func(_ *testing.T, _ *site, servers []*faulty) { servers[1].restarts.Add(1) },
		"RestartAndAnotherWrite": func(t *testing.T, s *site, servers []*faulty) {
			servers[1].restarts.Add(1)
			writeOn(t, s.nodes[0], servers, 1, s.file)
		},
		"RestartAndAnotherCommit": func(t *testing.T, s *site, servers []*faulty) {
			servers[1].restarts.Add(1)
			commit(t, s.nodes[0], s.file)
		},
		"ServerUnreachable": func(_ *testing.T, _ *site, servers []*faulty) { servers[1].set(refuse) },
		"GatewayDown": func(t *testing.T, s *site, _ []*faulty) {
			s.nodes[1].markDown()
			awaitUsable(t, s.nodes[0].Home, 1)
		},
		"CommitRefusedOnce": func(t *testing.T, s *site, servers []*faulty) {
			servers[1].set(only(opCommit, func(context.Context, operation) error { return fsys.ErrNoSpace }))
			defer servers[1].set(nil)
			if _, err := s.nodes[0].Commit(t.Context(), anyone, s.file); !errors.Is(err, fsys.ErrNoSpace) {
				t.Errorf("got %v", err)
			}
		},
		"Forgotten": func(t *testing.T, s *site, _ []*faulty) {
			ledger := s.nodes[0].unstable
			for i := range maxLedgerFiles {
				ledger.note(remote.Handle(fmt.Sprint(i)), nil, remote.Receipt{})
			}
			if ledger.files.Len() > maxLedgerFiles {
				t.Error("the ledger has no bound")
			}
		},
	} {
		t.Run(name, func(t *testing.T) {
			s := newSite(t, patient(), 1, 1)
			h, servers := s.nodes[0], []*faulty{s.nodes[0].servers[0], s.nodes[1].servers[0]}
			writeOn(t, h, servers, 0, s.file)
			lost := writeOn(t, h, servers, 1, s.file)
			lose(t, s, servers)
			if first, second := commit(t, h, s.file), commit(t, h, s.file); first == lost || second == lost {
				t.Error("a commit vouches for a write that may be lost")
			}
			if again := writeOn(t, h, servers, 0, s.file); commit(t, h, s.file) != again {
				t.Error("no commit vouches for the write that is sent again")
			}
		})
	}
}

func TestWriteDuringACommitIsStillOwed(t *testing.T) {
	simulate(t, 2, func(t *testing.T, h *Home, servers []*faulty, file remote.Handle) {
		writeOn(t, h, servers, 1, file)
		servers[1].set(only(opCommit, func(context.Context, operation) error { time.Sleep(time.Second); return nil }))
		earlier := background(func() error { _, err := h.Commit(t.Context(), anyone, file); return err })
		synctest.Wait()
		written := writeOn(t, h, servers, 1, file)
		must(t, <-earlier)
		if commit(t, h, file) != written || servers[1].count(opCommit) != 2 {
			t.Errorf("the server got %d commits", servers[1].count(opCommit))
		}
	})
}

func TestCommitDoesNotRelyOnOneInFlight(t *testing.T) {
	simulate(t, 2, func(t *testing.T, h *Home, servers []*faulty, file remote.Handle) {
		written := writeOn(t, h, servers, 1, file)
		servers[1].set(only(opCommit, staySilent))
		ctx, cancel := context.WithCancel(t.Context())
		earlier := background(func() error { _, err := h.Commit(ctx, anyone, file); return err })
		synctest.Wait()
		servers[1].set(nil)
		servers[1].restarts.Add(1)
		if commit(t, h, file) == written {
			t.Error("a commit vouches for a lost write")
		}
		if cancel(); !errors.Is(<-earlier, context.Canceled) {
			t.Error("the cancelled commit did not say so")
		}
	})
}
