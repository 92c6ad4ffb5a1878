package catalog

import (
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/hashicorp/raft"

	"github.com/nearside/nearside/internal/fsys"
	"github.com/nearside/nearside/internal/lease"
)

// reign is this node's work as the leader of one term.
type reign struct {
	*cluster
	term  uint64
	alive context.Context
	token writeToken

	// proposing is held from the check of an entry's base until it is applied.
	proposing chan struct{}
	// regrouping is held while Raft's group changes. It is taken before proposing.
	regrouping sync.Mutex

	leases sync.Mutex // guards ledger
	ledger *lease.Ledger[TenureID]
}

// lead returns when ctx ends.
func (n *cluster) lead(ctx context.Context, term uint64) {
	elected := uptime()
	for within(ctx, n.log.raft.Barrier(0)) != nil {
		if pause(ctx, retryPause) != nil {
			return
		}
	}
	// Only one reign can get past here in a term, since a leader that steps
	// down needs a new term to lead again.
	if n.log.raft.CurrentTerm() != term || ctx.Err() != nil {
		return
	}
	r := &reign{cluster: n, term: term, alive: ctx, token: writeToken{taken: make(chan struct{}, 1)}, proposing: make(chan struct{}, 1)}
	r.ledger = lease.NewLedger[TenureID](term, uint64(n.Index()), n.tuning.lease, uptime())
	r.ledger.SetHolders(r.liveTenures(), elected)
	n.logger.Info("this node leads the cluster", "term", term)
	for {
		old := n.reign.Load()
		if old != nil && old.term >= term {
			return
		}
		if n.reign.CompareAndSwap(old, r) {
			break
		}
	}
	defer n.reign.CompareAndSwap(r, nil)
	n.tasks.spawn(r.keepGroup)
	r.watchLeases()
}

func (r *reign) liveTenures() (live []TenureID) {
	for _, m := range r.LastView().Members {
		if m.Up {
			live = append(live, m.TenureID)
		}
	}
	return live
}

// verify returns nil if no later leader was elected before the call. Raft's own
// VerifyLeader will not do: it counts non-voters, and answers to heartbeats that
// were sent before the call, perhaps before a long pause.
func (r *reign) verify(ctx context.Context) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	voters := r.log.voters()
	answers := make(chan bool, len(voters))
	for _, voter := range voters {
		r.tasks.spawn(func() {
			reply, err := call(ctx, r.cluster, termMethod, voter, nothing{})
			answers <- err == nil && reply.Term <= r.term
		})
	}
	loyal := 0
	for range voters {
		select {
		case yes := <-answers:
			if yes {
				loyal++
			}
		case <-ctx.Done():
			return errNotLeader
		}
		if loyal > len(voters)/2 && r.log.raft.CurrentTerm() == r.term {
			return nil
		}
	}
	return errNotLeader
}

func (r *reign) grantLease(ctx context.Context, tenure TenureID) (leaseReply, error) {
	if r.LastView().outlives(tenure) {
		return leaseReply{Over: true}, nil
	}
	r.leases.Lock()
	grant, granted := r.ledger.Grant(tenure, uptime())
	r.leases.Unlock()
	if !granted {
		return leaseReply{}, errNotYet
	}
	return leaseReply{Grant: grant}, r.verify(ctx)
}

// latest waits for the entry that is on its way, if any: another node may
// apply that before this one does.
func (r *reign) latest(ctx context.Context) (index Index, err error) {
	err = r.exclusively(ctx, func() error {
		index = r.Index()
		return nil
	})
	return index, err
}

func (r *reign) readIndex(ctx context.Context, _ nothing) (position, error) {
	index, err := r.latest(ctx)
	if err != nil {
		return position{}, err
	}
	return position{index}, r.verify(ctx)
}

func (r *reign) exclusively(ctx context.Context, work func() error) error {
	select {
	case r.proposing <- struct{}{}:
		defer func() { <-r.proposing }()
	case <-ctx.Done():
		return context.Cause(ctx)
	}
	if r.alive.Err() != nil {
		return errNotLeader
	}
	return work()
}

func (r *reign) giveTurn(ctx context.Context, request turnRequest) (position, error) {
	if err := r.token.take(ctx, request.Group); err != nil {
		return position{}, err
	}
	index, err := r.latest(ctx)
	if err != nil || ctx.Err() != nil {
		r.token.release(request.Group)
		return position{}, errNotLeader
	}
	// A writer that was too slow gets longer, so that it cannot starve.
	r.token.lapseAfter(request.Group, r.tuning.turn<<min(max(request.Try, 0), 3))
	return position{index}, nil
}

func (r *reign) commit(ctx context.Context, request commitRequest) (reply commitReply, err error) {
	entry, err := decodeEntry(request.Entry)
	if err != nil {
		return reply, err
	}
	err = r.exclusively(ctx, func() (err error) {
		r.token.release(request.Group) // the next in line waits for r.proposing
		if entry.base > r.Index() {
			return errNotLeader
		}
		if reply.Accepted = entry.base == r.Index(); reply.Accepted && len(entry.writes) > 0 {
			reply.Index, err = r.propose(entry)
		}
		return err
	})
	if err == nil && reply.Accepted && len(entry.writes) == 0 {
		err = r.verify(ctx)
	}
	return reply, err
}

