package gateway

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/nearside/nearside/internal/catalog"
	"github.com/nearside/nearside/internal/fsys"
	"github.com/nearside/nearside/remote"
)

const (
	// patience is how long, in all, a call waits for home to confirm an answer
	// that the cache has.
	patience = 1500 * time.Millisecond
	// maxParked calls may wait out an outage. More are told to try again.
	maxParked = 256
	// missTries bounds the repeats of a call that fails on a link that is up.
	missTries = 4
)

var errNoAnswer = errors.New("home has not answered yet")

// call is one file operation.
type call struct {
	*Export
	ctx   context.Context
	who   fsys.Cred
	start fsys.Time
	// tenure is the one in which the call was taken. A call that outlives it has
	// been repeated on another node by now, and must change nothing.
	tenure *catalog.Tenure
}

func (e *Export) begin(ctx context.Context, who fsys.Cred) call {
	return call{e, ctx, who, now(), e.catalog.Tenure()}
}

// freshSince is how recently home must have confirmed something for this call
// to use it unasked.
func (c call) freshSince() fsys.Time { return c.start - fsys.Time(c.options.ValidityLag) }

// isFresh distrusts a check in the future, which a clock set back leaves.
func (c call) isFresh(checked fsys.Time) bool { return checked >= c.freshSince() && checked <= now() }

// cred is who, for use after the call has returned.
func (c call) cred() fsys.Cred {
	who := c.who
	who.Groups = slices.Clone(who.Groups)
	return who
}

// await waits for a flight that the call cannot do without.
func (c call) await(f *flight) error {
	select {
	case <-f.done:
		return f.err
	case <-c.ctx.Done():
		return c.ctx.Err()
	}
}

// awaitPatiently waits for a flight until the call's patience runs out.
func (c call) awaitPatiently(f *flight) error {
	timer := time.NewTimer(time.Until(c.start.Std().Add(patience)))
	defer timer.Stop()
	select {
	case <-f.done:
		return f.err
	case <-timer.C:
	case <-c.ctx.Done():
	}
	return errNoAnswer
}

// miss runs something that needs home. In an outage it fails at once, or waits
// if the export blocks.
func (c call) miss(ask func() error) error {
	for try := 1; ; try++ {
		_, probed := c.link.Status()
		err := ask()
		switch {
		case !errors.Is(err, remote.ErrUnreachable):
			return err
		case !c.options.BlockOffline && (c.link.Down() || try == missTries):
			return fmt.Errorf("not cached, and %w", err)
		}
		if !c.link.Down() { // or else it may be paused, with no probe to come
			select {
			case <-probed:
			case <-c.ctx.Done():
				return c.ctx.Err()
			}
		}
		if c.options.BlockOffline {
			if err := c.park(); err != nil {
				return err
			}
		}
	}
}

// park waits until the link is up.
func (c call) park() error {
	defer c.parked.Add(-1)
	if c.parked.Add(1) > maxParked {
		return fsys.ErrBusy
	}
	for {
		status, changed := c.link.Status()
		if status.Up {
			return nil
		}
		select {
		case <-changed:
		case <-c.ctx.Done():
			return c.ctx.Err()
		}
	}
}
