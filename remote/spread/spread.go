// Package spread is a remote.Home over many streams. A stream is one gateway's
// way to one server of the home: this node's own are called directly, and the
// other gateways' through the mesh.
//
// File data is shared among the streams by their measured rates. Every other
// call takes the first stream that works, this node's own before any other and
// then in the order of the servers, so that all nodes tend to ask one server.
// A call that is safe to repeat moves on when its stream fails.
//
// # Fencing
//
// A change is sent only while its caller's permit holds. One made for a peer
// also needs both nodes' tenures, and a time limit that the peer keeps
// extending. A change returns, whatever its outcome, only when no attempt of it
// can still be sent: each was answered or confirmed aborted, or its gateway's
// tenure is over, or its time limit has passed.
//
// NFSv3 has no way to fence at the server, so a change can still land late if
//   - its process stops between the last check and the system call that follows;
//   - its process stops with the change whole in the kernel, which goes on
//     sending, and gives up only after 10 s without an acknowledgement;
//   - it has left the machine, and the network or the server holds it back past
//     the reset of its connection; or
//   - the machine is frozen along with its monotonic clock.
package spread

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"strings"
	"sync"
	"time"

	"github.com/nearside/nearside/internal/catalog"
	"github.com/nearside/nearside/remote"
)

// Options describe one node's share of the way to a home.
type Options struct {
	// Export is the same on every node, and unique on each.
	Export string
	// Servers are this node's clients, one for each server of the home. A node
	// that is no gateway has none.
	Servers []remote.Home
	// Catalog knows the other gateways. It may be nil for a node that is alone.
	Catalog *catalog.Catalog
	// Logger may be nil.
	Logger *slog.Logger
}

// timing holds every wait, so that tests can change them.
type timing struct {
	probe time.Duration // between pings of a server, and between reports to a peer
	retry time.Duration // before one that failed is asked again
	// A stream that is silent for late is avoided, and for dead is given up.
	late, dead time.Duration
	mount      time.Duration // for a server to show its top directory
	stragglers time.Duration // for the other servers to, once one has
	// change is how long a gateway may go on with a change after the report that
	// its caller last quoted.
	change time.Duration
	// patience is the least that a piece stays on a live stream. A write that is
	// given up may be waiting in the server, so it stays longer.
	patience [directions]time.Duration
}

var defaultTiming = timing{
	probe:      500 * time.Millisecond,
	retry:      200 * time.Millisecond,
	late:       1500 * time.Millisecond,
	dead:       5 * time.Second,
	mount:      20 * time.Second,
	stragglers: time.Second,
	change:     5 * time.Second,
	patience:   [directions]time.Duration{reading: time.Second, writing: 5 * time.Second},
}

var (
	errPaused  = errors.New("disconnected by the admin")
	errStopped = errors.New("the node is stopping")
)

// Home is a remote.Home. Its calls wait for Run to find a stream that works.
type Home struct {
	timing   timing
	logger   *slog.Logger
	servers  []*server
	lone     *server // set if there is no other stream, and never will be
	streams  *table
	unstable *ledger
	cluster  *cluster // nil if the node is alone

	open  context.Context // ends at Close
	close context.CancelFunc

	mu     sync.Mutex // guards the fields below; taken before the table's
	paused bool
	// spell ends when paused changes.
	spell    context.Context
	endSpell context.CancelFunc
}

var _ remote.Home = (*Home)(nil)

// New returns a home without touching the network. In a cluster, it also
// starts to answer the other nodes.
func New(options Options) *Home {
	h := newHome(options, defaultTiming)
	if known := options.Catalog; known != nil && known.Mesh() != nil {
		h.join(options.Export, known.Mesh(), catalogMembers{known})
	}
	return h
}

func newHome(options Options, waits timing) *Home {
	h := &Home{timing: waits, logger: cmp.Or(options.Logger, slog.New(slog.DiscardHandler)), unstable: newLedger()}
	h.open, h.close = context.WithCancel(context.Background())
	h.spell, h.endSpell = context.WithCancel(h.open)
	h.streams = newTable(h.logger)
	for i, client := range options.Servers {
		h.servers = append(h.servers, newServer(h, i, client))
	}
	if len(h.servers) == 1 {
		h.lone = h.servers[0]
	}
	return h
}

// Run watches the streams until ctx ends or the home is closed.
func (h *Home) Run(ctx context.Context) {
	defer h.streams.suspend(errStopped)
	for ctx.Err() == nil && h.open.Err() == nil {
		h.mu.Lock()
		spell, paused := h.spell, h.paused
		h.mu.Unlock()

		watchCtx, release := within(ctx, spell)
		var watchers sync.WaitGroup
		if !paused && h.lone == nil {
			for _, s := range h.servers {
				watchers.Go(func() { s.watch(watchCtx) })
			}
			if h.cluster != nil {
				watchers.Go(func() { h.cluster.watch(watchCtx) })
			}
		}
		<-watchCtx.Done()
		watchers.Wait()
		release()
	}
}

// Pause starts or ends a planned outage, in which this node sends nothing to
// home, for itself or for others.
func (h *Home) Pause(paused bool) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if paused == h.paused || h.open.Err() != nil {
		return
	}
	h.paused = paused
	h.endSpell()
	h.spell, h.endSpell = context.WithCancel(h.open)
	if paused {
		h.streams.suspend(errPaused)
	} else {
		h.streams.suspend(nil)
	}
}

// Traffic counts the file data that has crossed this node's own connections.
func (h *Home) Traffic() (received, sent int64) {
	for _, s := range h.servers {
		received, sent = received+s.received.Load(), sent+s.sent.Load()
	}
	return received, sent
}

// Close ends Run and refuses further calls. It leaves the servers open.
func (h *Home) Close() error {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.close()
	h.streams.suspend(errStopped)
	return nil
}

// within returns a context like ctx that also ends with bound, and for its cause.
func within(ctx, bound context.Context) (_ context.Context, release func()) {
	ctx, cancel := context.WithCancelCause(ctx)
	end := func() { cancel(context.Cause(bound)) }
	if bound.Err() != nil {
		end()
	}
	stop := context.AfterFunc(bound, end)
	return ctx, func() { stop(); cancel(nil) }
}

// unreachable keeps only the words of cause, which must not pass for home's
// verdict on a file, nor for the end of the caller's context.
func unreachable(cause error) error {
	return fmt.Errorf("%w: %s", remote.ErrUnreachable, wordsOf(cause))
}

func wordsOf(cause error) string {
	return strings.TrimPrefix(cause.Error(), remote.ErrUnreachable.Error()+": ")
}

func sleep(ctx context.Context, d time.Duration, wake <-chan struct{}) {
	timer := time.NewTimer(d)
	defer timer.Stop()
	select {
	case <-timer.C:
	case <-wake:
	case <-ctx.Done():
	}
}
