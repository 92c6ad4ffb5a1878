package spread

import "time"

// This file is the arithmetic that shares pieces of file data among streams. It
// does no I/O and reads no clock.

const (
	// minCost is what the smallest piece counts as, in bytes.
	minCost = 64 << 10
	// smallPiece is the size below which a round trip matters more than a rate.
	smallPiece = 256 << 10

	// guessedRate, in bytes a second, stands in until any stream is measured.
	guessedRate = 8 << 20
	// A window is twice what the stream needs to stay full, so that a rate that
	// the window itself has limited keeps growing.
	minWindow     = 2 << 20
	minWindowTime = 250 * time.Millisecond
	// firstWindows is shared by the streams until each is measured.
	firstWindows = 12 << 20
	// memory is how long a measurement counts. After that, a stream that was too
	// slow to get anything is tried again.
	memory = 30 * time.Second

	// Pieces that start together end together, and leave their stream idle for a
	// round trip. So starts are spaced out, where the gap is worth a timer.
	minGap = 2 * time.Millisecond
	maxGap = 100 * time.Millisecond

	// firstStreamLead is how much sooner another stream must deliver a small
	// piece to take it from the first.
	firstStreamLead = 100 * time.Millisecond
	// overtakeFactor is how many times faster another stream must be to take over
	// a piece that is on its way.
	overtakeFactor = 4
)

func costOf(size int) int64 { return max(int64(size), minCost) }

func timeFor(bytes, rate float64) time.Duration {
	return time.Duration(min(bytes/rate, time.Hour.Seconds()) * float64(time.Second))
}

// gauge measures one stream in one direction.
type gauge struct {
	rate       float64 // bytes a second; zero until measured
	measuredAt time.Time
	quickest   time.Duration // of the recent pieces
	quickestAt time.Time

	inFlight, delivered int64
	// busyUntil is when what is in flight should have arrived.
	busyUntil, nextStart, lastDelivery time.Time
}

// ticket is a piece on its way.
type ticket struct {
	cost      int64
	started   time.Time
	delivered int64 // by its stream before then
	planned   time.Duration
}

func (g *gauge) forget() { g.rate, g.quickest = 0, 0 }

func (g *gauge) measured(now time.Time) bool {
	return g.rate > 0 && now.Sub(g.measuredAt) < memory
}

// start takes the rate that the plan assumed.
func (g *gauge) start(now time.Time, cost int64, rate float64) ticket {
	if !g.measured(now) {
		g.rate = 0
	}
	g.inFlight += cost
	g.busyUntil = latest(g.busyUntil, now).Add(timeFor(float64(cost), rate))
	if gap := timeFor(float64(cost), 2*rate); g.rate > 0 && cost >= smallPiece && gap >= minGap {
		g.nextStart = now.Add(min(gap, maxGap))
	}
	return ticket{cost, now, g.delivered, g.busyUntil.Sub(now)}
}

// deliver takes as a sample all that arrived while the piece was on its way.
func (g *gauge) deliver(now time.Time, t ticket) {
	g.delivered, g.lastDelivery = g.delivered+t.cost, now
	took := max(now.Sub(t.started), time.Microsecond)
	if g.quickest == 0 || took < g.quickest {
		g.quickest, g.quickestAt = took, now
	} else if now.Sub(g.quickestAt) > memory {
		// The route may have changed. Half of the time was spent in our own window.
		g.quickest, g.quickestAt = took/2, now
	}
	if bytes := g.delivered - t.delivered; bytes >= smallPiece {
		sample, weight := float64(bytes)/took.Seconds(), float64(t.cost)/float64(bytes)
		switch {
		case g.rate == 0:
			weight = 1
		case sample < g.rate:
			weight /= 2 // the callers may only have had little to send
		}
		g.rate, g.measuredAt = g.rate+weight*(sample-g.rate), now
	}
	g.drop(now, t)
}

