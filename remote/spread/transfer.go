package spread

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/nearside/nearside/remote"
)

type direction int

const (
	reading direction = iota
	writing
	directions
)

const (
	// lookAhead is how many waiting pieces a plan considers.
	lookAhead = 256
	// replanEvery bounds the time that pieces wait for a stream that is overdue.
	replanEvery = 50 * time.Millisecond
)

var errOvertaken = unreachable(errors.New("the stream is too slow"))

// piece is a Read or a Write that wants a stream.
type piece struct {
	way     direction
	cost    int64
	decided chan struct{} // closed once stream and ticket, or err, are set
	stream  *stream
	ticket  ticket
	err     error
}

// pieceQueue is as long as the callers have calls in flight.
type pieceQueue struct {
	waiting []*piece
	replan  *time.Timer
}

// transfer makes one attempt at a Read or a Write.
func (h *Home) transfer(ctx context.Context, c *call, way direction, tried []*stream) (result, *stream, error) {
	t := h.streams
	p := &piece{way: way, cost: costOf(len(c.data)), decided: make(chan struct{})}
	var err error
	if c.repeated {
		err = t.placeAgain(ctx, p, tried)
	} else {
		err = t.place(ctx, p)
	}
	if err != nil {
		return result{}, nil, err
	}
	attempt, cancel := context.WithCancel(ctx)
	defer cancel()
	if !c.repeated {
		patience := h.timing.patience[way]
		defer poll(attempt, patience, patience/4, func() {
			if t.overtaken(p) {
				cancel()
			}
		})()
	}
	r, err := t.do(attempt, p.stream, c)
	if err != nil && ctx.Err() == nil && attempt.Err() != nil {
		err = errOvertaken
	}
	t.finish(p, err == nil, errors.Is(err, remote.ErrUnreachable) && mayStart(ctx, c) == nil)
	return r, p.stream, err
}

// overtaken reports whether p would be much better off on another stream.
func (t *table) overtaken(p *piece) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	now := time.Now()
	return slices.ContainsFunc(t.usable, func(s *stream) bool { return s != p.stream && s.gauges[p.way].overtakes(now, p.ticket) })
}

// place starts p on a stream. The caller must finish it.
func (t *table) place(ctx context.Context, p *piece) error {
	q := &t.queues[p.way]
	t.mu.Lock()
	q.waiting = append(q.waiting, p)
	t.dispatch(p.way)
	t.mu.Unlock()
	select {
	case <-p.decided:
		return p.err
	case <-ctx.Done():
	}
	t.mu.Lock()
	q.waiting = slices.DeleteFunc(q.waiting, func(other *piece) bool { return other == p })
	started := p.stream != nil
	t.mu.Unlock()
	if started {
		t.finish(p, false, false)
	}
	return ctx.Err()
}

// placeAgain heeds no window, since p has waited its turn once.
func (t *table) placeAgain(ctx context.Context, p *piece, tried []*stream) error {
	usable, err := t.await(ctx)
	if err != nil {
		return err
	}
	others := slices.DeleteFunc(slices.Clone(usable), func(s *stream) bool { return slices.Contains(tried, s) })
	if len(others) == 0 {
		return errAllTried
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	now := time.Now()
	lanes := lanesOf(now, gaugesOf(others, p.way))
	best := soonest(lanes, p.cost)
	p.start(now, others[best], lanes[best])
	return nil
}

func (p *piece) start(now time.Time, s *stream, l lane) {
	p.stream, p.ticket = s, s.gauges[p.way].start(now, p.cost, l.rate)
	close(p.decided)
}

func gaugesOf(streams []*stream, way direction) []*gauge {
	gauges := make([]*gauge, len(streams))
	for i, s := range streams {
		gauges[i] = &s.gauges[way]
	}
	return gauges
}

func (t *table) finish(p *piece, delivered, streamFailed bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	switch g, now := &p.stream.gauges[p.way], time.Now(); {
	case delivered:
		g.deliver(now, p.ticket)
	case streamFailed && p.stream.Health == working:
		g.fail(now, p.ticket)
	default:
		g.drop(now, p.ticket)
	}
	t.dispatch(p.way)
}

// dispatch starts the waiting pieces that should start now. It needs the mutex.
func (t *table) dispatch(way direction) {
	q := &t.queues[way]
	if t.failure != nil {
		for _, p := range q.waiting {
			p.err = t.failure
			close(p.decided)
		}
		q.waiting = nil
	}
	if len(q.waiting) == 0 || len(t.usable) == 0 {
		return
	}
	now, gauges := time.Now(), gaugesOf(t.usable, way)
	costs := make([]int64, 0, min(len(q.waiting), lookAhead))
	for len(q.waiting) > 0 {
		costs = costs[:0]
		for _, p := range q.waiting[:min(len(q.waiting), lookAhead)] {
			costs = append(costs, p.cost)
		}
		lanes := lanesOf(now, gauges)
		i, onLane, again := next(lanes, costs)
		if i < 0 {
			t.dispatchLater(way, again)
			return
		}
		q.waiting[i].start(now, t.usable[onLane], lanes[onLane])
		q.waiting = slices.Delete(q.waiting, i, i+1)
	}
}

func (t *table) dispatchLater(way direction, after time.Duration) {
	if after == 0 || after > replanEvery {
		after = replanEvery
	}
	q := &t.queues[way]
	if q.replan != nil {
		q.replan.Reset(after)
		return
	}
	q.replan = time.AfterFunc(after, func() {
		t.mu.Lock()
		defer t.mu.Unlock()
		t.dispatch(way)
	})
}
