package catalog

import (
	"context"
	"fmt"
	"slices"

	"github.com/hashicorp/raft"

	"github.com/nearside/nearside/internal/fsys"
)

// objection is a refusal that stands only if a member is really running: one
// that crashed is still marked up for a while.
type objection struct {
	member Member
	reason error
}

func (o *objection) Error() string { return o.reason.Error() }

// weigh turns an objection into a refusal, or into errNotYet.
func (r *reign) weigh(ctx context.Context, err error) error {
	o, ok := err.(*objection) //nolint:errorlint // it is never wrapped
	if !ok {
		return err
	}
	ctx, cancel := context.WithTimeout(ctx, surveyLimit)
	defer cancel()
	if answer, err := call(ctx, r.cluster, greetMethod, o.member.Node, nothing{}); err == nil && answer.Tenure == o.member.TenureID {
		return o.reason
	}
	return fmt.Errorf("%w: %q does not answer, but is still marked up, and %w", errNotYet, o.member.Name, o.reason)
}

func (ms *membership) objectTo(node *memberRecord) error {
	for i := range *ms {
		if m := &(*ms)[i]; m.Up && m.Node != node.Node {
			if err := node.disagreement(m); err != nil {
				return &objection{m.Member, err}
			}
		}
	}
	return nil
}

// replacedBy lists the members whose name or address a blank node has.
func (ms *membership) replacedBy(node *memberRecord) (replaced []TenureID, err error) {
	for _, m := range *ms {
		switch {
		case m.Node == node.Node || m.Name != node.Name && m.Address != node.Address:
		case !m.Up:
			replaced = append(replaced, m.TenureID)
		case m.Name == node.Name:
			return nil, &objection{m.Member, fmt.Errorf("the live member at %s is already named %q", m.Address, m.Name)}
		default:
			return nil, &objection{m.Member, fmt.Errorf("the live member %q already has the address %s", m.Name, m.Address)}
		}
	}
	if err := ms.objectTo(node); err != nil {
		return nil, err
	}
	if ms.find(node.Node) == nil && len(*ms)-len(replaced) >= maxMembers {
		return nil, fmt.Errorf("the cluster has %d members, which is the limit", maxMembers)
	}
	return replaced, nil
}

// admit makes a blank node a member, which is down until it has caught up.
func (r *reign) admit(ctx context.Context, node memberRecord) (position, error) {
	var replaced []TenureID
	at, err := r.amend(ctx, func(members *membership) (err error) {
		if replaced, err = members.replacedBy(&node); err == nil && len(replaced) == 0 && members.find(node.Node) == nil {
			*members = append(*members, node)
		}
		return err
	})
	if err != nil || len(replaced) == 0 {
		return at, r.weigh(ctx, err)
	}
	old := r.LastView().Member(replaced[0].Node)
	if old != nil && r.answers(ctx, old.Node) {
		return at, fmt.Errorf("the member %q at %s has this node's name or address, and is starting", old.Name, old.Address)
	}
	if _, err := r.dismiss(ctx, replaced[0]); err != nil {
		return at, err
	}
	return r.admit(ctx, node)
}

func (r *reign) answers(ctx context.Context, node fsys.NodeID) bool {
	ctx, cancel := context.WithTimeout(ctx, surveyLimit)
	defer cancel()
	_, err := call(ctx, r.cluster, greetMethod, node, nothing{})
	return err == nil
}

// begin starts a member's next tenure. The member vouches that the last is over.
func (r *reign) begin(ctx context.Context, next memberRecord) (position, error) {
	next.Up = true
	at, err := r.amend(ctx, func(members *membership) error {
		last := members.find(next.Node)
		switch {
		case last == nil:
			return errRemoved
		case last.Incarnation == next.Incarnation && last.Up && last.Member == next.Member && slices.Equal(last.Agreed, next.Agreed):
			return nil // a repeat
		case last.Incarnation+1 != next.Incarnation:
			return fmt.Errorf("%w: this node has not caught up", errNotYet)
		case next.Roles == Witness && last.Roles != Witness && last.Incarnation > 0:
			return fmt.Errorf("%q may hold data that is not at home yet, so it cannot become a witness; have it leave the cluster, then start it with an empty data directory", last.Name)
		case slices.ContainsFunc(*members, func(m memberRecord) bool { return m.Name == next.Name && m.Node != next.Node }):
			return fmt.Errorf("another member is already named %q", next.Name)
		}
		*last = next
		return members.objectTo(&next)
	})
	return at, r.weigh(ctx, err)
}

// resign marks a member down that has already given up its lease.
func (r *reign) resign(ctx context.Context, tenure TenureID) (position, error) {
	return r.markDown(ctx, tenure)
}

// dismiss takes a member that is down out of the cluster. It loses its vote
// first, so that the quorum never counts on a node that believes it is out.
func (r *reign) dismiss(ctx context.Context, member TenureID) (position, error) {
	r.regrouping.Lock()
	defer r.regrouping.Unlock()
	isDown := func(members *membership) error {
		if m := members.find(member.Node); m != nil && m.Up {
			return fmt.Errorf("%q is up; only a member that is down can be removed", m.Name)
		}
		return nil
	}
	if at, err := r.amend(ctx, isDown); err != nil {
		return at, err
	}
	if voters := r.log.voters(); slices.Contains(voters, member.Node) {
		if len(voters) == 1 {
			return position{}, fmt.Errorf("%w: no other member can vote", errNotYet)
		}
		if within(r.alive, r.log.raft.DemoteVoter(serverID(member.Node), 0, 0)) != nil {
			return position{}, errNotLeader
		}
	}
	return r.amend(ctx, func(members *membership) error {
		if err := isDown(members); err != nil {
			return err
		}
		*members = slices.DeleteFunc(*members, func(m memberRecord) bool { return m.Node == member.Node })
		return nil
	})
}

// keepGroup keeps Raft's group in step with the members, until the reign ends.
func (r *reign) keepGroup() {
	for r.alive.Err() == nil {
		changed := r.LastView().Changed
		if err := r.regroup(); err != nil {
			_ = pause(r.alive, surveyPause)
			continue
		}
		select {
		case <-changed:
		case <-r.alive.Done():
		}
	}
}

// regroup gives a member its vote once it has begun a tenure, and so caught up.
func (r *reign) regroup() error {
	r.regrouping.Lock()
	defer r.regrouping.Unlock()
	view, servers := r.LastView(), r.log.servers()
	for _, server := range servers {
		if view.Member(nodeOf(server.ID)) == nil {
			if err := within(r.alive, r.log.raft.RemoveServer(server.ID, 0, 0)); err != nil {
				return err
			}
		}
	}
	for _, m := range view.Members {
		var err error
		switch i := slices.IndexFunc(servers, func(s raft.Server) bool { return s.ID == serverID(m.Node) }); {
		case i < 0:
			err = within(r.alive, r.log.raft.AddNonvoter(serverID(m.Node), serverAddress(m.Node), 0, 0))
		case m.Up && servers[i].Suffrage != raft.Voter:
			err = within(r.alive, r.log.raft.AddVoter(serverID(m.Node), serverAddress(m.Node), 0, 0))
		}
		if err != nil {
			return err
		}
	}
	return nil
}
