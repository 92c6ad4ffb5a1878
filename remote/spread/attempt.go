package spread

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/nearside/nearside/remote"
)

// permitCheckEvery is how soon a change that waits for its answer, perhaps in
// the kernel's buffers, is aborted once its permit has lapsed.
const permitCheckEvery = 50 * time.Millisecond

// do makes a call on s. One that can be dropped and made elsewhere at no risk
// ends as soon as s is avoided, and any other when s dies.
func (t *table) do(ctx context.Context, s *stream, c *call) (result, error) {
	if c.Op.changes() || c.Op == opCommit || c.Op == opRoot || c.repeated {
		return t.doWhileAlive(ctx, s, c)
	}
	return t.doWithin(ctx, s, &s.usable, c)
}

func (t *table) doWhileAlive(ctx context.Context, s *stream, c *call) (result, error) {
	return t.doWithin(ctx, s, &s.alive, c)
}

func (t *table) doWithin(ctx context.Context, s *stream, during *term, c *call) (result, error) {
	t.mu.Lock()
	bound := during.ctx
	t.mu.Unlock()
	attempt, release := within(ctx, bound)
	defer release()
	if c.Op.changes() {
		var abort context.CancelCauseFunc
		attempt, abort = context.WithCancelCause(attempt)
		defer abort(nil)
		defer poll(attempt, permitCheckEvery, permitCheckEvery, func() {
			if err := remote.CheckPermit(attempt); err != nil {
				abort(err)
			}
		})()
	}

	r, err := result{}, attempt.Err()
	if err == nil {
		r, err = s.carry(attempt, c)
	}
	switch {
	case err == nil:
		return r, nil
	case ctx.Err() != nil:
		return result{}, ctx.Err()
	case errors.Is(context.Cause(attempt), errAvoided):
		return result{}, errAvoided
	case attempt.Err() != nil:
		return result{}, fmt.Errorf("%w: %v: %s", remote.ErrUnreachable, s, wordsOf(context.Cause(attempt)))
	}
	return result{}, err
}

// poll runs check after first, and then at every interval until ctx ends. If it
// is stopped before the first time, it has cost no goroutine.
func poll(ctx context.Context, first, interval time.Duration, check func()) (stop func() bool) {
	return time.AfterFunc(first, func() {
		for ; ctx.Err() == nil; sleep(ctx, interval, nil) {
			check()
		}
	}).Stop
}
