package catalog

import (
	"context"

	"github.com/nearside/nearside/internal/buffers"
	"github.com/nearside/nearside/internal/fsys"
	"github.com/nearside/nearside/internal/lease"
	"github.com/nearside/nearside/internal/mesh"
)

// Calls to the leader. Each may be repeated.
var (
	turnMethod    = mesh.Method[turnRequest, position]{Name: "catalog.turn", Urgent: true}
	commitMethod  = mesh.Method[commitRequest, commitReply]{Name: "catalog.commit", Urgent: true}
	leaseMethod   = mesh.Method[TenureID, leaseReply]{Name: "catalog.lease", Urgent: true}
	indexMethod   = mesh.Method[nothing, position]{Name: "catalog.index", Urgent: true}
	admitMethod   = mesh.Method[memberRecord, position]{Name: "catalog.admit"}
	beginMethod   = mesh.Method[memberRecord, position]{Name: "catalog.begin"}
	resignMethod  = mesh.Method[TenureID, position]{Name: "catalog.resign"}
	dismissMethod = mesh.Method[TenureID, position]{Name: "catalog.dismiss"}
)

// Calls from the leader.
var (
	revokeMethod = mesh.Method[revocation, nothing]{Name: "catalog.revoke", Urgent: true}
	pushMethod   = mesh.Method[pushRequest, nothing]{Name: "catalog.push", Urgent: true}
	termMethod   = mesh.Method[nothing, termReply]{Name: "catalog.term", Urgent: true}
)

// Calls from a node that is looking for its cluster.
var (
	greetMethod  = mesh.Method[nothing, greeting]{Name: "catalog.greet", Guests: true}
	pledgeMethod = mesh.Method[pledge, nothing]{Name: "catalog.pledge", Guests: true}
	joinMethod   = mesh.Method[memberRecord, joinReply]{Name: "catalog.join", Guests: true}
)

type (
	nothing  struct{}
	position struct{ Index Index }

	turnRequest struct {
		Group groupID
		Try   int
	}
	// An entry without writes only asks whether its base is the latest state.
	commitRequest struct {
		Group groupID
		Entry []byte
	}
	commitReply struct {
		// Accepted is false if some entry, perhaps this one, already follows the base.
		Accepted bool
		Index    Index
	}
	leaseReply struct {
		Grant lease.Grant
		Over  bool // the tenure is
	}
	pushRequest struct {
		Index Index
		Entry []byte
	}
	termReply struct{ Term uint64 }
	joinReply struct {
		Cluster  mesh.ClusterID
		Admitted Index
	}
)

func handle[Q, R any](n *cluster, method mesh.Method[Q, R], h func(context.Context, Q) (R, error)) {
	method.Handle(n.mesh, func(ctx context.Context, _ fsys.NodeID, request Q, _ []byte) (R, *buffers.Buffer, error) {
		reply, err := h(ctx, request)
		return reply, nil, err
	})
}

// handleAsLeader gives h a context that also ends with the reign.
func handleAsLeader[Q, R any](n *cluster, method mesh.Method[Q, R], h func(*reign, context.Context, Q) (R, error)) {
	handle(n, method, func(ctx context.Context, request Q) (reply R, err error) {
		r := n.reign.Load()
		if r == nil {
			return reply, errNotLeader
		}
		ctx, cancel := either(ctx, r.alive)
		defer cancel()
		if reply, err = h(r, ctx, request); err != nil && r.alive.Err() != nil {
			err = errNotLeader
		}
		return reply, err
	})
}

func (n *cluster) handleCalls() {
	handleAsLeader(n, turnMethod, (*reign).giveTurn)
	handleAsLeader(n, commitMethod, (*reign).commit)
	handleAsLeader(n, leaseMethod, (*reign).grantLease)
	handleAsLeader(n, indexMethod, (*reign).readIndex)
	handleAsLeader(n, admitMethod, (*reign).admit)
	handleAsLeader(n, beginMethod, (*reign).begin)
	handleAsLeader(n, resignMethod, (*reign).resign)
	handleAsLeader(n, dismissMethod, (*reign).dismiss)

	handle(n, revokeMethod, func(_ context.Context, r revocation) (nothing, error) {
		n.revoke(r)
		return nothing{}, nil
	})
	handle(n, pushMethod, n.takePush)
	handle(n, termMethod, func(context.Context, nothing) (termReply, error) { return termReply{n.log.raft.CurrentTerm()}, nil })
	handle(n, joinMethod, n.sponsor)
}

// takePush applies an entry sooner than Raft would. Pushes may overtake each other.
func (n *cluster) takePush(ctx context.Context, push pushRequest) (nothing, error) {
	entry, err := decodeEntry(push.Entry)
	if err == nil {
		err = n.awaitApplied(ctx, entry.base)
	}
	if err == nil {
		err = n.applyCommitted(entry, push.Index)
	}
	return nothing{}, err
}

func call[Q, R any](ctx context.Context, n *cluster, method mesh.Method[Q, R], to fsys.NodeID, request Q) (R, error) {
	reply, _, err := method.Call(ctx, n.mesh, to, request, nil, nil)
	return reply, err
}

// callLeader calls once, and gives up if the leader changes.
func callLeader[Q, R any](ctx context.Context, n *cluster, method mesh.Method[Q, R], request Q) (reply R, err error) {
	leader := n.leader.Load()
	if leader.node == 0 {
		return reply, errNotLeader
	}
	ctx, cancel := either(ctx, leader.believed)
	defer cancel()
	return call(ctx, n, method, leader.node, request)
}

// askLeader calls until a leader answers, or else returns the cause of ctx.
func askLeader[Q, R any](ctx context.Context, n *cluster, method mesh.Method[Q, R], request Q) (R, error) {
	for {
		reply, err := callLeader(ctx, n, method, request)
		if !passing(err) {
			return reply, err
		}
		if err := pause(ctx, retryPause); err != nil {
			return reply, err
		}
	}
}
