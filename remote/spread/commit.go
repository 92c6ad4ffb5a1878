package spread

import (
	"context"
	"encoding/binary"
	"errors"
	"maps"
	"math/rand/v2"
	"sync"

	"github.com/hashicorp/golang-lru/v2/simplelru"
	"golang.org/x/sync/errgroup"

	"github.com/nearside/nearside/internal/fsys"
	"github.com/nearside/nearside/remote"
)

// maxLedgerFiles bounds the ledger. A file that drops out gets a new verifier,
// so the worst that follows is that its uncommitted writes are sent again.
const maxLedgerFiles = 8192

// ledger knows which streams have carried uncommitted writes of each file.
//
// It goes by stream, not by server: nothing proves that two gateways reach the
// same server, since different servers may show the same verifier.
type ledger struct {
	mu    sync.Mutex // guards the fields below, and every account
	files *simplelru.LRU[remote.Handle, *account]
	// serial numbers verifiers and writes. It starts at random.
	serial uint64
}

// account is one file's. Its verifier stands for all of its debts, and is
// replaced when any may have been lost.
type account struct {
	verifier fsys.Verifier
	debts    map[*stream]debt
}

// debt is the uncommitted writes on one stream.
type debt struct {
	verifier  fsys.Verifier // the server's
	lastWrite uint64
}

func newLedger() *ledger {
	files, _ := simplelru.NewLRU[remote.Handle, *account](maxLedgerFiles, nil) // fails only for a size below 1
	return &ledger{files: files, serial: rand.Uint64()}
}

func (l *ledger) accountOf(file remote.Handle) *account {
	a, ok := l.files.Get(file)
	if !ok {
		a = &account{}
		l.writeOff(a)
		l.files.Add(file, a)
	}
	return a
}

func (l *ledger) writeOff(a *account) {
	l.serial++
	binary.BigEndian.PutUint64(a.verifier[:], l.serial)
	a.debts = map[*stream]debt{}
}

// note takes a server's receipt, and returns the verifier to show for it.
func (l *ledger) note(file remote.Handle, s *stream, receipt remote.Receipt) fsys.Verifier {
	l.mu.Lock()
	defer l.mu.Unlock()
	a := l.accountOf(file)
	if owed, ok := a.debts[s]; ok && owed.verifier != receipt.Verifier {
		l.writeOff(a)
	}
	if !receipt.Stable {
		l.serial++
		a.debts[s] = debt{receipt.Verifier, l.serial}
	}
	return a.verifier
}

// statement returns a copy of a file's account. The debts stay in the ledger
// until they are settled, so that an overlapping Commit pays them too.
func (l *ledger) statement(file remote.Handle) account {
	l.mu.Lock()
	defer l.mu.Unlock()
	a := l.accountOf(file)
	return account{a.verifier, maps.Clone(a.debts)}
}

// settle takes the outcome of committing a statement, and returns the verifier
// to show for it.
func (l *ledger) settle(file remote.Handle, statement account, paid bool) fsys.Verifier {
	l.mu.Lock()
	defer l.mu.Unlock()
	a := l.accountOf(file)
	if paid {
		maps.DeleteFunc(a.debts, func(s *stream, owed debt) bool { return owed == statement.debts[s] })
		return statement.verifier
	}
	if a.verifier == statement.verifier {
		l.writeOff(a)
	}
	return a.verifier
}

// Commit commits on every stream that has carried uncommitted writes of file.
// If one has died, or its server has restarted, the verifier is a new one.
func (h *Home) Commit(ctx context.Context, who fsys.Cred, file remote.Handle) (fsys.Verifier, error) {
	commit := arguments{Op: opCommit, Who: who, File: file}
	if h.lone != nil {
		r, err := h.do(ctx, commit)
		return r.Receipt.Verifier, err
	}
	statement := h.unstable.statement(file)
	if len(statement.debts) == 0 {
		_, err := h.do(ctx, commit)
		return statement.verifier, err
	}
	var group errgroup.Group
	var lost sync.Once
	paid := true
	for s, owed := range statement.debts {
		group.Go(func() error {
			r, err := h.streams.do(ctx, s, &call{arguments: commit})
			if err != nil || r.Receipt.Verifier != owed.verifier {
				lost.Do(func() { paid = false })
			}
			if errors.Is(err, remote.ErrUnreachable) {
				return nil
			}
			return err
		})
	}
	err := group.Wait()
	verifier := h.unstable.settle(file, statement, paid)
	if err == nil && !paid {
		_, err = h.streams.await(ctx) // with no stream left, say why
	}
	return verifier, err
}
