package spread

import (
	"context"
	"errors"
	"sync/atomic"
	"testing"
	"time"

	"github.com/nearside/nearside/internal/catalog"
	"github.com/nearside/nearside/remote"
)

// heldWrite is a write that has reached a server's client, which is about to send it.
type heldWrite struct {
	atGateway context.Context
	proceed   chan struct{}
	outcome   <-chan error
}

// holdWrite has the first node write through the last.
func (s *site) holdWrite(ctx context.Context) heldWrite {
	arrived, proceed := make(chan context.Context, 1), make(chan struct{})
	server := s.nodes[len(s.nodes)-1].servers[0]
	server.set(only(opWrite, func(ctx context.Context, _ operation) error {
		arrived <- ctx
		select {
		case <-proceed:
		case <-s.Context().Done():
		}
		return nil
	}))
	outcome := background(func() error {
		_, err := s.nodes[0].Write(ctx, anyone, s.file, 0, []byte("late"), true)
		return err
	})
	return heldWrite{receive(s.T, arrived), proceed, outcome}
}

func (w heldWrite) wantPending(t *testing.T) {
	t.Helper()
	select {
	case err := <-w.outcome:
		t.Fatalf("the write returned %v while it could still be sent", err)
	case <-time.After(200 * time.Millisecond):
	}
}

func TestGatewayStopsAChange(t *testing.T) {
	for cause, fence := range map[string]func(caller, gateway *node){
		"caller's tenure is over": func(caller, _ *node) { caller.markDown() },
		"no quorum":               func(_, gateway *node) { gateway.site.edit(func() { gateway.lease = errors.New("no quorum") }) },
		"another tenure":          func(_, gateway *node) { gateway.site.edit(func() { gateway.tenure.Incarnation++ }) },
	} {
		t.Run(cause, func(t *testing.T) {
			s := newSite(t, patient(), 0, 1)
			w := s.holdWrite(t.Context())
			fence(s.nodes[0], s.nodes[1])
			receive(t, w.atGateway.Done())
			close(w.proceed)
			wantUnreachable(t, receive(t, w.outcome), cause)
			s.wantContents("")
		})
	}
}

func TestClosedConnectionStopsAChange(t *testing.T) {
	s := newSite(t, patient(), 0, 1)
	w := s.holdWrite(t.Context())
	_ = s.nodes[0].mesh.Close()
	receive(t, w.atGateway.Done())
	// The caller cannot know that, until the gateway's tenure is over.
	w.wantPending(t)
	s.nodes[1].markDown()
	wantUnreachable(t, receive(t, w.outcome), "")
}

func TestCancelledChangeWaitsForItsAbort(t *testing.T) {
	s := newSite(t, patient(), 0, 1)
	ctx, cancel := context.WithCancel(t.Context())
	w := s.holdWrite(ctx)
	cancel()
	receive(t, w.atGateway.Done())
	w.wantPending(t)
	close(w.proceed)
	if err := receive(t, w.outcome); !errors.Is(err, context.Canceled) {
		t.Errorf("got %v", err)
	}
	s.wantContents("")
}

func TestLapsedPermitStopsAChangeInFlight(t *testing.T) {
	for name, nodes := range map[string][]int{"Local": {1}, "ThroughAPeer": {0, 1}} {
		t.Run(name, func(t *testing.T) {
			s := newSite(t, patient(), nodes...)
			var lapsed atomic.Bool
			w := s.holdWrite(remote.WithPermit(t.Context(), func() error {
				if lapsed.Load() {
					return errors.New("fenced")
				}
				return nil
			}))
			lapsed.Store(true)
			receive(t, w.atGateway.Done())
			close(w.proceed)
			wantUnreachable(t, receive(t, w.outcome), "fenced")
			s.wantContents("")
		})
	}
}

func brisk() timing {
	waits := patient()
	waits.change = 2 * time.Second
	return waits
}

func TestWantedChangeOutlastsItsFirstTimeLimit(t *testing.T) {
	t.Parallel()
	s := newSite(t, brisk(), 0, 1)
	w := s.holdWrite(t.Context())
	time.Sleep(brisk().change * 3 / 2)
	close(w.proceed)
	must(t, receive(t, w.outcome))
	s.wantContents("late")
}

// Nobody marks the gateway down, so only the time limit protects home.
func TestChangeInAStoppedGatewayIsRefusedWhenItWakes(t *testing.T) {
	t.Parallel()
	s := newSite(t, brisk(), 0, 1)
	caller, gateway := s.nodes[0], s.nodes[1].cluster.gateway
	var p *stream
	must(t, caller.streams.until(t.Context(), func() bool { p = caller.streams.usable[0]; return true }))

	gateway.mu.Lock() // which every handler needs
	ctx, cancel := context.WithTimeout(t.Context(), 200*time.Millisecond)
	defer cancel()
	_, err := p.carry(ctx, &call{arguments: arguments{Op: opWrite, File: s.file}, data: []byte("late")})
	returnedAt := gateway.now()
	gateway.mu.Unlock()
	wantUnreachable(t, err, "")
	if returnedAt < moment(brisk().change) {
		t.Errorf("the write returned at %v, before any time limit could pass", time.Duration(returnedAt))
	}
	if got := s.nodes[1].servers[0].count(opWrite); got != 0 {
		t.Errorf("the server got %d writes", got)
	}
}

func TestGatewayRefuses(t *testing.T) {
	s := newSite(t, patient(), 0, 1)
	caller, gateway := s.nodes[0].cluster, s.nodes[1]
	good := callRequest{
		Gateway: gateway.own(), Arguments: arguments{Op: opWrite, File: s.file},
		Change: changeID{s.nodes[0].own(), 1}, Until: moment(time.Hour),
	}
	send := func(request callRequest) error {
		_, _, err := caller.methods.call.Call(t.Context(), caller.mesh, gateway.own().Node, request, []byte("data"), nil)
		return err
	}
	for cause, spoil := range map[string]func(*callRequest){
		"another tenure":        func(r *callRequest) { r.Gateway.Incarnation-- },
		"tenure is over":        func(r *callRequest) { r.Change.Caller = catalog.TenureID{Node: r.Change.Caller.Node} },
		"time limit has passed": func(r *callRequest) { r.Until = gateway.cluster.gateway.now() },
		"cannot ask server 2":   func(r *callRequest) { r.Server = 1 },
		"for -1 bytes":          func(r *callRequest) { r.Length = -1 },
		"operation 99":          func(r *callRequest) { r.Arguments.Op = 99 },
		"aborted": func(r *callRequest) { // the abort overtakes its change
			r.Change.Serial++
			_, _, err := caller.methods.abort.Call(t.Context(), caller.mesh, r.Gateway.Node, abortRequest{r.Gateway, r.Change, r.Until}, nil, nil)
			must(t, err)
		},
	} {
		request := good
		spoil(&request)
		wantUnreachable(t, send(request), cause)
	}
	s.wantContents("")
	must(t, send(good))
	s.wantContents("data")
}