// propose commits an entry, and needs r.proposing. After an error the entry may
// still be committed, but not in this reign.
func (r *reign) propose(entry *logEntry) (Index, error) {
	r.leases.Lock()
	round, holders := r.ledger.Begin(uptime())
	r.leases.Unlock()
	if err := r.revokeAll(revocation{Round: round, Base: uint64(entry.base), Keys: entry.revoked()}, holders); err != nil {
		return 0, errNotLeader
	}
	entry.term = r.term
	data := encode(entry)
	future := r.log.raft.Apply(data, 0)
	err := outcomeOf(future, within(r.alive, future))
	if err != nil && !errors.Is(err, raft.ErrLeadershipTransferInProgress) || r.log.raft.CurrentTerm() != r.term {
		// Raft has stepped down, or the catalog has stopped. No one can say yet
		// what became of the entry, so the round stays open.
		<-r.alive.Done()
		return 0, errNotLeader
	}
	live := r.liveTenures()
	r.leases.Lock()
	r.ledger.Finish(uint64(r.Index()))
	r.ledger.SetHolders(live, uptime())
	r.leases.Unlock()
	if err != nil {
		return 0, errNotLeader
	}
	r.push(pushRequest{Index(future.Index()), data}, live)
	return Index(future.Index()), nil
}

// revokeAll returns nil once each reader has acknowledged, or lost its lease.
func (r *reign) revokeAll(revoked revocation, holders map[TenureID]time.Duration) error {
	view, waiting := r.LastView(), 0
	done := make(chan struct{}, 2*len(holders))
	for holder, expiry := range holders {
		if m := view.Member(holder.Node); m != nil && m.Roles == Witness {
			continue
		}
		if holder.Node == r.self {
			r.revoke(revoked)
			continue
		}
		waiting++
		ctx, cancel := context.WithTimeout(r.alive, expiry-uptime())
		defer cancel()
		// The call itself may be stuck in a full socket for longer.
		context.AfterFunc(ctx, func() { done <- struct{}{} })
		r.tasks.spawn(func() {
			defer cancel()
			r.revokeOn(ctx, holder.Node, revoked)
		})
	}
	for range waiting {
		<-done
	}
	return r.alive.Err()
}

func (r *reign) revokeOn(ctx context.Context, node fsys.NodeID, revoked revocation) {
	for {
		if _, err := call(ctx, r.cluster, revokeMethod, node, revoked); err == nil || pause(ctx, retryPause) != nil {
			return
		}
	}
}

// push sends a committed entry out of band. Raft tells followers of a commit
// only with the next entry, or after a pause, and their readers are waiting.
func (r *reign) push(committed pushRequest, to []TenureID) {
	for _, tenure := range to {
		if tenure.Node != r.self {
			r.tasks.spawn(func() {
				ctx, cancel := context.WithTimeout(r.stopped, r.tuning.election)
				defer cancel()
				_, _ = call(ctx, r.cluster, pushMethod, tenure.Node, committed)
			})
		}
	}
}

// watchLeases marks members down, until the reign ends.
func (r *reign) watchLeases() {
	marking := make(chan struct{}, 1)
	for pause(r.alive, r.tuning.lease/30) == nil {
		r.leases.Lock()
		lapsed := r.ledger.Lapsed(uptime())
		r.leases.Unlock()
		if len(lapsed) == 0 || len(marking) > 0 {
			continue
		}
		marking <- struct{}{}
		r.tasks.spawn(func() {
			defer func() { <-marking }()
			_, _ = r.markDown(r.alive, lapsed...)
		})
	}
}

func (r *reign) markDown(ctx context.Context, tenures ...TenureID) (position, error) {
	return r.amend(ctx, func(members *membership) error {
		for i := range *members {
			if m := &(*members)[i]; slices.Contains(tenures, m.TenureID) {
				m.Up = false
			}
		}
		return nil
	})
}

// amend changes the members. Unlike Do, it cannot take effect in a later reign,
// which may have granted other leases.
func (r *reign) amend(ctx context.Context, change func(*membership) error) (at position, err error) {
	proposed := false
	err = r.exclusively(ctx, func() (err error) {
		was := r.members.Load().records
		now := slices.Clone(was)
		if err := change(&now); err != nil {
			return err
		}
		at.Index = r.Index()
		if value := encode(&now); !slices.Equal(value, encode(&was)) {
			proposed = true
			at.Index, err = r.propose(newEntry(at.Index, map[key][]byte{membersKey: value}))
		}
		return err
	})
	if !proposed && r.verify(ctx) != nil {
		return at, errNotLeader // its answer may rest on an old state
	}
	return at, err
}
