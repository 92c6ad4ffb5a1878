package gateway

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/nearside/nearside/internal/chunks"
	"github.com/nearside/nearside/internal/fsys"
	"github.com/nearside/nearside/remote"
)

const (
	// A writer waits for write-back this long, and is then told to try again.
	roomWait   = 20 * time.Second
	roomCheck  = 50 * time.Millisecond
	mostChecks = 32 // between two tries

	dirtyCheckEvery = 250 * time.Millisecond
	spaceCheckEvery = 10 * time.Second
)

var (
	errCacheFull = fmt.Errorf("%w: the cache is full of changes that home is not taking", fsys.ErrNoSpace)
	errQueueFull = fmt.Errorf("%w: the queue is full of changes that home is not taking", fsys.ErrNoSpace)
)

// admitChange lets in a change that adds to the queue. Removals do without it.
func (c call) admitChange() error {
	if c.options.ReadOnly {
		return fsys.ErrReadOnly
	}
	for c.queue.Full() {
		if !c.queue.Hurry() {
			return errQueueFull
		}
		if _, err := c.pause(nil); err != nil {
			return err
		}
	}
	return nil
}

// retryWithRoom repeats a write that found the cache full of dirty data, for as
// long as write-back is making room.
func (c call) retryWithRoom(write func() error) error {
	// Room on another node gives no signal. The tries grow apart, because each
	// queues an update, and that alone must not pass for progress.
	for checks := 1; ; checks = min(2*checks, mostChecks) {
		room := c.gateway.store.Room()
		if err := write(); !errors.Is(err, chunks.ErrFull) {
			return err
		}
		for range checks {
			if !c.gateway.hurry() {
				return c.lastTry(write)
			}
			if freed, err := c.pause(room); err != nil {
				return err
			} else if freed {
				break
			}
		}
	}
}

func (c call) lastTry(write func() error) error {
	for _, e := range c.gateway.exports {
		if err := e.deleteGarbageNow(c.ctx); err != nil {
			return err
		}
	}
	if c.catalog.Mesh() != nil {
		_, _ = c.pause(nil) // the other nodes delete theirs
	}
	if err := write(); !errors.Is(err, chunks.ErrFull) {
		return err
	}
	return errCacheFull
}

// pause waits a moment, or until early is closed.
func (c call) pause(early <-chan struct{}) (wasEarly bool, err error) {
	if time.Since(c.start.Std()) > roomWait {
		return false, fsys.ErrBusy
	}
	select {
	case <-early:
		return true, nil
	case <-time.After(roomCheck):
		return false, nil
	case <-c.ctx.Done():
		return false, c.ctx.Err()
	}
}

// hurry sets sync_lag aside, and reports whether any export is writing back.
func (g *Gateway) hurry() (moving bool) {
	for _, e := range g.exports {
		moving = e.queue.Hurry() || moving
	}
	return moving
}

// watchDirtyShare starts write-back early once half of the cache is dirty, so
// that writers seldom meet a full one.
func (e *Export) watchDirtyShare(ctx context.Context) {
	every(ctx, dirtyCheckEvery, func() {
		var dirty int64
		for _, other := range e.gateway.exports {
			dirty += e.gateway.store.Usage(other.id).Dirty
		}
		if dirty > e.gateway.cacheSize/2 && !e.link.Down() && e.gateway.store.Usage(e.id).Dirty > 0 {
			e.queue.Hurry()
		}
	})
}

func (e *Export) watchHomeSpace(ctx context.Context) {
	every(ctx, spaceCheckEvery, func() {
		_ = e.queue.AtHome(ctx, fsys.Cred{}, e.root, e.askSpace) // the old figures will do
	})
}

func (e *Export) askSpace(ctx context.Context, home remote.Home, root remote.Handle) error {
	space, err := home.Space(ctx, root)
	if err == nil && space.TotalBytes > 0 {
		e.homeSpace.Store(&space)
	}
	return err
}

func every(ctx context.Context, period time.Duration, do func()) {
	ticker := time.NewTicker(period)
	defer ticker.Stop()
	for {
		select {
		case <-ticker.C:
			do()
		case <-ctx.Done():
			return
		}
	}
}

// Space is home's capacity as last heard, or the cache's until then, less what
// is still to be sent. It never waits.
func (e *Export) Space() fsys.Space {
	const plentyOfFiles = 1 << 32
	size := uint64(e.gateway.cacheSize)
	space := fsys.Space{TotalBytes: size, FreeBytes: size, AvailableBytes: size, TotalFiles: plentyOfFiles, FreeFiles: plentyOfFiles}
	if heard := e.homeSpace.Load(); heard != nil {
		space = *heard
	}
	dirty := uint64(e.gateway.store.Usage(e.id).Dirty)
	space.FreeBytes -= min(dirty, space.FreeBytes)
	space.AvailableBytes -= min(dirty, space.AvailableBytes)
	return space
}
