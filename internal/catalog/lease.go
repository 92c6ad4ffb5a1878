package catalog

import (
	"context"
	"errors"

	"github.com/nearside/nearside/internal/lease"
)

type (
	revocation  = lease.Revocation[key]
	revocations = lease.Revocations[key]
)

// keepTenure renews the lease, and begins a new tenure whenever one ends.
func (n *cluster) keepTenure() {
	for {
		n.renew(n.Tenure())
		if n.await(n.stopped, func() bool { return !n.retiring.Load() }) != nil || n.stopped.Err() != nil {
			return
		}
		n.logger.Warn("this node was marked down; it gives up its tokens and rejoins")
		n.runFenceHooks()
		if err := n.beginTenure(true); err != nil {
			n.stop(err)
			return
		}
	}
}

// beginTenure waits for a quorum for as long as it takes.
func (n *cluster) beginTenure(again bool) error {
	for {
		err := n.tryBeginTenure(again)
		if !curable(err) {
			return err
		}
		n.waitingFor(err)
		if err := pause(n.stopped, surveyPause); err != nil {
			return err
		}
	}
}

func (n *cluster) tryBeginTenure(again bool) error {
	ctx, cancel := context.WithTimeoutCause(n.stopped, n.tuning.patience/2, ErrNoQuorum)
	defer cancel()
	if err := n.catchUp(ctx); err != nil {
		return err
	}
	last := n.LastView().Member(n.self)
	if last == nil {
		return errRemoved
	}
	next := n.record
	next.Incarnation, next.Leaving = last.Incarnation+1, again && last.Leaving
	reply, err := askLeader(ctx, n, beginMethod, next)
	if err != nil {
		return err
	}
	if err := n.awaitApplied(ctx, reply.Index); err != nil {
		return err
	}
	t := n.newTenure(next.TenureID)
	n.tenure.Store(t)
	if n.retiring.Load() || !n.LastView().Live(t.TenureID) {
		t.end()
	}
	n.waitingFor(nil)
	return nil
}

// renew returns when the tenure is over. It asks for no new lease until it can
// use the last, so a node that cannot keep up with the log is marked down.
func (n *cluster) renew(t *Tenure) {
	for !t.over() {
		asked := uptime()
		grant, err := n.askForLease(t)
		if err != nil {
			_ = pause(t.Context, retryPause)
			continue
		}
		n.changeRevocations(func(rs revocations) revocations { return rs.Granted(grant) })
		t.expiry.Store(int64(asked + n.tuning.lease))
		n.progress.raise()
		_ = pause(t.Context, asked+n.tuning.lease/10-uptime())
	}
}

func (n *cluster) askForLease(t *Tenure) (lease.Grant, error) {
	ctx, cancel := context.WithTimeout(t.Context, n.tuning.lease)
	defer cancel()
	reply, err := callLeader(ctx, n, leaseMethod, t.TenureID)
	switch {
	case err != nil:
		return lease.Grant{}, err
	case reply.Over:
		t.end()
		return lease.Grant{}, ErrFenced
	}
	return reply.Grant, n.awaitApplied(t.Context, Index(reply.Grant.Index))
}

func (n *cluster) changeRevocations(change func(revocations) revocations) {
	n.revoking.Lock()
	defer n.revoking.Unlock()
	next := change(*n.revoked.Load()).Applied(uint64(n.Index()))
	n.revoked.Store(&next)
}

func (n *cluster) revoke(r revocation) {
	n.changeRevocations(func(rs revocations) revocations { return rs.With(r) })
}

// catchUp applies all that was committed before the call, at the cost of a
// message.
func (n *cluster) catchUp(ctx context.Context) error {
	reply, err := askLeader(ctx, n, indexMethod, nothing{})
	if err != nil {
		return err
	}
	return n.awaitApplied(ctx, reply.Index)
}

// admitRead returns once this node has every change that any node could have
// seen before the call, except those that the revocations stand for.
func (n *cluster) admitRead() (revocations, error) {
	if n.stopped.Err() != nil {
		return nil, context.Cause(n.stopped)
	}
	if n.record.Roles != Witness {
		if err := n.Tenure().Confirm(n.stopped); !errors.Is(err, ErrFenced) {
			return *n.revoked.Load(), err
		}
	}
	ctx, cancel := n.patiently(n.stopped)
	defer cancel()
	return nil, n.catchUp(ctx)
}

func (n *cluster) awaitEnd(ended revocations) error {
	ctx, cancel := n.patiently(n.stopped)
	defer cancel()
	for _, r := range ended {
		if err := n.await(ctx, func() bool { return uint64(n.Index()) > r.Base || n.revoked.Load().Ended(r) }); err != nil {
			return err
		}
	}
	return nil
}

// reading notes which revocations a read has run into. It is nil if there are none.
type reading struct {
	clear, hit revocations
}

func (r *reading) touch(k key) {
	for i := 0; r != nil && i < len(r.clear); i++ {
		if r.clear[i].Covers(k) {
			r.hit = append(r.hit, r.clear[i])
			r.clear = append(r.clear[:i:i], r.clear[i+1:]...) // a copy: the list is shared
			i--
		}
	}
}

// read runs look on a consistent state, and again if it touched a revoked key.
// Later revocations do not count, since no one saw their entries before the
// read began. So a key that is written all the time can still be read.
func (c *Catalog) read(look func(*reading) error) error {
	var r *reading
	if c.cluster != nil {
		pending, err := c.cluster.admitRead()
		if err != nil {
			return err
		}
		if len(pending) > 0 {
			r = &reading{clear: pending}
		}
	}
	for {
		if err := c.readLocal(func() error { return look(r) }); err != nil || r == nil || len(r.hit) == 0 {
			return err
		}
		if err := c.cluster.awaitEnd(r.hit); err != nil {
			return err
		}
		r.hit = nil
	}
}

// readLocal runs look on a consistent state, which may be old.
func (c *Catalog) readLocal(look func() error) error {
	c.view.RLock()
	defer c.view.RUnlock()
	if c.unreadable != nil {
		return c.unreadable
	}
	return look()
}

// Settle returns once observers have heard of every change that any node could
// have seen or acknowledged before the call. An observer must not call it.
func (c *Catalog) Settle() error {
	if c.cluster != nil {
		pending, err := c.cluster.admitRead()
		if err == nil && len(pending) > 0 {
			err = c.cluster.awaitEnd(pending)
		}
		if err != nil {
			return err
		}
	}
	return c.awaitAnnounced(c.Index())
}
