package catalog

import (
	"context"
	"errors"
	goflag "flag"
	"math"
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/anishathalye/porcupine"

	"github.com/nearside/nearside/internal/fsys"
)

var (
	seed   = goflag.Uint64("seed", 1, "chooses the order of the faults")
	rounds = goflag.Int("rounds", 1, "how often each kind of fault strikes")
)

type counterCall struct {
	counter fsys.FileID
	adds    bool
}

// unknownCount is the result of an increment whose node crashed. It never
// returns, so it can be put last if it had no effect.
const unknownCount int64 = -1

var counterModel = porcupine.Model{
	Partition: func(history []porcupine.Operation) (parts [][]porcupine.Operation) {
		byCounter := map[fsys.FileID][]porcupine.Operation{}
		for _, op := range history {
			id := op.Input.(counterCall).counter
			byCounter[id] = append(byCounter[id], op)
		}
		for _, part := range byCounter {
			parts = append(parts, part)
		}
		return parts
	},
	Init: func() any { return int64(0) },
	Step: func(state, input, output any) (bool, any) {
		count, seen := state.(int64), output.(int64)
		if input.(counterCall).adds {
			count++
		}
		return seen == count || seen == unknownCount, count
	},
}

// workload counts and reads on every node, and keeps the history.
type workload struct {
	counters []fsys.FileID
	catalogs []atomic.Pointer[Catalog]
	began    time.Time
	written  []atomic.Int64 // by node

	mu      sync.Mutex
	history []porcupine.Operation
}

func (w *workload) run(ctx context.Context, t *testing.T, node int, rng *rand.Rand, writes bool) {
	for pause(ctx, time.Duration(rng.IntN(4000))*time.Microsecond) == nil {
		c, call := w.catalogs[node].Load(), counterCall{counter: w.counters[rng.IntN(len(w.counters))]}
		if c.stopped.Err() != nil {
			continue
		}
		op := porcupine.Operation{Call: int64(time.Since(w.began))}
		var count int64
		var err error
		switch {
		case !writes:
			var counter *Inode
			if counter, err = c.Inode(call.counter); err == nil {
				count = counter.Size
			}
		case rng.IntN(4) == 0:
			err = c.Do(func(tx *Tx) error {
				count = tx.Inode(call.counter).Size
				return nil
			})
		default:
			call.adds = true
			if count, err = increment(c, call.counter); err == nil {
				w.written[node].Add(1)
			}
		}
		op.Input, op.Output, op.Return = call, count, int64(time.Since(w.began))
		stopped := errors.Is(err, errCrashed) || errors.Is(err, ErrClosed)
		switch {
		case stopped && call.adds:
			op.Output, op.Return = unknownCount, math.MaxInt64
		case stopped || errors.Is(err, ErrNoQuorum):
			continue // so it must have had no effect
		case err != nil:
			t.Error(err)
		}
		w.mu.Lock()
		w.history = append(w.history, op)
		w.mu.Unlock()
	}
}

// awaitWrites returns once each of some nodes has done a few more.
func (w *workload) awaitWrites(s *site, nodes ...*node) {
	s.t.Helper()
	for i, n := range s.nodes {
		if slices.Contains(nodes, n) {
			w.catalogs[i].Store(n.Catalog)
			goal := w.written[i].Load() + 10
			eventually(s.t, n.options.Name+" writes", func() bool { return w.written[i].Load() >= goal })
		}
	}
}

// An increment that was applied twice, or after ErrNoQuorum, breaks the model
// as a stale read does.
func TestHistoriesAreLinearizable(t *testing.T) {
	t.Parallel()
	s := newSite(t, 3)
	s.tuning.snapshotAfter, s.tuning.trailingEntries, s.tuning.snapshotCheck = 64, 16, 200*time.Millisecond
	s.start(s.nodes...)
	w := &workload{began: time.Now(), catalogs: make([]atomic.Pointer[Catalog], 3), written: make([]atomic.Int64, 3)}
	for range 3 {
		w.counters = append(w.counters, newCounter(t, s.nodes[0].Catalog))
	}
	ctx, stop := context.WithCancel(t.Context())
	defer stop()
	var clients sync.WaitGroup
	for client := range 12 {
		w.catalogs[client%3].Store(s.nodes[client%3].Catalog)
		clients.Go(func() { w.run(ctx, t, client%3, rand.New(rand.NewPCG(*seed, uint64(client))), client < 6) })
	}

	isolate := func(n *node) {
		s.isolate(n)
		w.awaitWrites(s, s.others(n)...)
		s.heal()
	}
	restart := func(n *node, stop func()) {
		stop()
		w.awaitWrites(s, s.others(n)...)
		s.start(n)
	}
	faults := []func(){
		func() { isolate(s.leader()) },
		func() { isolate(s.follower()) },
		func() { n := s.leader(); restart(n, n.crash) },
		func() { n := s.follower(); restart(n, n.crash) },
		func() { n := s.leader(); restart(n, func() { check(t, n.Close()) }) },
		func() { n := s.leader(); n.crash(); s.start(n) },
		func() { _ = s.leader().log.raft.LeadershipTransfer().Error() },
		func() {
			others := s.others(s.leader())
			s.sever(s.leader(), others[0])
			w.awaitWrites(s, others[1])
			s.heal()
		},
	}
	rng := rand.New(rand.NewPCG(*seed, 0))
	for range *rounds {
		for _, i := range rng.Perm(len(faults)) {
			faults[i]()
			w.awaitWrites(s, s.nodes...)
		}
	}
	stop()
	clients.Wait()
	if result := porcupine.CheckOperationsTimeout(counterModel, w.history, longEnough); result != porcupine.Ok {
		t.Fatalf("with seed %d, the check of %d operations gives %s", *seed, len(w.history), result)
	}
	t.Logf("checked %d operations", len(w.history))
}
