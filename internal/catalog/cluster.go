package catalog

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/hashicorp/raft"

	"github.com/nearside/nearside/internal/fsys"
	"github.com/nearside/nearside/internal/mesh"
)

// cluster is what a catalog has more when it is not alone.
type cluster struct {
	*Catalog
	mesh   *mesh.Mesh
	peers  []string
	record memberRecord // this node as configured

	leader atomic.Pointer[knownLeader]
	reign  atomic.Pointer[reign] // nil unless this node leads, and is ready to

	revoking sync.Mutex // held to replace revoked
	revoked  atomic.Pointer[revocations]
	// retiring keeps a new tenure from beginning.
	retiring atomic.Bool

	mu      sync.Mutex // guards the rest
	file    *nodeFile
	founder bool   // it is listed in its own peers
	ballot  uint64 // not zero while it asks for pledges
	awaited string // what it last said that it waits for
}

// knownLeader is whom this node takes for the leader, if anyone.
type knownLeader struct {
	node     fsys.NodeID
	term     uint64
	believed context.Context
}

func (c *Catalog) startInCluster(file *nodeFile, self memberRecord, o *ClusterOptions) error {
	self.Roles, self.Agreed = cmp.Or(o.Roles, self.Roles), settingsOf(o.Agreed)
	if self.Roles > Witness {
		return errors.New("a witness can have no other role")
	}
	keys, err := c.tuning.deriveKeys(o.Secret)
	if err != nil {
		return err
	}
	m, err := mesh.Listen(mesh.Options{Listen: o.Listen, Keys: keys, Self: c.self, Logger: c.logger, Faults: c.tuning.faults})
	if err != nil {
		return err
	}
	self.Address = m.Address()
	n := &cluster{Catalog: c, mesh: m, peers: slices.Compact(slices.Sorted(slices.Values(o.Peers))), record: self, file: file}
	n.leader.Store(&knownLeader{})
	n.revoked.Store(&revocations{})
	c.cluster = n
	return n.start()
}

func (n *cluster) start() error {
	blank := n.file.blank()
	handle(n, greetMethod, n.greet)
	handle(n, pledgeMethod, n.takePledge)
	if blank {
		if err := n.findCluster(); err != nil {
			return err
		}
	}
	if err := n.mesh.Enter(n.clusterID()); err != nil {
		return err
	}
	n.followMembers(n.LastView(), n.LastView())
	if !blank {
		if err := n.checkPeers(true); err != nil {
			return err
		}
	}
	transport := newTransport(n)
	if err := n.log.start(n.Catalog, transport, n.tuning.election, n.tuning.election); err != nil {
		return errors.Join(err, transport.Close())
	}
	transport.raft.Store(n.log.raft)
	n.handleCalls()
	n.tasks.spawn(n.followLeader)
	n.tasks.spawn(n.watchPeers)
	n.tasks.spawn(n.commitRequests)
	if err := n.beginTenure(false); err != nil {
		return err
	}
	n.tasks.spawn(n.keepTenure)
	for n.Tenure().Valid() != nil || !slices.Contains(n.log.voters(), n.self) {
		if err := pause(n.stopped, retryPause/5); err != nil {
			return err
		}
	}
	return nil
}

func (n *cluster) clusterID() mesh.ClusterID {
	n.mu.Lock()
	defer n.mu.Unlock()
	return n.file.Cluster
}

// waitingFor logs what keeps this node out of its cluster, when that changes.
func (n *cluster) waitingFor(err error) {
	var cause string
	if err != nil {
		cause = strings.Replace(err.Error(), errNotYet.Error()+": ", "", 1)
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	if cause != n.awaited && cause != "" {
		n.logger.Info("waiting for the cluster", "cause", cause)
	}
	n.awaited = cause
}

// followMembers acts on a change of members. It must not wait.
func (n *cluster) followMembers(was, now View) {
	addresses := map[fsys.NodeID]string{}
	for _, m := range now.Members {
		addresses[m.Node] = m.Address
	}
	n.mesh.SetMembers(addresses)
	t := n.Tenure()
	if t == nil {
		return // the log is being replayed
	}
	if !now.Live(t.TenureID) {
		t.end()
	}
	for _, m := range now.Members {
		switch old := was.Member(m.Node); {
		case m.Up && !was.Live(m.TenureID):
			n.logger.Info("a member is up", "member", m.Name, "address", m.Address)
		case !m.Up && old != nil && old.Up && m.Node != n.self:
			n.logger.Warn("a member is down", "member", m.Name, "address", m.Address)
		}
	}
	for _, m := range was.Members {
		if now.Member(m.Node) == nil {
			n.logger.Info("a member is out of the cluster", "member", m.Name)
		}
	}
}

// followLeader keeps n.leader current, and reigns whenever it is this node.
func (n *cluster) followLeader() {
	changes := make(chan raft.Observation, 1)
	observer := raft.NewObserver(changes, false, func(o *raft.Observation) bool {
		_, ok := o.Data.(raft.LeaderObservation)
		return ok
	})
	n.log.raft.RegisterObserver(observer)
	defer n.log.raft.DeregisterObserver(observer)
	for n.stopped.Err() == nil {
		believed, doubt := context.WithCancelCause(n.stopped)
		leader := n.leaderNow()
		n.leader.Store(&knownLeader{leader.node, leader.term, believed})
		n.progress.raise()
		if leader.node == n.self {
			n.tasks.spawn(func() { n.lead(believed, leader.term) })
		}
		for n.stopped.Err() == nil && n.leaderNow() == leader {
			select {
			case <-changes:
			case <-n.stopped.Done():
			}
		}
		doubt(errNotLeader)
	}
}

func (n *cluster) leaderNow() knownLeader {
	for {
		term := n.log.raft.CurrentTerm()
		if _, id := n.log.raft.LeaderWithID(); n.log.raft.CurrentTerm() == term {
			return knownLeader{node: nodeOf(id), term: term}
		}
	}
}
