package node

import (
	"context"
	"errors"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/nearside/nearside/appliance/internal/clientconn"
	"github.com/nearside/nearside/gateway"
	"github.com/nearside/nearside/gateway/nfs3"
	"github.com/nearside/nearside/internal/catalog"
)

// tenurePoll is how often a fenced front looks for the next tenure.
const tenurePoll = 10 * time.Millisecond

// front serves NFS one tenure at a time, and lets no connection pass from one
// to the next. A call that was sent in between may since have been sent again
// to another node and been followed by newer ones, which it would undo.
type front struct {
	catalog *catalog.Catalog
	server  *nfs3.Server
	clients *clientconn.Listener
	logger  *slog.Logger

	tenure atomic.Pointer[catalog.Tenure] // the latest that it has served
	busy   sync.Mutex                     // held while calls may run
}

// newFront is ready for connections once it returns.
func newFront(g *gateway.Gateway, clients *clientconn.Listener, logger *slog.Logger) (*front, error) {
	f := &front{catalog: g.Catalog(), server: nfs3.NewServer(g, logger), clients: clients, logger: logger}
	f.catalog.OnFenced(func() {
		f.busy.Lock()
		defer f.busy.Unlock()
	})
	f.tenure.Store(f.catalog.Tenure())
	if f.catalog.Mesh() == nil {
		return f, nil
	}
	return f, clients.ResetAll() // those that came during the wait for a quorum
}

func (f *front) run(ctx context.Context) error {
	for {
		if err := f.serveTenure(ctx, f.tenure.Load()); err != nil {
			return err
		}
		next := f.tenure.Load()
		for ; next.Context.Err() != nil && ctx.Err() == nil; next = f.catalog.Tenure() {
			time.Sleep(tenurePoll)
		}
		if ctx.Err() != nil {
			return nil
		}
		if err := f.clients.ResetAll(); err != nil {
			return err
		}
		f.tenure.Store(next)
		f.logger.Info("taking calls again, on new connections")
	}
}

// serveTenure returns once the tenure or ctx has ended and every call has returned.
func (f *front) serveTenure(ctx context.Context, tenure *catalog.Tenure) error {
	f.busy.Lock()
	defer f.busy.Unlock()
	if tenure.Context.Err() != nil {
		return nil
	}
	serving, stop := context.WithCancel(ctx)
	defer stop()
	served := make(chan error, 1)
	session := f.clients.Session()
	go func() { served <- f.server.Serve(serving, session) }()
	select {
	case err := <-served:
		return err
	case <-tenure.Context.Done():
	}
	stop()
	return errors.Join(session.Close(), f.clients.ResetAll(), <-served)
}
