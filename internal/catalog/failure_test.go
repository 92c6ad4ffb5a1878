package catalog

import (
	"context"
	"errors"
	"slices"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/nearside/nearside/internal/fsys"
	"github.com/nearside/nearside/internal/lease"
)

func TestAMinorityNeitherCommitsNorReads(t *testing.T) {
	t.Parallel()
	for _, role := range []string{"leader", "follower"} {
		t.Run(role, func(t *testing.T) {
			t.Parallel()
			s := startSite(t, 3)
			cut := s.leader()
			if role == "follower" {
				cut = s.follower()
			}
			rest, counter := s.others(cut)[0], newCounter(t, cut.Catalog)
			wantCount(t, cut.Catalog, counter, 0)
			var inHook atomic.Pointer[Tenure]
			cut.OnFenced(func() { inHook.Store(cut.Tenure()) })
			old := cut.Tenure()

			s.isolate(cut)
			eventually(t, "the old leader has stepped down", func() bool { return cut.cluster.reign.Load() == nil })
			mustIncrement(t, rest.Catalog, counter, 1)
			if cut.Tenure().Valid() == nil {
				t.Fatal("its lease outlasted a change that it did not hear of")
			}
			var calls sync.WaitGroup
			for name, call := range map[string]func() error{
				"Inode":  func() error { _, err := cut.Inode(counter); return err },
				"View":   func() error { _, err := cut.View(); return err },
				"Settle": cut.Settle,
				"Do":     func() error { _, err := increment(cut.Catalog, counter); return err },
				"look":   func() error { return cut.Do(func(*Tx) error { return nil }) },
			} {
				calls.Go(func() {
					if err := call(); !errors.Is(err, ErrNoQuorum) || !errors.Is(err, fsys.ErrBusy) {
						t.Errorf("%s: %v", name, err)
					}
				})
			}
			calls.Wait()
			rest.awaitDown(cut)
			eventually(t, "gossip misses it", func() bool { return !rest.Mesh().Alive(cut.self) })

			s.heal()
			eventually(t, "it has a new tenure", func() bool { return cut.Tenure() != old && cut.Tenure().Valid() == nil })
			wantCount(t, cut.Catalog, counter, 1)
			if inHook.Load() == nil || old.Context.Err() == nil || cut.Tenure().Incarnation <= old.Incarnation {
				t.Fatal("the old tenure did not end in order")
			}
			for _, err := range []error{old.Valid(), old.Confirm(t.Context()), old.Do(func(*Tx) error { return nil })} {
				if !errors.Is(err, ErrFenced) {
					t.Fatalf("the old tenure gives %v", err)
				}
			}
			eventually(t, "gossip has it back", func() bool { return rest.Mesh().Alive(cut.self) })
		})
	}
}

func TestATenureThatIsOverCannotWriteThoughItsNodeIsUnaware(t *testing.T) {
	t.Parallel()
	s := startSite(t, 2)
	n := s.nodes[0]
	unaware := n.newTenure(n.Tenure().TenureID)
	n.Tenure().end()
	eventually(t, "there is a new tenure", func() bool { return n.Tenure().Incarnation > unaware.Incarnation })
	if err := unaware.Do(func(*Tx) error { return nil }); !errors.Is(err, ErrFenced) {
		t.Fatalf("got %v", err)
	}
}

func TestTheNextTenureWaitsForTheHooks(t *testing.T) {
	t.Parallel()
	s := startSite(t, 2)
	n, seen := s.nodes[0], make(chan error, 1)
	counter, old := newCounter(t, n.Catalog), n.Tenure()
	n.OnFenced(func() {
		_, err := increment(n.Catalog, counter)
		if read, _ := n.Inode(counter); err == nil && (read == nil || read.Size != 1 || n.Tenure() != old) {
			err = errors.New("the hook read an old value, or ran in the next tenure")
		}
		select {
		case seen <- err:
		default:
		}
	})
	old.end()
	check(t, <-seen)
}

