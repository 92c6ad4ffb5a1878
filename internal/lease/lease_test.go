package lease

import (
	"math/rand/v2"
	"slices"
	"testing"
	"time"
)

const length = 3 * time.Second

// look calls Lapsed as often as a running leader does, and returns when a
// holder was first in the answer.
func look(l *Ledger[string], from, to time.Duration) (first time.Duration, lapsed []string) {
	for now := from; now <= to; now += length / 30 {
		if lapsed := l.Lapsed(now); len(lapsed) > 0 {
			return now, lapsed
		}
	}
	return 0, nil
}

func TestANewLeaderAssumesFullLeases(t *testing.T) {
	l := NewLedger[string](2, 10, length, 0)
	l.SetHolders([]string{"a", "b"}, 0)
	if _, holders := l.Begin(time.Second); len(holders) != 2 || holders["a"] < length {
		t.Fatalf("it waits for %v", holders)
	}
	l.Finish(11)
	if _, holders := l.Begin(2 * length); len(holders) != 0 {
		t.Fatalf("it still waits for %v", holders)
	}
}

func TestAHolderLapsesAfterAMarginAndForGood(t *testing.T) {
	l := NewLedger[string](2, 10, length, 0)
	l.SetHolders([]string{"silent", "asking"}, 0)
	look(l, 0, 2*time.Second)
	l.Grant("asking", 2*time.Second)
	at, lapsed := look(l, 2*time.Second, 2*length)
	if !slices.Equal(lapsed, []string{"silent"}) || at < length+length/8 || at > length+length/4 {
		t.Fatalf("%v lapsed at %v", lapsed, at)
	}
	for holder, want := range map[string]bool{"silent": false, "asking": true, "stranger": false} {
		if _, granted := l.Grant(holder, at); granted != want {
			t.Errorf("%s: granted is %v", holder, granted)
		}
	}
}

func TestALeaderDoesNotBlameOthersForItsOwnStall(t *testing.T) {
	const wakes = time.Minute
	stalled, slowToStart := NewLedger[string](2, 10, length, 0), NewLedger[string](2, 10, length, wakes)
	for _, l := range []*Ledger[string]{stalled, slowToStart} {
		l.SetHolders([]string{"a"}, 0)
		if at, _ := look(l, wakes, 2*wakes); at < wakes+length/2 {
			t.Fatalf("it lapsed at %v", at)
		}
	}
}

func TestRevocationsAreBoundedAndMergeSafely(t *testing.T) {
	var rs Revocations[string]
	first := Revocation[string]{Round: Round{1, 1}, Base: 1, Keys: []string{"a"}}
	rs = rs.With(first)
	const last = 3 * maxRevocations
	for i := uint64(2); i <= last; i++ {
		rs = rs.With(Revocation[string]{Round: Round{1, i}, Base: i, Keys: []string{"b"}})
	}
	if len(rs) > maxRevocations || !rs[0].Covers("a") || rs.Ended(first) || len(rs.Applied(last+1)) != 0 {
		t.Fatalf("%d revocations, the first %+v", len(rs), rs[0])
	}
}

// world is a leader and one holder, with messages that are late, lost or out of
// order. Each entry writes one key.
type world struct {
	rng    *rand.Rand
	now    time.Duration
	ledger *Ledger[string]
	term   uint64
	log    []int // the key of each committed entry

	open     *Revocation[int]
	waitsFor time.Duration // zero once the holder has acknowledged

	applied  uint64
	expiry   time.Duration
	revoked  Revocations[int]
	messages []func()
}

func (w *world) elect() {
	w.term++
	w.ledger, w.open = NewLedger[string](w.term, uint64(len(w.log)), length, w.now), nil
	w.ledger.SetHolders([]string{"holder"}, w.now)
}

func (w *world) send(deliver func()) { w.messages = append(w.messages, deliver) }

func (w *world) ask() {
	asked := w.now
	w.send(func() {
		grant, _ := w.ledger.Grant("holder", w.now)
		w.send(func() {
			w.applied = max(w.applied, grant.Index)
			w.revoked, w.expiry = w.revoked.Granted(grant).Applied(w.applied), max(w.expiry, asked+length)
		})
	})
}

func (w *world) write() {
	if w.open == nil {
		round, holders := w.ledger.Begin(w.now)
		r := &Revocation[int]{Round: round, Base: uint64(len(w.log)), Keys: []int{w.rng.IntN(3)}}
		w.open, w.waitsFor = r, holders["holder"]
		w.send(func() {
			w.revoked = w.revoked.With(*r).Applied(w.applied)
			w.send(func() {
				if w.open == r {
					w.waitsFor = 0
				}
			})
		})
	} else if w.now >= w.waitsFor {
		if w.rng.IntN(8) > 0 {
			w.log = append(w.log, w.open.Keys[0])
		}
		w.open = nil
		w.ledger.Finish(uint64(len(w.log)))
	}
}

func (w *world) step() {
	w.now += time.Duration(w.rng.IntN(100)) * time.Millisecond
	switch n := w.rng.IntN(100); {
	case n < 10:
		w.ask()
	case n < 35:
		w.write()
	case n < 36:
		w.elect()
	case n < 45:
		w.applied = min(w.applied+1, uint64(len(w.log)))
		w.revoked = w.revoked.Applied(w.applied)
	case len(w.messages) > 0:
		i := w.rng.IntN(len(w.messages))
		deliver := w.messages[i]
		if w.messages = slices.Delete(w.messages, i, i+1); w.rng.IntN(5) > 0 {
			deliver()
		}
	}
}

func TestAHolderNeverReadsAStaleKey(t *testing.T) {
	readsWhileBehind := 0
	for seed := range uint64(100) {
		w := &world{rng: rand.New(rand.NewPCG(seed, 0))}
		w.elect()
		for range 2000 {
			w.step()
			for key := range 3 {
				if w.now >= w.expiry || slices.ContainsFunc(w.revoked, func(r Revocation[int]) bool { return r.Covers(key) }) {
					continue
				}
				if slices.Contains(w.log[w.applied:], key) {
					t.Fatalf("seed %d: key %d is read at %d, but the log is %v", seed, key, w.applied, w.log)
				}
				if w.applied < uint64(len(w.log)) {
					readsWhileBehind++
				}
			}
		}
		w.elect()
		grant, _ := w.ledger.Grant("holder", w.now)
		if left := w.revoked.Granted(grant); len(left) > 0 {
			t.Fatalf("seed %d: %v outlast their leaders", seed, left)
		}
	}
	if readsWhileBehind == 0 {
		t.Fatal("a holder that was behind could never read")
	}
}
