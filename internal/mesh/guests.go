package mesh

import (
	"context"
	"time"
)

// guestIdle is how long a guest's connection is kept after its last call began.
// A node that seeks its cluster calls often, and on a machine that is already
// too busy, a handshake for each call would keep it from ever finding it.
const guestIdle = time.Minute

// visit names a guest's connection. The cluster is this node's, at the time.
type visit struct {
	address string
	cluster ClusterID
}

type visiting struct {
	*attempt
	idle *time.Timer
}

func (m *Mesh) guestClient(ctx context.Context, address string) (*client, error) {
	a, err := m.attemptVisit(visit{address, *m.cluster.Load()})
	if err != nil {
		return nil, unreachable(err)
	}
	return a.await(ctx)
}

func (m *Mesh) attemptVisit(v visit) (*attempt, error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.alive.Err() != nil {
		return nil, errClosed
	}
	if old, ok := m.visits[v]; ok && old.idle.Stop() && !old.spent() {
		old.idle.Reset(guestIdle)
		return old.attempt, nil
	}
	a := m.try(func() (*client, error) {
		c, err := m.connect(m.alive, v.address, forGuest, 0)
		if err != nil {
			return nil, unreachable(err)
		}
		return c, nil
	})
	m.visits[v] = visiting{a, time.AfterFunc(guestIdle, func() { m.endVisit(v, a) })}
	return a, nil
}

func (m *Mesh) endVisit(v visit, a *attempt) {
	if <-a.done; a.err == nil {
		a.client.wire.close(errClosed)
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.visits[v].attempt == a {
		delete(m.visits, v)
	}
}