func TestACleanCloseMarksTheNodeDownAtOnce(t *testing.T) {
	t.Parallel()
	s := newSite(t, 3)
	s.tuning.goodbye, s.tuning.election = longEnough, defaultTuning.election
	s.start(s.nodes...)
	closed := s.leader()
	changed := s.others(closed)[0].LastView().Changed
	check(t, closed.Close())
	for _, n := range s.others(closed) {
		if view, err := n.View(); err != nil || view.Member(closed.self).Up {
			t.Fatalf("%+v, %v", view, err)
		}
	}
	<-changed
}

func TestCloseEndsTheWaitForAQuorum(t *testing.T) {
	t.Parallel()
	s := newSite(t, 2)
	s.tuning.patience = 10 * longEnough
	s.start(s.nodes...)
	n := s.nodes[0]
	counter := newCounter(t, n.Catalog)
	s.isolate(n)
	eventually(t, "the lease is over", func() bool { return n.Tenure().Valid() != nil })
	results := make(chan error)
	go func() { _, err := increment(n.Catalog, counter); results <- err }()
	go func() { _, err := n.Inode(counter); results <- err }()
	check(t, n.Close())
	for range 2 {
		if err := <-results; !errors.Is(err, ErrClosed) {
			t.Fatalf("got %v", err)
		}
	}
}

// The writer is cut off after the leader has its entry, and before it can hear
// of the commit. Then that leader dies.
func TestDoLearnsTheFateOfItsEntry(t *testing.T) {
	t.Parallel()
	s := startSite(t, 3)
	leader := s.leader()
	writer, third := s.others(leader)[0], s.others(leader)[1]
	counter := newCounter(t, writer.Catalog)
	wantCount(t, third.Catalog, counter, 0)

	third.cluster.revoking.Lock() // holds the entry up at the leader
	result := make(chan error)
	go func() { _, err := increment(writer.Catalog, counter); result <- err }()
	eventually(t, "the entry is revoked", func() bool {
		return slices.ContainsFunc(*writer.cluster.revoked.Load(), func(r revocation) bool { return r.Covers(inodeKey(counter)) })
	})
	s.isolate(writer)
	third.cluster.revoking.Unlock()
	mustIncrement(t, third.Catalog, counter, 1)
	leader.crash()
	s.heal()
	check(t, <-result)
	wantCount(t, third.Catalog, counter, 2)
}

func TestAStalledWriterLosesItsTurnAndRunsAgain(t *testing.T) {
	t.Parallel()
	s := startSite(t, 2)
	slow, quick := s.nodes[0], s.nodes[1]
	counter := newCounter(t, slow.Catalog)
	stalled, resume := context.WithCancel(t.Context())
	running, result := make(chan struct{}, 16), make(chan error)
	var torn atomic.Bool
	go func() {
		result <- slow.Do(func(tx *Tx) error {
			index := tx.Index()
			running <- struct{}{}
			<-stalled.Done()
			if tx.Index() != index || tx.Inode(counter).Size != 0 && len(running) == 0 {
				torn.Store(true)
			}
			tx.Inode(counter).Size += 10
			return nil
		})
	}()
	<-running
	mustIncrement(t, quick.Catalog, counter, 1)
	wantCount(t, slow.Catalog, counter, 1)
	resume()
	check(t, <-result)
	wantCount(t, quick.Catalog, counter, 11)
	if torn.Load() || len(running) == 0 {
		t.Fatal("the first run saw a later state, or there was no second")
	}
}

// A leader that is paused does not know that it was deposed when it wakes.
func TestADeposedLeaderVouchesForNothing(t *testing.T) {
	t.Parallel()
	s := startSite(t, 3)
	var old *node
	var was *reign
	eventually(t, "it reigns", func() bool { old = s.leader(); was = old.cluster.reign.Load(); return was != nil })
	tenure := s.others(old)[0].Tenure().TenureID
	s.isolate(old)
	s.others(old)[0].awaitDown(old)

	unaware := &reign{cluster: was.cluster, term: was.term, alive: t.Context(), proposing: make(chan struct{}, 1)}
	unaware.ledger = lease.NewLedger[TenureID](was.term, uint64(old.Index()), s.tuning.lease, uptime())
	unaware.ledger.SetHolders([]TenureID{tenure}, uptime())
	s.heal()
	if reply, err := unaware.grantLease(t.Context(), tenure); err == nil && !reply.Over {
		t.Fatal("it granted a lease")
	}
	if _, err := unaware.readIndex(t.Context(), nothing{}); !errors.Is(err, errNotLeader) {
		t.Fatalf("it named the latest index: %v", err)
	}
}

