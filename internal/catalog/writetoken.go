package catalog

import (
	"context"
	"sync"
	"time"
)

// writeToken lets writers take turns, first come first served. It only spares
// them from running in vain: an entry's base is what keeps them apart.
type writeToken struct {
	taken chan struct{}

	mu     sync.Mutex // guards the rest
	held   bool
	holder groupID
	lapse  *time.Timer
}

func (t *writeToken) take(ctx context.Context, group groupID) error {
	t.release(group) // it asks again if the answer was lost
	select {
	case t.taken <- struct{}{}:
	case <-ctx.Done():
		return context.Cause(ctx)
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	t.held, t.holder = true, group
	return nil
}

func (t *writeToken) lapseAfter(group groupID, d time.Duration) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.held && t.holder == group {
		t.lapse = time.AfterFunc(d, func() { t.release(group) })
	}
}

// release does nothing unless group has the token.
func (t *writeToken) release(group groupID) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if !t.held || t.holder != group {
		return
	}
	if t.lapse != nil {
		t.lapse.Stop()
	}
	t.held, t.lapse = false, nil
	<-t.taken
}
