// Package lease lets every node read its own copy of a replicated state. Before
// the leader adds an entry, it revokes the entry's keys on each holder, or
// waits for that holder's lease to run out. The leader keeps a Ledger, and each
// holder its Revocations.
//
// Both are state machines, with no I/O, locks or clock.
//
// Times are readings of the caller's own clock, which must count time spent
// suspended. No reading is ever compared with another node's.
package lease

import (
	"cmp"
	"maps"
	"slices"
	"time"
)

// Round is one attempt to add an entry. Terms order the leaders.
type Round struct{ Term, Number uint64 }

func (r Round) after(other Round) bool {
	return r.Term > other.Term || r.Term == other.Term && r.Number > other.Number
}

func (r Round) next() Round { return Round{r.Term, r.Number + 1} }

// Grant is a lease. It runs from when its holder asked, and is valid once the
// holder has applied Index.
type Grant struct {
	Index uint64
	// Decided is the last round that is in Index, or has failed for good.
	Decided Round
	// Open says that the next round has begun, and may end without the holder.
	Open bool
}

// Ledger is one leader's record of the leases that may be running.
type Ledger[Holder comparable] struct {
	length time.Duration
	state  Grant
	// expiry is when each lease has certainly run out.
	expiry map[Holder]time.Duration
	lapsed map[Holder]bool

	lastLook     time.Duration
	patientUntil time.Duration
}

// NewLedger starts the record of a leader that has applied all earlier terms'
// entries, up to index.
func NewLedger[Holder comparable](term, index uint64, length, now time.Duration) *Ledger[Holder] {
	return &Ledger[Holder]{
		length: length, state: Grant{Index: index, Decided: Round{Term: term}},
		expiry: map[Holder]time.Duration{}, lapsed: map[Holder]bool{},
		lastLook: now, patientUntil: now + length/2,
	}
}

// fullLease allows for a holder whose clock is 3% slower.
func (l *Ledger[Holder]) fullLease(now time.Duration) time.Duration {
	return now + l.length + l.length/32
}

// SetHolders says who may hold a lease. Anyone new is taken to have a full one.
func (l *Ledger[Holder]) SetHolders(holders []Holder, now time.Duration) {
	maps.DeleteFunc(l.expiry, func(h Holder, _ time.Duration) bool { return !slices.Contains(holders, h) })
	maps.DeleteFunc(l.lapsed, func(h Holder, _ bool) bool { return !slices.Contains(holders, h) })
	for _, h := range holders {
		if _, known := l.expiry[h]; !known {
			l.expiry[h] = l.fullLease(now)
		}
	}
}

// Grant gives a lease, unless h is no holder or has lapsed. The caller must
// then check that it still leads, before it passes the lease on.
func (l *Ledger[Holder]) Grant(h Holder, now time.Duration) (Grant, bool) {
	if _, known := l.expiry[h]; !known || l.lapsed[h] {
		return Grant{}, false
	}
	l.expiry[h] = l.fullLease(now)
	return l.state, true
}

// Begin opens a round. Its entry may go into the log once each of the holders
// returned has acknowledged the revocation, or its time has come. Leases granted
// from now on carry the revocation themselves, so they add no delay.
func (l *Ledger[Holder]) Begin(now time.Duration) (Round, map[Holder]time.Duration) {
	l.state.Open = true
	running := maps.Clone(l.expiry)
	maps.DeleteFunc(running, func(_ Holder, expiry time.Duration) bool { return expiry <= now })
	return l.state.Decided.next(), running
}

// Finish closes a round whose entry is at index, or will never be applied.
func (l *Ledger[Holder]) Finish(index uint64) {
	l.state = Grant{Index: index, Decided: l.state.Decided.next()}
}

// Lapsed lists the holders whose leases ran out a margin ago, and grants them
// no more. It must be called every few hundredths of a lease: a longer gap is
// taken for a stall of the leader's own, after which all get time to ask again.
func (l *Ledger[Holder]) Lapsed(now time.Duration) []Holder {
	margin := l.length / 8
	if now-l.lastLook > l.length/4 {
		l.patientUntil = now + l.length/2
	}
	l.lastLook = now
	for h, expiry := range l.expiry {
		if now >= max(expiry+margin, l.patientUntil) {
			l.lapsed[h] = true
		}
	}
	return slices.Collect(maps.Keys(l.lapsed))
}

// Revocation forbids reading some keys until a round is decided.
type Revocation[Key cmp.Ordered] struct {
	Round Round
	// Base is the index that the round's entry must directly follow.
	Base uint64
	// Keys is sorted. If it is empty, every key is revoked.
	Keys []Key
	// merged says that it stands for all earlier rounds too.
	merged bool
}

// Covers reports whether key is revoked.
func (r Revocation[Key]) Covers(key Key) bool {
	_, found := slices.BinarySearch(r.Keys, key)
	return found || len(r.Keys) == 0
}

// Revocations are those in force at a holder. A value never changes, so readers
// may keep one: each method returns another.
type Revocations[Key cmp.Ordered] []Revocation[Key]

// maxRevocations pile up only at a holder that has stopped applying entries.
const maxRevocations = 256

// With adds a revocation.
func (rs Revocations[Key]) With(added Revocation[Key]) Revocations[Key] {
	rest := rs.without(func(r Revocation[Key]) bool { return r.Round == added.Round && !r.merged })
	if len(rest) < maxRevocations {
		return append(slices.Clip(rest), added)
	}
	all := Revocation[Key]{Round: added.Round, Base: added.Base, merged: true}
	for _, r := range rest {
		all.Base = max(all.Base, r.Base)
		if r.Round.after(all.Round) {
			all.Round = r.Round
		}
	}
	return Revocations[Key]{all}
}

// Applied ends the revocations whose entries are applied, or now cannot be.
func (rs Revocations[Key]) Applied(index uint64) Revocations[Key] {
	return rs.without(func(r Revocation[Key]) bool { return r.Base < index })
}

// Granted takes in a grant whose Index the holder has applied.
func (rs Revocations[Key]) Granted(g Grant) Revocations[Key] {
	rs = rs.without(func(r Revocation[Key]) bool { return !r.Round.after(g.Decided) })
	open := g.Decided.next()
	if g.Open && !slices.ContainsFunc(rs, func(r Revocation[Key]) bool { return r.Round == open }) {
		return rs.With(Revocation[Key]{Round: open, Base: g.Index})
	}
	return rs
}

// Ended reports whether a revocation that was once in force is over.
func (rs Revocations[Key]) Ended(past Revocation[Key]) bool {
	return !slices.ContainsFunc(rs, func(r Revocation[Key]) bool {
		return r.Round == past.Round || r.merged && r.Round.after(past.Round)
	})
}

func (rs Revocations[Key]) without(ended func(Revocation[Key]) bool) Revocations[Key] {
	if !slices.ContainsFunc(rs, ended) {
		return rs
	}
	return slices.DeleteFunc(slices.Clone(rs), ended)
}
