package spread

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/nearside/nearside/internal/catalog"
	"github.com/nearside/nearside/internal/mesh"
	"github.com/nearside/nearside/remote"
)

var errNoServers = errors.New("the gateway has no servers")

// peer is one tenure of another gateway, as this node uses it.
type peer struct {
	*cluster
	tenure   catalog.TenureID
	name     string
	watching context.Context
	stop     context.CancelFunc
	// streams has at least one, which stands for all until the gateway has
	// answered. The table's mutex guards it.
	streams []*stream

	mu sync.Mutex // guards the fields below
	// stamp is the gateway's clock as of its last report. That had happened by
	// heardAt, so a limit that counts from stamp runs out no later than one that
	// counts from heardAt.
	stamp   moment
	heardAt time.Time
	wanted  map[changeID]struct{}
}

// newPeer needs an edit of the table.
func newPeer(ctx context.Context, c *cluster, tenure catalog.TenureID, name string) *peer {
	p := &peer{cluster: c, tenure: tenure, name: name, wanted: map[changeID]struct{}{}}
	p.watching, p.stop = context.WithCancel(ctx)
	p.addStream()
	return p
}

func (p *peer) addStream() {
	server := len(p.streams)
	s := &stream{gateway: p.name, server: server, carry: func(ctx context.Context, c *call) (result, error) {
		return p.carry(ctx, server, c)
	}}
	p.streams = append(p.streams, s)
	p.home.streams.add(s)
}

// dismiss needs an edit of the table.
func (p *peer) dismiss(cause error) {
	p.stop()
	for _, s := range p.streams {
		p.home.streams.remove(s, cause)
	}
}

// watch follows the gateway's reports, and keeps the wanted changes going.
func (p *peer) watch() {
	ctx, waits := p.watching, p.home.timing
	var known []condition
	for ctx.Err() == nil {
		request := watchRequest{Gateway: p.tenure, Known: known}
		p.mu.Lock()
		request.Extend, request.Until = slices.Collect(maps.Keys(p.wanted)), p.stamp+moment(waits.change)
		p.mu.Unlock()

		var reply watchReply
		err := waits.outwait(ctx, func() int64 { return 0 }, func(ctx context.Context) (err error) {
			reply, _, err = p.methods.watch.Call(ctx, p.mesh, p.tenure.Node, request, nil, nil)
			return err
		}, func(now health) {
			p.update(0, func(_ int, c *condition) { c.waver(now) })
		})
		if err == nil && len(reply.Streams) == 0 {
			err = errNoServers
		}
		if err != nil {
			known = nil
			p.update(0, func(_ int, c *condition) { *c = condition{Health: down, Cause: wordsOf(err)} })
			sleep(ctx, waits.retry, nil)
			continue
		}
		p.mu.Lock()
		p.stamp, p.heardAt = reply.Now, time.Now()
		p.mu.Unlock()
		known = reply.Streams
		p.update(len(known), func(server int, c *condition) { *c = known[min(server, len(known)-1)] })
	}
}

// update changes the condition of each stream, once there are as many as servers.
func (p *peer) update(servers int, change func(server int, c *condition)) {
	t := p.home.streams
	t.edit(func() {
		if p.watching.Err() != nil || t.suspension != nil {
			return
		}
		for len(p.streams) < servers {
			p.addStream()
		}
		for server, s := range p.streams {
			change(server, &s.condition)
		}
	})
}

// carry cuts a call that is too large for the mesh into parts, one after another.
func (p *peer) carry(ctx context.Context, server int, c *call) (whole result, err error) {
	for done := 0; ; {
		part := *c
		part.Offset, part.data = c.Offset+int64(done), c.data[done:min(done+mesh.MaxPayload, len(c.data))]
		r, err := p.send(ctx, server, &part)
		if err != nil {
			return result{}, err
		}
		ended := c.Op == opRead && r.Count < len(part.data)
		if done > 0 {
			if r.Receipt.Verifier != whole.Receipt.Verifier {
				return result{}, fmt.Errorf("%w: it restarted during a write", remote.ErrUnreachable)
			}
			r.Count, r.Receipt.Stable = whole.Count+r.Count, whole.Receipt.Stable && r.Receipt.Stable
		}
		if whole, done = r, done+len(part.data); ended || done == len(c.data) {
			return whole, nil
		}
	}
}

func (p *peer) send(ctx context.Context, server int, c *call) (result, error) {
	request := callRequest{Gateway: p.tenure, Server: server, Arguments: c.arguments}
	var payload, into []byte
	switch c.Op {
	case opRead:
		request.Length, into = len(c.data), c.data
	case opWrite:
		payload = c.data
	case opList:
		var stop func()
		request.Listing, stop = p.expectPages(c.page)
		defer stop()
	}
	if c.Op.changes() {
		// The tenure first: one that begins after the permit was asked must not
		// lend its name to a change from the one before.
		request.Change = changeID{p.members.own(), p.serial.Add(1)}
		if err := remote.CheckPermit(ctx); err != nil {
			return result{}, err
		}
		request.Until = p.want(request.Change)
	}

	r, n, err := p.methods.call.Call(ctx, p.mesh, p.tenure.Node, request, payload, into)
	unanswered := errors.Is(err, mesh.ErrUnreachable) || errors.Is(err, context.Canceled) || errors.Is(err, context.DeadlineExceeded)
	if c.Op.changes() {
		if limit := p.stopWanting(request.Change); unanswered {
			p.awaitAbort(ctx, abortRequest{p.tenure, request.Change, request.Until}, limit)
		}
	}
	if unanswered {
		return result{}, unreachable(fmt.Errorf("gateway %q: %w", p.name, err))
	}
	r.Count = n
	return r, err
}

// want has a change's time limit extended from now on, and returns the first.
func (p *peer) want(id changeID) moment {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.wanted[id] = struct{}{}
	return p.stamp + moment(p.home.timing.change)
}

// stopWanting returns when the change's time limit will have passed, with a
// margin for the gateway to notice and for its clock to run slow.
func (p *peer) stopWanting(id changeID) time.Time {
	p.mu.Lock()
	defer p.mu.Unlock()
	delete(p.wanted, id)
	waits := p.home.timing
	return p.heardAt.Add(waits.change + waits.change/10 + permitCheckEvery)
}

// awaitAbort returns once the gateway can send no more of a change, even if ctx
// has ended.
func (p *peer) awaitAbort(ctx context.Context, request abortRequest, limit time.Time) {
	ctx, cancel := context.WithDeadline(context.WithoutCancel(ctx), limit)
	defer cancel()
	for waits := p.home.timing; ctx.Err() == nil && p.members.live(p.tenure); sleep(ctx, waits.retry, nil) {
		try, cancel := context.WithTimeout(ctx, waits.probe)
		_, _, err := p.methods.abort.Call(try, p.mesh, p.tenure.Node, request, nil, nil)
		if cancel(); err == nil {
			return
		}
	}
}