func TestOnlyRevokedKeysWait(t *testing.T) {
	t.Parallel()
	s := startSite(t, 2)
	n := s.nodes[0]
	var dir, other fsys.FileID
	persist(t, func() error {
		return n.Do(func(tx *Tx) error {
			_, root := tx.NewExport("/a")
			dir, other = root.ID, tx.NewInode(1, fsys.Attr{}).ID
			return nil
		})
	})
	// No grant will ever decide this round.
	never := revocation{Round: lease.Round{Term: 1 << 40}, Base: 1 << 40}
	never.Keys = newEntry(0, map[key][]byte{
		entryKey(Place{dir, "a"}): nil, cookieKey(dir, 7): nil, exportKey(2): nil, updateKey(1): nil, receiptKey(fsys.CallID{1}): nil,
	}).revoked()
	n.cluster.revoke(never)

	var calls sync.WaitGroup
	for name, read := range map[string]func() error{
		"Child":    func() error { _, _, err := n.Child(Place{dir, "a"}); return err },
		"Children": func() error { _, _, err := n.Children(dir, 0, 1); return err },
		"Exports":  func() error { _, err := n.Exports(); return err },
		"Export":   func() error { _, err := n.Export(1); return err },
		"Update":   func() error { _, err := n.Update(1); return err },
		"Receipt":  func() error { _, err := n.Receipt(fsys.CallID{1}); return err },
		"Settle":   n.Settle,
	} {
		calls.Go(func() {
			if err := read(); !errors.Is(err, ErrNoQuorum) {
				t.Errorf("%s did not wait: %v", name, err)
			}
		})
	}
	wantCount(t, n.Catalog, other, 0)
	persist(t, func() error { _, _, err := n.Child(Place{dir, "b"}); return err })
	calls.Wait()
}

func TestObserversHearEveryEntryOnceAndInOrder(t *testing.T) {
	t.Parallel()
	s := startSite(t, 3)
	const each = 40
	heard := make([]atomic.Uint64, len(s.nodes))
	for i, n := range s.nodes {
		n.Observe(func(changes Changes) {
			for _, u := range changes.Updates {
				// This read may have to wait for a later entry.
				if _, err := n.Update(u.Seq + 1); err != nil && !errors.Is(err, ErrNoQuorum) {
					t.Error(err)
				}
				if last := heard[i].Swap(uint64(u.Seq)); last+1 != uint64(u.Seq) {
					t.Errorf("%s heard of %d after %d", n.options.Name, u.Seq, last)
				}
			}
		})
	}
	var writers sync.WaitGroup
	for i, n := range s.nodes {
		writers.Go(func() {
			for done := 0; done < each && !t.Failed(); {
				u, next := &Update{}, (i+1)%len(s.nodes)
				err := n.Do(func(tx *Tx) error {
					if last := tx.header().LastSeq; heard[i].Load() < uint64(last) {
						t.Errorf("a transaction ran on %d before the observer heard of it", last)
					}
					tx.AddUpdate(u)
					return nil
				})
				if err != nil {
					continue
				}
				done++
				if heard[i].Load() < uint64(u.Seq) || s.nodes[next].Settle() == nil && heard[next].Load() < uint64(u.Seq) {
					t.Errorf("an observer had not heard of %d", u.Seq)
				}
			}
		})
	}
	writers.Wait()
	for i, n := range s.nodes {
		if persist(t, n.Settle); heard[i].Load() != 3*each {
			t.Errorf("%s heard of %d updates", n.options.Name, heard[i].Load())
		}
	}
}
