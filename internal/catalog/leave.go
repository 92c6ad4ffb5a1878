package catalog

import (
	"context"
	"errors"
	"fmt"
	"slices"
)

// retire ends this node's tenure, keeps another from beginning, and has the
// others told.
func (n *cluster) retire(ctx context.Context) error {
	n.retiring.Store(true)
	t := n.Tenure()
	t.end()
	_, err := askLeader(ctx, n, resignMethod, t.TenureID)
	return err
}

// handOver passes the leadership on, if this node has it and another can take it.
func (n *cluster) handOver(ctx context.Context) {
	voters := n.log.voters()
	for _, m := range n.LastView().Members {
		if n.leader.Load().node != n.self || ctx.Err() != nil {
			return
		}
		if m.Up && m.Node != n.self && slices.Contains(voters, m.Node) &&
			within(ctx, n.log.raft.LeadershipTransferToServer(serverID(m.Node), serverAddress(m.Node))) == nil {
			// The successor may need this node's vote.
			_ = n.await(ctx, func() bool { leader := n.leader.Load().node; return leader != 0 && leader != n.self })
		}
	}
}

// sayGoodbye spares the others the wait for a lease and an election.
func (n *cluster) sayGoodbye() {
	ctx, cancel := context.WithTimeout(n.stopped, n.tuning.goodbye)
	defer cancel()
	if n.leader.Load().node == 0 {
		cancel()
	}
	_ = n.retire(ctx)
	ctx, cancel = context.WithTimeout(n.stopped, n.tuning.goodbye)
	defer cancel()
	n.handOver(ctx)
}

// Leave takes this node out of the cluster. After it, only Close works, and
// Open refuses the directory. The last node stays as it is, a lone member.
//
// If Leave fails, the node goes on in a new tenure, unless the others had
// already let it go.
func (c *Catalog) Leave(ctx context.Context) error {
	view, err := c.View()
	if err != nil || len(view.Members) == 1 {
		return err
	}
	n := c.cluster
	if err := n.checkSuccession(view); err != nil {
		return err
	}
	ctx, cancel := either(ctx, c.stopped)
	defer cancel()
	if err := n.withdraw(ctx); err != nil {
		n.retiring.Store(false)
		n.progress.raise()
		return fmt.Errorf("leave the cluster: %w", err)
	}
	c.stop(errLeft)
	n.mu.Lock()
	defer n.mu.Unlock()
	n.file.Left = true
	return n.file.save()
}

// checkSuccession refuses a leave after which the others would have no quorum.
func (n *cluster) checkSuccession(view View) error {
	var up int
	var down []string
	for _, voter := range n.log.voters() {
		switch m := view.Member(voter); {
		case m == nil || voter == n.self:
		case m.Up:
			up++
		default:
			down = append(down, m.Name)
		}
	}
	switch {
	case up > len(down):
		return nil
	case len(down) == 0:
		return errors.New("no other member has finished joining; wait for that, or remove it")
	}
	return fmt.Errorf("without this node the cluster would have no quorum; first start or remove %q", down)
}

func (n *cluster) withdraw(ctx context.Context) error {
	if err := n.retire(ctx); err != nil {
		return err
	}
	n.handOver(ctx)
	for {
		_, err := callLeader(ctx, n, dismissMethod, n.Tenure().TenureID)
		if !passing(err) {
			return err
		}
		// Once it is out, this node hears from no leader.
		if n.LastView().Member(n.self) == nil || n.leader.Load().node == 0 && errors.Is(n.checkPeers(false), errRemoved) {
			return nil
		}
		if err := pause(ctx, retryPause); err != nil {
			return err
		}
	}
}

// Remove takes a member that is down out of the cluster.
func (c *Catalog) Remove(ctx context.Context, name string) error {
	view, err := c.View()
	if err != nil {
		return err
	}
	i := slices.IndexFunc(view.Members, func(m Member) bool { return m.Name == name })
	switch {
	case i < 0:
		return fmt.Errorf("the cluster has no member named %q", name)
	case view.Members[i].Node == c.self:
		return fmt.Errorf("%q is this node; it can leave, but not remove itself", name)
	}
	ctx, cancel := either(ctx, c.stopped)
	defer cancel()
	ctx, cancel = c.patiently(ctx)
	defer cancel()
	at, err := askLeader(ctx, c.cluster, dismissMethod, view.Members[i].TenureID)
	if err != nil {
		return err
	}
	return c.awaitApplied(ctx, at.Index)
}
