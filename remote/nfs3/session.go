package nfs3

import (
	"context"
	"errors"
	"net"
	"strconv"
	"sync"
	"sync/atomic"
	"time"

	"github.com/nearside/nearside/internal/nfs3wire"
	"github.com/nearside/nearside/internal/oncrpc"
)

// class is a kind of traffic that has connections of its own.
type class int

const (
	probe class = iota
	metadata
	bulk
	classes
)

// With 4 MiB of window each, the bulk connections hold more than twice the
// 25 MB that a link of 1 Gb/s and 200 ms does.
var poolSizes = [classes]int{probe: 1, metadata: 4, bulk: 16}

const (
	// dialCost is how many bytes must be in flight on every open connection
	// before another is worth its handshake.
	dialCost = 256 << 10
	// growthPause is how long a pool stays as it is after home turned away one
	// connection while it kept others.
	growthPause = 5 * time.Second
)

// session is one spell of using the server: its connections and what has been
// learnt of it. When it ends, they are all reset and forgotten.
type session struct {
	home    *home
	server  Server
	start   time.Time // nothing is dialled before
	ctx     context.Context
	cancel  context.CancelCauseFunc
	nfsPort func() (int, error)

	answered     atomic.Bool
	ordinaryPort atomic.Bool // a connection could get no reserved port
	lacksPlus    atomic.Bool // the server has no READDIRPLUS
	info         atomic.Pointer[serverInfo]

	mu        sync.Mutex // guards the fields below, and each connection's load and client
	pools     [classes][]*connection
	growAfter time.Time
}

// connection is one TCP connection, from before its handshake.
type connection struct {
	dialled  chan struct{} // closed once client or err is set
	client   *oncrpc.Client
	err      error
	load     int // bytes in flight, both ways
	answered atomic.Bool
}

func (c *connection) ended() bool { return c.err != nil || c.client != nil && c.client.Err() != nil }

func (h *home) newSession(start time.Time) *session {
	s := &session{home: h, server: h.server, start: start}
	s.ctx, s.cancel = context.WithCancelCause(context.Background())
	s.nfsPort = sync.OnceValues(func() (int, error) {
		return s.portOf(s.ctx, "NFSv3", nfs3wire.Program, nfs3wire.Version, s.server.NFSPort)
	})
	for class, size := range poolSizes {
		s.pools[class] = make([]*connection, size)
	}
	return s
}

// end resets every connection before it returns.
func (s *session) end(cause error) {
	var clients []*oncrpc.Client
	s.mu.Lock()
	s.cancel(cause)
	for _, pool := range s.pools {
		for _, c := range pool {
			if c != nil && c.client != nil {
				clients = append(clients, c.client)
			}
		}
	}
	s.mu.Unlock()
	for _, client := range clients {
		client.Close()
	}
}

// acquire adds size to the load of the least loaded connection of a class, which
// may still be dialling. The caller must release it.
func (s *session) acquire(class class, size int) (*connection, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.ctx.Err() != nil {
		return nil, context.Cause(s.ctx)
	}
	pool, mayGrow := s.pools[class], time.Now().After(s.growAfter)
	var best *connection
	vacancy := -1
	for i, c := range pool {
		switch {
		case c == nil || c.ended():
			vacancy = i
		case best == nil:
			best = c
		case !mayGrow && c.answered.Load() != best.answered.Load():
			// One that has not worked yet is likely to be turned away too.
			if c.answered.Load() {
				best = c
			}
		case c.load < best.load:
			best = c
		}
	}
	if best == nil || vacancy >= 0 && best.load >= dialCost && mayGrow {
		// An extra connection is not worth home refusing its calls.
		policy := reservedIfAllowed
		if best == nil {
			policy = reservedIfFree
		}
		fresh := &connection{dialled: make(chan struct{})}
		s.home.running.Go(func() { s.run(fresh, policy) })
		pool[vacancy], best = fresh, fresh
	}
	best.load += size
	return best, nil
}

func (s *session) release(c *connection, size int) {
	s.mu.Lock()
	defer s.mu.Unlock()
	c.load -= size
}

// run dials c, and cleans up once it has ended.
func (s *session) run(c *connection, policy portPolicy) {
	client, err := s.connectNFS(policy)
	s.mu.Lock()
	if s.ctx.Err() != nil {
		err = context.Cause(s.ctx)
	}
	c.client, c.err = client, err
	s.mu.Unlock()
	close(c.dialled)
	if err == nil {
		<-client.Done()
	}
	if client != nil {
		client.Close()
	}
}

func (s *session) connectNFS(policy portPolicy) (*oncrpc.Client, error) {
	if err := sleep(s.ctx, time.Until(s.start)); err != nil {
		return nil, err
	}
	port, err := s.nfsPort()
	if err != nil {
		return nil, err
	}
	return s.connect(s.ctx, port, policy)
}

func (s *session) connect(ctx context.Context, port int, policy portPolicy) (*oncrpc.Client, error) {
	conn, err := dial(ctx, net.JoinHostPort(s.server.Host, strconv.Itoa(port)), policy, s.home.timing.dial)
	if err != nil {
		// Flattened, or a timeout of ours would pass for the caller's own.
		return nil, errors.New(err.Error())
	}
	if policy != anyPort && !hasReservedPort(conn) {
		s.ordinaryPort.Store(true)
	}
	return oncrpc.NewClient(conn, oncrpc.ClientOptions{Machine: s.home.machine, StallTimeout: s.home.timing.stall}), nil
}

func (s *session) noteAnswer(c *connection) {
	if !c.answered.Load() {
		c.answered.Store(true)
		s.answered.Store(true)
	}
}

// noteDeadEnd takes the failure of a connection that never worked, or that went
// silent. That ends the session, unless another connection still works.
func (s *session) noteDeadEnd(cause error) {
	s.mu.Lock()
	s.growAfter = time.Now().Add(growthPause)
	working := false
	for _, pool := range s.pools {
		for _, c := range pool {
			working = working || c != nil && c.answered.Load() && !c.ended()
		}
	}
	s.mu.Unlock()
	if !working {
		s.end(cause)
	}
}