// fail is for a piece that the stream lost, or was too slow for.
func (g *gauge) fail(now time.Time, t ticket) {
	rate := float64(guessedRate)
	if g.measured(now) {
		rate = g.rate
	}
	shown := float64(g.delivered-t.delivered+t.cost) / max(now.Sub(t.started), time.Microsecond).Seconds()
	g.rate, g.measuredAt = max(min(rate, shown)/2, 1), now
	g.drop(now, t)
}

// drop ends a piece that says nothing of the stream.
func (g *gauge) drop(now time.Time, t ticket) {
	g.inFlight -= t.cost
	if g.inFlight == 0 {
		g.busyUntil, g.nextStart = now, now
	} else if g.rate > 0 {
		// What is in flight may have begun to arrive, but hardly more than half.
		all := timeFor(float64(g.inFlight), g.rate)
		g.busyUntil = now.Add(min(max(g.busyUntil.Sub(now), all/2), all))
	}
}

// overtakes reports whether a piece is well overdue elsewhere, and g's stream has
// shown that it would deliver it in a fraction of that time.
func (g *gauge) overtakes(now time.Time, t ticket) bool {
	stuckToo := g.inFlight > 0 && g.lastDelivery.Before(t.started)
	if !g.measured(now) || stuckToo {
		return false
	}
	here := g.quickest + timeFor(float64(g.inFlight+t.cost), g.rate)
	return now.Sub(t.started) > overtakeFactor*max(here, t.planned)
}

func latest(a, b time.Time) time.Time {
	if a.After(b) {
		return a
	}
	return b
}

// lane is a stream as one plan sees it.
type lane struct {
	rate    float64
	backlog time.Duration // until it has delivered all that it has, or is to get
	room    int64         // in its window; a piece starts if there is any
	wait    time.Duration // until it may start a large piece
}

// lanesOf takes a stream that is not measured to be as good as the best, so
// that it gets the chance to show.
func lanesOf(now time.Time, gauges []*gauge) []lane {
	var best float64
	for _, g := range gauges {
		if g.measured(now) {
			best = max(best, g.rate)
		}
	}
	lanes, firstWindow := make([]lane, len(gauges)), max(firstWindows/int64(len(gauges)), minWindow)
	for i, g := range gauges {
		l := lane{rate: max(best, guessedRate), room: firstWindow - g.inFlight, wait: max(g.nextStart.Sub(now), 0)}
		if g.measured(now) {
			window := g.rate * max(2*g.quickest, minWindowTime).Seconds()
			l.rate, l.room = g.rate, max(int64(window), minWindow)-g.inFlight
		}
		// A stream that is overdue is slower than it was thought to be.
		if g.inFlight > 0 {
			l.backlog = g.busyUntil.Sub(now).Abs()
		}
		lanes[i] = l
	}
	return lanes
}

// soonest returns the lane that would deliver a piece first.
func soonest(lanes []lane, cost int64) (best int) {
	var bestEnd time.Duration
	for i, l := range lanes {
		end := l.backlog + timeFor(float64(cost), l.rate)
		if i == 0 && cost < smallPiece && l.room > 0 {
			end -= firstStreamLead
		}
		if i == 0 || end < bestEnd {
			best, bestEnd = i, end
		}
	}
	return best
}

// next returns the first of the waiting pieces that should start now, and its
// lane. Each piece in turn is pencilled in where it would arrive soonest, but
// starts only when that lane has room: so a slow lane gets a piece only if the
// others could not deliver it first, which keeps the end of a transfer short.
//
// If none should start, piece is -1, and again is when to ask even if nothing
// has arrived, or zero. It spoils lanes.
func next(lanes []lane, costs []int64) (piece, onLane int, again time.Duration) {
	if len(lanes) == 1 && len(costs) > 0 {
		return 0, 0, 0 // with nowhere else to go, there is no reason to wait
	}
	for piece, cost := range costs {
		onLane = soonest(lanes, cost)
		l := &lanes[onLane]
		if l.room > 0 {
			if l.wait == 0 || cost < smallPiece {
				return piece, onLane, 0
			}
			if again == 0 || l.wait < again {
				again = l.wait
			}
		}
		l.backlog += timeFor(float64(cost), l.rate)
	}
	return -1, 0, again
}
