package catalog

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"

	"github.com/nearside/nearside/internal/fsys"
	"github.com/nearside/nearside/internal/mesh"
)

// greeting is what a node tells anyone who has the secret.
type greeting struct {
	Node    fsys.NodeID
	Name    string
	Cluster mesh.ClusterID // zero if it is blank

	// Of a blank node.
	Founder, Witness bool
	Ballot           uint64

	// Of a member.
	Tenure  TenureID // zero unless it lasts
	Members []Member
	Since   Index // at which those were the members
}

func (g greeting) blank() bool { return g.Cluster == mesh.ClusterID{} }

func (n *cluster) greet(context.Context, nothing) (greeting, error) {
	known := n.members.Load()
	g := greeting{Node: n.self, Name: n.record.Name, Witness: n.record.Roles == Witness, Members: known.Members, Since: known.since}
	if t := n.Tenure(); t != nil && !t.over() {
		g.Tenure = t.TenureID
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	g.Cluster, g.Founder, g.Ballot = n.file.Cluster, n.founder, n.ballot
	return g, nil
}

// sighting is what was found at an address.
type sighting struct {
	address string
	greeting
	err error
}

// survey greets all the addresses at once. It stops early at a sighting that
// is enough, and then has only errors for those that were slower.
func (n *cluster) survey(addresses []string, enough func(sighting) bool) []sighting {
	ctx, cancel := context.WithTimeout(n.stopped, surveyLimit)
	defer cancel()
	sightings := make([]sighting, len(addresses))
	var visits sync.WaitGroup
	for i, address := range addresses {
		visits.Go(func() {
			s := &sightings[i]
			s.address = address
			if s.greeting, s.err = greetMethod.Visit(ctx, n.mesh, address, nothing{}); s.err == nil && s.Node != n.self && enough(*s) {
				cancel()
			}
		})
	}
	visits.Wait()
	return sightings
}

// shutOut returns the error with which half the peers, or more, refuse this
// node. Fewer may be wrong themselves.
func shutOut(sightings []sighting) error {
	for _, cause := range []error{mesh.ErrWrongSecret, mesh.ErrOtherVersion} {
		refusals := slices.DeleteFunc(slices.Clone(sightings), func(s sighting) bool { return !errors.Is(s.err, cause) })
		if len(refusals) > 0 && 2*len(refusals) >= len(sightings) {
			return fmt.Errorf("the peer at %s refuses this node: %w", refusals[0].address, cause)
		}
	}
	return nil
}

// checkPeers finds out whether this member is still one. It also tells the
// others where it is, and learns where they are.
func (n *cluster) checkPeers(starting bool) error {
	n.mu.Lock()
	ours, admitted := n.file.Cluster, n.file.Admitted
	n.mu.Unlock()
	addresses := withAddresses(slices.Clone(n.peers), n.LastView().Members)
	sightings := n.survey(addresses, func(s sighting) bool { return starting && s.Cluster == ours && s.Tenure != TenureID{} })
	var stranger *sighting
	var further []string
	friends := false
	for i, s := range sightings {
		switch {
		case s.err != nil || s.Node == n.self || s.blank() || supersedes(ours, s.Cluster):
		case supersedes(s.Cluster, ours):
			return fmt.Errorf("the cluster was recovered without this node, by %q at %s; to join it, delete this node's data directory", s.Name, s.address)
		case s.Cluster != ours:
			stranger = &sightings[i]
		case s.Since >= admitted && (View{Members: s.Members}).Member(n.self) == nil:
			return errRemoved
		default:
			friends, further = true, withAddresses(further, s.Members)
			if t := n.Tenure(); t != nil && (View{Members: s.Members}).outlives(t.TenureID) {
				t.end()
			}
		}
	}
	switch {
	case friends:
		n.survey(slices.DeleteFunc(further, func(a string) bool { return slices.Contains(addresses, a) }), func(sighting) bool { return false })
	case starting && stranger != nil:
		return fmt.Errorf("this data directory belongs to another cluster than that of %q at %s; correct the peers, or delete the directory to join them", stranger.Name, stranger.address)
	case starting && len(n.LastView().Members) > 1:
		return shutOut(sightings)
	}
	return nil
}

func withAddresses(addresses []string, members []Member) []string {
	for _, m := range members {
		if m.Address != "" && !slices.Contains(addresses, m.Address) {
			addresses = append(addresses, m.Address)
		}
	}
	return addresses
}

// watchPeers looks around whenever this node has no lease: no leader calls a
// node that was removed, or has moved. It also looks now and then while a member
// is down, which may have been recovered without the others.
func (n *cluster) watchPeers() {
	const seldom = 8
	adrift := false
	for round := 1; pause(n.stopped, n.tuning.election) == nil; round++ {
		t := n.Tenure()
		leased := t != nil && t.Valid() == nil
		switch {
		case n.retiring.Load():
			continue
		case leased && adrift:
			n.logger.Info("this node is in touch with its cluster again")
			adrift = false
		case !leased && !adrift && t != nil && t.expiry.Load() > 0:
			n.logger.Warn("this node has lost touch with a majority of its cluster, and serves nothing until that mends")
			adrift = true
		}
		if leased && (round%seldom != 0 || !slices.ContainsFunc(n.LastView().Members, func(m Member) bool { return !m.Up })) {
			continue
		}
		if err := n.checkPeers(false); err != nil && !n.retiring.Load() {
			n.stop(err)
		}
	}
}
