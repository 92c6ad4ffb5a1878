package spread

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/nearside/nearside/internal/buffers"
	"github.com/nearside/nearside/internal/fsys"
	"github.com/nearside/nearside/internal/mesh"
	"github.com/nearside/nearside/remote"
)

// maxChanges bounds the changes that a gateway runs or bars for its peers.
const maxChanges = 1 << 16

var (
	errOtherTenure = errors.New("the call is for another tenure of the gateway")
	errCallerDown  = errors.New("the caller's tenure is over")
	errTooOld      = errors.New("the change's time limit has passed")
	errAborted     = errors.New("the change was aborted")
	errTooMany     = fmt.Errorf("the gateway has %d changes in progress", maxChanges)
)

// gateway makes calls to this node's servers for the other nodes.
type gateway struct {
	*cluster
	epoch time.Time

	mu      sync.Mutex // guards changes
	changes map[changeID]*change
}

// change is one in progress, or one that was aborted before it came.
type change struct {
	until atomic.Int64 // a moment
	// cancel and done are nil if the change is only barred.
	cancel context.CancelCauseFunc
	done   chan struct{}
}

func newGateway(c *cluster) *gateway {
	return &gateway{cluster: c, epoch: time.Now(), changes: map[changeID]*change{}}
}

func (g *gateway) now() moment { return moment(time.Since(g.epoch)) }

func (g *gateway) watch(ctx context.Context, _ fsys.NodeID, request watchRequest, _ []byte) (watchReply, *buffers.Buffer, error) {
	if request.Gateway != g.members.own() {
		return watchReply{}, nil, errOtherTenure
	}
	g.extend(request.Extend, request.Until)
	var reply watchReply
	ctx, cancel := context.WithTimeout(ctx, g.home.timing.probe)
	defer cancel()
	reply.Streams = request.Known
	_ = g.home.streams.until(ctx, func() bool {
		reply.Streams = nil
		for _, s := range g.home.servers {
			reply.Streams = append(reply.Streams, s.condition)
		}
		return len(request.Known) == 0 || !slices.Equal(reply.Streams, request.Known)
	})
	reply.Now = g.now()
	return reply, nil, nil
}

// extend also forgets the bars on changes that are too old to be admitted.
func (g *gateway) extend(ids []changeID, until moment) {
	g.mu.Lock()
	defer g.mu.Unlock()
	for _, id := range ids {
		if c := g.changes[id]; c != nil {
			c.until.Store(max(c.until.Load(), int64(until)))
		}
	}
	maps.DeleteFunc(g.changes, func(_ changeID, c *change) bool { return c.done == nil && g.now() > moment(c.until.Load()) })
}

func (g *gateway) call(ctx context.Context, from fsys.NodeID, request callRequest, payload []byte) (result, *buffers.Buffer, error) {
	if request.Server < 0 || request.Server >= len(g.home.servers) || request.Length < 0 || request.Length > mesh.MaxPayload {
		return result{}, nil, fmt.Errorf("%w: the gateway cannot ask server %d for %d bytes", remote.ErrUnreachable, request.Server+1, request.Length)
	}
	c := &call{arguments: request.Arguments, data: payload}
	var read *buffers.Buffer
	switch {
	case request.Gateway != g.members.own():
		return result{}, nil, unreachable(errOtherTenure)
	case c.Op.changes():
		permitted, finish, err := g.admit(ctx, request)
		if err != nil {
			return result{}, nil, unreachable(err)
		}
		defer finish()
		ctx = permitted
	case c.Op == opRead:
		read = buffers.Get(request.Length)
		c.data = read.Bytes
	case c.Op == opList:
		c.page = func(entries []remote.Entry) error { return g.sendPages(ctx, from, request.Listing, entries) }
	}
	r, err := g.home.streams.doWhileAlive(ctx, g.home.servers[request.Server].stream, c)
	if err != nil && ctx.Err() != nil {
		err = unreachable(context.Cause(ctx))
	}
	if read != nil {
		read.Bytes = read.Bytes[:r.Count]
	}
	return r, read, err
}

// admit returns the context in which to make a peer's change.
func (g *gateway) admit(ctx context.Context, request callRequest) (_ context.Context, finish func(), err error) {
	ctx, cancel := context.WithCancelCause(ctx)
	c := &change{cancel: cancel, done: make(chan struct{})}
	c.until.Store(int64(request.Until))
	if err := g.register(request.Change, c); err != nil {
		cancel(nil)
		return nil, nil, err
	}
	finish = func() {
		cancel(nil)
		g.mu.Lock()
		defer g.mu.Unlock()
		delete(g.changes, request.Change)
		close(c.done)
	}
	permit := func() error {
		switch {
		case ctx.Err() != nil:
			return context.Cause(ctx)
		case !g.members.live(request.Change.Caller):
			return errCallerDown
		case g.now() > moment(c.until.Load()):
			return errTooOld
		}
		return g.members.valid(request.Gateway)
	}
	if err = g.members.confirm(ctx); err == nil {
		err = permit()
	}
	if err != nil {
		finish()
		return nil, nil, err
	}
	return remote.WithPermit(ctx, permit), finish, nil
}

func (g *gateway) register(id changeID, c *change) error {
	g.mu.Lock()
	defer g.mu.Unlock()
	switch {
	case g.changes[id] != nil:
		return errAborted
	case len(g.changes) >= maxChanges:
		return errTooMany
	}
	g.changes[id] = c
	return nil
}

func (g *gateway) abort(ctx context.Context, _ fsys.NodeID, request abortRequest, _ []byte) (struct{}, *buffers.Buffer, error) {
	c, err := g.findOrBar(request)
	if c == nil || c.done == nil {
		return struct{}{}, nil, err
	}
	c.cancel(errAborted)
	select {
	case <-c.done:
		return struct{}{}, nil, nil
	case <-ctx.Done():
		return struct{}{}, nil, ctx.Err()
	}
}

// findOrBar bars a change that is not here, since it may still be on its way.
func (g *gateway) findOrBar(request abortRequest) (*change, error) {
	g.mu.Lock()
	defer g.mu.Unlock()
	if c := g.changes[request.Change]; c != nil || request.Gateway != g.members.own() {
		return c, nil
	}
	if len(g.changes) >= maxChanges {
		return nil, errTooMany
	}
	bar := &change{}
	bar.until.Store(int64(request.Until))
	g.changes[request.Change] = bar
	return bar, nil
}
