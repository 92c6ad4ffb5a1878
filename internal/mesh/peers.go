package mesh

import (
	"cmp"
	"context"
	"errors"
	"math/rand/v2"
	"net"
	"net/netip"

	"github.com/nearside/nearside/internal/fsys"
)

// A lane is one of the connections to a peer.
type lane int

const (
	urgentLane lane = iota
	smallLane
	firstBulkLane

	bulkLanes = 4 // each is encrypted by one core
	smallCall = 16 << 10
	// maxPeers bounds the addresses kept of nodes that are not known members.
	maxPeers = 256
)

func laneFor(urgent bool, size int) lane {
	switch {
	case urgent:
		return urgentLane
	case size <= smallCall:
		return smallLane
	}
	return firstBulkLane + rand.N[lane](bulkLanes)
}

var errNoAddress = errors.New("it is not a member, or its address is not known")

// peer is guarded by Mesh.mu.
type peer struct {
	told  string // by SetMembers
	heard string // from the node itself, which may have moved since
	lanes [firstBulkLane + bulkLanes]*attempt
}

// attempt is one try to connect, shared by all who wait for it.
type attempt struct {
	done   chan struct{}
	client *client
	err    error
}

// try needs m.mu, and a mesh that is not closed.
func (m *Mesh) try(connect func() (*client, error)) *attempt {
	a := &attempt{done: make(chan struct{})}
	m.tasks.Go(func() {
		defer close(a.done)
		a.client, a.err = connect()
	})
	return a
}

func (a *attempt) await(ctx context.Context) (*client, error) {
	select {
	case <-a.done:
		return a.client, a.err
	case <-ctx.Done():
		return nil, ctx.Err()
	}
}

func (a *attempt) spent() bool {
	select {
	case <-a.done:
		return a.err != nil || a.client.wire.alive.Err() != nil
	default:
		return false
	}
}

// SetMembers gives the addresses of the cluster's nodes.
func (m *Mesh) SetMembers(addresses map[fsys.NodeID]string) {
	m.mu.Lock()
	defer m.mu.Unlock()
	for _, p := range m.peers {
		p.told = ""
	}
	for id, address := range addresses {
		if m.peers[id] == nil {
			m.peers[id] = &peer{}
		}
		m.peers[id].told = address
	}
}

// hearFrom notes where a node of this cluster is now.
func (m *Mesh) hearFrom(theirs hello, remote net.Addr) {
	if theirs.From == m.self || theirs.Cluster != *m.cluster.Load() || theirs.Cluster == (ClusterID{}) {
		return
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.peers[theirs.From] == nil {
		for id, p := range m.peers {
			if len(m.peers) >= maxPeers && p.told == "" {
				delete(m.peers, id)
			}
		}
		m.peers[theirs.From] = &peer{}
	}
	m.peers[theirs.From].heard = netip.AddrPortFrom(addrPortOf(remote).Addr(), theirs.Port).String()
}

// reach calls dial with the likeliest address of a node.
func reach[T any](m *Mesh, id fsys.NodeID, dial func(address string) (T, error)) (connection T, err error) {
	var address string
	m.mu.Lock()
	p := m.peers[id]
	if p != nil {
		address = cmp.Or(p.heard, p.told)
	}
	m.mu.Unlock()
	if address == "" {
		return connection, unreachable(errNoAddress)
	}
	if connection, err = dial(address); err == nil {
		return connection, nil
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	if p.heard == address && p.told != "" {
		p.heard = ""
	}
	return connection, unreachable(err)
}

func (m *Mesh) clientFor(ctx context.Context, to fsys.NodeID, l lane) (*client, error) {
	a, err := m.attemptFor(to, l)
	if err != nil {
		return nil, unreachable(err)
	}
	return a.await(ctx)
}

func (m *Mesh) attemptFor(to fsys.NodeID, l lane) (*attempt, error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	p := m.peers[to]
	switch {
	case m.alive.Err() != nil:
		return nil, errClosed
	case p == nil:
		return nil, errNoAddress
	case p.lanes[l] != nil && !p.lanes[l].spent():
		return p.lanes[l], nil
	}
	p.lanes[l] = m.try(func() (*client, error) {
		return reach(m, to, func(address string) (*client, error) { return m.connect(m.alive, address, forCalls, to) })
	})
	return p.lanes[l], nil
}
