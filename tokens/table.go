// Package tokens orders work on shared objects.
//
// A holder takes shared tokens on all that it touches, which never waits. To
// run, it upgrades them. That revokes the older holders that stand in its way:
// they are upgraded too, and so on down the chain, and each runs once all that
// is older on its objects has released. The oldest always wins, so there is no
// deadlock.
//
// A Table is a state machine. It does no I/O, takes no locks and has no clock.
package tokens

import "slices"

// A Claim is one token that a holder takes.
type Claim[Object comparable] struct {
	Object Object
	// Exclusive says that the upgrade makes this token exclusive. A claim that
	// stays shared is ordered only against exclusive ones.
	Exclusive bool
}

// Table holds the tokens on a set of objects. The zero value is empty.
type Table[Holder, Object comparable] struct {
	holders map[Holder]*holder[Holder, Object]
	newest  map[Object]*turn[Holder, Object]
}

// A turn is the holders that may use an object together: one exclusive, or a
// run of shared ones. An object's turns form its queue.
type turn[H, O comparable] struct {
	object       O
	exclusive    bool
	members      []*holder[H, O] // oldest first; some may have released
	live         int
	revoked      int // members before this index are upgraded
	older, newer *turn[H, O]
}

type holder[H, O comparable] struct {
	id       H
	turns    []*turn[H, O]
	waits    int // turns that are not first in their queue
	upgraded bool
	released bool
}

// Share gives a new holder its tokens, behind all earlier holders. An object
// that is claimed twice counts once, as exclusive if either claim is.
func (t *Table[H, O]) Share(id H, claims []Claim[O]) {
	if t.holders == nil {
		t.holders, t.newest = map[H]*holder[H, O]{}, map[O]*turn[H, O]{}
	}
	h := &holder[H, O]{id: id, turns: make([]*turn[H, O], 0, len(claims))}
	t.holders[id] = h
	for _, exclusive := range []bool{true, false} {
		for _, claim := range claims {
			if claim.Exclusive == exclusive {
				t.join(h, claim)
			}
		}
	}
}

func (t *Table[H, O]) join(h *holder[H, O], claim Claim[O]) {
	last := t.newest[claim.Object]
	if last != nil && last.members[len(last.members)-1] == h {
		return
	}
	if last == nil || last.exclusive || claim.Exclusive {
		next := &turn[H, O]{object: claim.Object, exclusive: claim.Exclusive, older: last}
		if last != nil {
			last.newer = next
		}
		last, t.newest[claim.Object] = next, next
	}
	last.members = append(last.members, h)
	last.live++
	h.turns = append(h.turns, last)
	if last.older != nil {
		h.waits++
	}
}

// Upgrade asks for id to run. It returns the holders that may run as a result;
// Upgrade and Release together name each holder once.
func (t *Table[H, O]) Upgrade(id H) (granted []H) {
	if h := t.holders[id]; h != nil {
		return t.upgrade([]*holder[H, O]{h})
	}
	return nil
}

func (t *Table[H, O]) upgrade(chain []*holder[H, O]) (granted []H) {
	for ; len(chain) > 0; chain = chain[1:] {
		h := chain[0]
		if h.upgraded || h.released {
			continue
		}
		h.upgraded = true
		if h.waits == 0 {
			granted = append(granted, h.id)
		}
		for _, own := range h.turns {
			chain = append(chain, own.older.revoke()...)
		}
	}
	return granted
}

// revoke returns the members that were not revoked before.
func (r *turn[H, O]) revoke() []*holder[H, O] {
	if r == nil {
		return nil
	}
	fresh := r.members[r.revoked:]
	r.revoked = len(r.members)
	return fresh
}

// Release gives up id's tokens, whether or not it ran. It returns the holders
// that may run as a result.
func (t *Table[H, O]) Release(id H) (granted []H) {
	h := t.holders[id]
	if h == nil {
		return nil
	}
	delete(t.holders, id)
	h.released = true
	for _, own := range h.turns {
		if own.live--; own.live == 0 {
			granted = append(granted, t.end(own)...)
		} else if len(own.members) > 2*own.live+16 {
			own.members = slices.DeleteFunc(own.members, func(m *holder[H, O]) bool { return m.released })
			own.revoked = 0
		}
	}
	h.turns = nil
	return granted
}

// end takes an empty turn out of its queue.
func (t *Table[H, O]) end(r *turn[H, O]) (granted []H) {
	older, newer := r.older, r.newer
	if older != nil {
		older.newer = newer
	}
	switch {
	case newer == nil && older == nil:
		delete(t.newest, r.object)
	case newer == nil:
		t.newest[r.object] = older
	case older == nil:
		newer.older = nil
		return newer.begin()
	case !older.exclusive && !newer.exclusive:
		return t.merge(older, newer)
	default:
		newer.older = older
		if slices.ContainsFunc(newer.members, func(m *holder[H, O]) bool { return m.upgraded && !m.released }) {
			return t.upgrade(slices.Clone(older.revoke()))
		}
	}
	return nil
}

// begin tells a turn's members that it is first in its queue.
func (r *turn[H, O]) begin() (granted []H) {
	for _, m := range r.members {
		if m.waits--; m.waits == 0 && m.upgraded && !m.released {
			granted = append(granted, m.id)
		}
	}
	return granted
}

// merge joins two shared turns that nothing stands between any more.
func (t *Table[H, O]) merge(older, newer *turn[H, O]) (granted []H) {
	if older.older == nil {
		granted = newer.begin()
	}
	wanted := false
	for _, m := range newer.members {
		if !m.released {
			m.turns[slices.Index(m.turns, newer)] = older
			older.members = append(older.members, m)
			wanted = wanted || m.upgraded
		}
	}
	older.live += newer.live
	older.newer = newer.newer
	var chain []*holder[H, O]
	if wanted {
		chain = append(chain, older.older.revoke()...)
	}
	if next := newer.newer; next == nil {
		t.newest[older.object] = older
	} else if next.older = older; next.members[0].upgraded {
		chain = append(chain, older.revoke()...)
	}
	return append(granted, t.upgrade(chain)...)
}

// Held reports whether anyone has a token on object.
func (t *Table[H, O]) Held(object O) bool { return t.newest[object] != nil }

// Behind maps the given holders to themselves, and all that must wait for one of
// them to such a one.
func (t *Table[H, O]) Behind(ids []H) map[H]H {
	behind := map[H]H{}
	var reached []*holder[H, O]
	for _, id := range ids {
		if h := t.holders[id]; h != nil {
			behind[id], reached = id, append(reached, h)
		}
	}
	visited := map[*turn[H, O]]bool{}
	for ; len(reached) > 0; reached = reached[1:] {
		h := reached[0]
		for _, own := range h.turns {
			if next := own.newer; next != nil && !visited[next] {
				visited[next] = true
				for _, m := range next.members {
					if _, known := behind[m.id]; !known && !m.released {
						behind[m.id], reached = behind[h.id], append(reached, m)
					}
				}
			}
		}
	}
	return behind
}
