package catalog

import (
	"context"
	"sync/atomic"
	"time"
)

// Tenure is one of this node's spells as a live member.
type Tenure struct {
	TenureID
	// Context ends when this node learns that the tenure is over, or at Close.
	Context context.Context

	c      *Catalog
	cancel context.CancelCauseFunc
	expiry atomic.Int64 // of the lease, as an uptime
}

func (c *Catalog) newTenure(id TenureID) *Tenure {
	t := &Tenure{TenureID: id, c: c}
	t.Context, t.cancel = context.WithCancelCause(c.stopped)
	return t
}

// Tenure returns this node's latest tenure, which may be over.
func (c *Catalog) Tenure() *Tenure { return c.tenure.Load() }

func (t *Tenure) end() {
	t.cancel(ErrFenced)
	t.c.progress.raise()
}

func (t *Tenure) over() bool { return t.Context.Err() != nil }

// Valid returns nil only while the lease runs, so that no other node can have
// taken over. It never waits. The error is ErrFenced if the tenure is over, and
// ErrNoQuorum if it may yet go on.
func (t *Tenure) Valid() error {
	switch {
	case t.over():
		return ErrFenced
	case t.c.cluster != nil && uptime() >= time.Duration(t.expiry.Load()):
		return ErrNoQuorum
	}
	return nil
}

// Confirm is Valid, but waits for a late lease for up to about ten seconds.
func (t *Tenure) Confirm(ctx context.Context) error {
	if t.Valid() == nil {
		return nil
	}
	ctx, cancel := t.c.patiently(ctx)
	defer cancel()
	err := t.c.await(ctx, func() bool { return t.over() || t.Valid() == nil })
	if t.over() {
		return ErrFenced
	}
	return err
}

// Do is Catalog.Do, but fails with ErrFenced unless the tenure still lasts in
// that transaction.
func (t *Tenure) Do(change func(*Tx) error) error {
	if t.over() && t.c.stopped.Err() == nil {
		return ErrFenced
	}
	return t.c.Do(func(tx *Tx) error {
		if !tx.View().Live(t.TenureID) {
			return ErrFenced
		}
		return change(tx)
	})
}

// OnFenced has hook run to its end after each tenure is over, and before the
// next begins. It may read the catalog and call Do. Close does not run it.
func (c *Catalog) OnFenced(hook func()) {
	c.listeners.Lock()
	defer c.listeners.Unlock()
	c.fenceHooks = append(c.fenceHooks, hook)
}

func (c *Catalog) runFenceHooks() {
	c.listeners.Lock()
	hooks := c.fenceHooks
	c.listeners.Unlock()
	for _, hook := range hooks {
		hook()
	}
}
