package catalog

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strings"
	"time"
)

// A pledge lets one blank node found the cluster, if a majority of the founders
// give it theirs. It is durable, and binds until that node is seen to have given
// up or been wiped. So no partition or crash leads to two clusters.
type pledge struct {
	Ballot  uint64 // zero if there is no pledge
	Address string
}

// findCluster returns once a blank node has founded a cluster or was admitted
// to one.
func (n *cluster) findCluster() error {
	began := time.Now()
	for {
		err := n.tryFindCluster(time.Since(began) >= n.tuning.founding)
		if !curable(err) {
			return err
		}
		n.waitingFor(err)
		if err := pause(n.stopped, surveyPause); err != nil {
			return err
		}
	}
}

func (n *cluster) tryFindCluster(overdue bool) error {
	sightings := n.survey(n.peers, func(s sighting) bool { return s.Tenure != TenureID{} })
	if members := slices.DeleteFunc(slices.Clone(sightings), func(s sighting) bool { return s.err != nil || s.blank() }); len(members) > 0 {
		return n.join(members)
	}
	if err := shutOut(sightings); err != nil {
		return err
	}
	// One node may be listed under two names.
	var present []sighting
	var absent []string
	for _, s := range sightings {
		if s.err != nil {
			absent = append(absent, s.address)
		} else if !slices.ContainsFunc(present, func(p sighting) bool { return p.Node == s.Node }) {
			present = append(present, s)
		}
	}
	founder := len(n.peers) == 0 || slices.ContainsFunc(present, func(s sighting) bool { return s.Node == n.self })
	n.mu.Lock()
	n.founder = founder
	n.mu.Unlock()
	if err := n.reviewPledge(); err != nil {
		return err
	}
	majority := (len(present)+len(absent))/2 + 1
	switch {
	case len(n.peers) == 0:
		return n.campaign(nil, 0)
	case !founder:
		return fmt.Errorf("%w: this node is not one of the peers, and none of them is in a cluster yet", errNotYet)
	case len(absent) > 0 && (!overdue || len(present) < majority):
		return fmt.Errorf("%w: no answer from %s", errNotYet, strings.Join(absent, ", "))
	case slices.ContainsFunc(present, n.outranksThis):
		return fmt.Errorf("%w: another node is to found it", errNotYet)
	}
	return n.campaign(present, majority)
}

// outranksThis keeps all but one node from asking for pledges. Safety does not
// rest on it.
func (n *cluster) outranksThis(s sighting) bool {
	if witness := n.record.Roles == Witness; s.Witness != witness {
		return s.Founder && witness
	}
	return s.Founder && s.Node < n.self
}

// reviewPledge returns nil if this node is not, or no longer, pledged.
func (n *cluster) reviewPledge() error {
	n.mu.Lock()
	given := n.file.Pledge
	n.mu.Unlock()
	if given.Ballot == 0 {
		return nil
	}
	s := n.survey([]string{given.Address}, func(sighting) bool { return true })[0]
	if s.err != nil || !s.blank() || s.Ballot == given.Ballot {
		return fmt.Errorf("%w: the node at %s was chosen to found it", errNotYet, given.Address)
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.file.Pledge != given {
		return fmt.Errorf("%w: another node is to found it", errNotYet)
	}
	n.file.Pledge = pledge{}
	return n.file.save()
}

func (n *cluster) takePledge(_ context.Context, asked pledge) (nothing, error) {
	n.mu.Lock()
	defer n.mu.Unlock()
	if !n.file.blank() || n.ballot != 0 || n.file.Pledge.Ballot != 0 {
		return nothing{}, errNotYet
	}
	n.file.Pledge = asked
	return nothing{}, n.file.save()
}

// campaign founds the cluster, if enough of the founders pledge.
func (n *cluster) campaign(founders []sighting, majority int) error {
	ask := pledge{random64(), n.record.Address}
	n.mu.Lock()
	free := n.file.Pledge.Ballot == 0
	if free {
		n.ballot = ask.Ballot
	}
	n.mu.Unlock()
	if !free {
		return fmt.Errorf("%w: another node is to found it", errNotYet)
	}
	pledges := 1
	for _, s := range founders {
		if s.Node == n.self {
			continue
		}
		ctx, cancel := context.WithTimeout(n.stopped, surveyLimit)
		if _, err := pledgeMethod.Visit(ctx, n.mesh, s.address, ask); err == nil {
			pledges++
		}
		cancel()
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	n.ballot = 0
	if pledges < majority {
		return fmt.Errorf("%w: the founders have not agreed on one of them", errNotYet)
	}
	n.logger.Info("founding a new cluster")
	return n.file.found(n.log, n.record)
}

// join asks one of the members that it has seen for admission.
func (n *cluster) join(members []sighting) error {
	sponsor := slices.MaxFunc(members, func(a, b sighting) int {
		return cmp.Or(cmp.Compare(recoveries(a.Cluster), recoveries(b.Cluster)),
			cmp.Compare(min(a.Tenure.Incarnation, 1), min(b.Tenure.Incarnation, 1)), cmp.Compare(a.Since, b.Since))
	})
	ctx, cancel := context.WithTimeout(n.stopped, n.tuning.patience)
	defer cancel()
	reply, err := joinMethod.Visit(ctx, n.mesh, sponsor.address, n.record)
	if err != nil {
		return fmt.Errorf("join through %s: %w", sponsor.address, err)
	}
	n.logger.Info("joining the cluster", "through", sponsor.address)
	n.mu.Lock()
	defer n.mu.Unlock()
	return n.file.enter(reply.Cluster, reply.Admitted)
}

// sponsor passes a blank node's request on to the leader.
func (n *cluster) sponsor(ctx context.Context, node memberRecord) (joinReply, error) {
	at, err := callLeader(ctx, n, admitMethod, node)
	return joinReply{n.clusterID(), at.Index}, err
}
