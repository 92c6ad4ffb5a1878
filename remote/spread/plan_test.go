package spread

import (
	"math"
	"slices"
	"testing"
	"time"
)

var dawn = time.Unix(1e9, 0)

func TestNext(t *testing.T) {
	const ms = time.Millisecond
	fast, slow := lane{rate: 10 * mib, room: mib}, lane{rate: 1 * mib, room: mib}
	full, paced := lane{rate: 10 * mib, backlog: 250 * ms}, lane{rate: 10 * mib, room: mib, wait: 7 * ms}
	large := func(count int) []int64 { return slices.Repeat([]int64{mib}, count) }
	for name, c := range map[string]struct {
		lanes       []lane
		costs       []int64
		piece, lane int
		again       time.Duration
	}{
		"the fastest lane":                      {[]lane{slow, fast}, large(1), 0, 1, 0},
		"the first of equals":                   {[]lane{fast, fast}, large(1), 0, 0, 0},
		"a small piece stays on the first":      {[]lane{slow, fast}, []int64{minCost}, 0, 0, 0},
		"unless that is busy":                   {[]lane{full, fast}, []int64{minCost}, 0, 1, 0},
		"the tail waits for a fast lane":        {[]lane{full, slow}, large(7), -1, 0, 0},
		"a slow lane takes a distant piece":     {[]lane{full, slow}, large(8), 7, 1, 0},
		"a lone lane has no window":             {[]lane{full}, large(1), 0, 0, 0},
		"large pieces are spaced out":           {[]lane{paced, slow}, large(1), -1, 0, 7 * ms},
		"small pieces are not":                  {[]lane{paced, slow}, []int64{mib, minCost}, 1, 0, 0},
		"full lanes wait for a piece to arrive": {[]lane{full, full}, large(9), -1, 0, 0},
	} {
		if piece, lane, again := next(c.lanes, c.costs); piece != c.piece || lane != c.lane || again != c.again {
			t.Errorf("%s: got piece %d on lane %d, again in %v", name, piece, lane, again)
		}
	}
}

// measuredAt returns a gauge whose stream took each of 20 pieces in turn.
func measuredAt(rate float64) (*gauge, time.Time) {
	g, now := &gauge{}, dawn
	for range 20 {
		ticket := g.start(now, mib, guessedRate)
		now = now.Add(timeFor(mib, rate))
		g.deliver(now, ticket)
	}
	return g, now
}

func TestGaugeFollowsTheRate(t *testing.T) {
	g, now := measuredAt(5 * mib)
	for _, rate := range []float64{5 * mib, 200 * mib, mib} {
		for range 20 {
			ticket := g.start(now, mib, g.rate)
			now = now.Add(timeFor(mib, rate))
			g.deliver(now, ticket)
		}
		if math.Abs(g.rate/rate-1) > 0.01 || g.inFlight != 0 {
			t.Errorf("measured %.0f for %.0f, with %d in flight", g.rate, rate, g.inFlight)
		}
	}
}

func TestSmallPiecesSayNothingOfTheRate(t *testing.T) {
	g, now := measuredAt(50 * mib)
	before := g.rate
	g.deliver(now.Add(time.Second), g.start(now, minCost, g.rate))
	if g.rate != before {
		t.Errorf("the rate went from %.0f to %.0f", before, g.rate)
	}
}

func TestWindowsFollowRatesUntilForgotten(t *testing.T) {
	fast, _ := measuredAt(100 * mib)
	slow, now := measuredAt(mib)
	gauges := []*gauge{fast, slow, {}}
	lanes := lanesOf(now, gauges)
	if lanes[0].room < 20*mib || lanes[1].room > 3*mib || lanes[2].room != firstWindows/3 || lanes[2].rate != lanes[0].rate {
		t.Errorf("got %+v", lanes)
	}
	if lanes = lanesOf(now.Add(memory), gauges); lanes[0] != lanes[1] {
		t.Errorf("much later, got %+v", lanes)
	}
}

func TestOvertaking(t *testing.T) {
	other, now := measuredAt(10 * mib)
	stuck := new(gauge).start(now.Add(time.Millisecond), mib, guessedRate)
	later := now.Add(2 * time.Second)
	if other.overtakes(now.Add(300*time.Millisecond), stuck) || !other.overtakes(later, stuck) {
		t.Error("a piece should move when it is several times overdue, and no sooner")
	}
	if new(gauge).overtakes(later, stuck) {
		t.Error("a stream that has shown nothing takes the piece")
	}
	if other.overtakes(later, new(gauge).start(now, mib, mib/2)) {
		t.Error("a piece moves though it is going as planned")
	}
	if other.start(now, mib, other.rate); other.overtakes(later, stuck) {
		t.Error("a stream that is stuck as well takes the piece")
	}
}
