package nfs3

import (
	"context"
	"errors"
	"fmt"
	"net"
	"slices"
	"time"

	"github.com/nearside/nearside/internal/fsys"
	"github.com/nearside/nearside/internal/nfs3wire"
	"github.com/nearside/nearside/internal/oncrpc"
	"github.com/nearside/nearside/internal/xdr"
	"github.com/nearside/nearside/remote"
)

// callCost is the load that a call adds besides its data. It spreads a burst of
// small calls, which some servers serve one at a time on each connection.
const callCost = 16 << 10

const portHint = "home may demand a source port below 1024, which takes root or CAP_NET_BIND_SERVICE"

var (
	errPingFailed = errors.New("connection reset after a failed ping")
	errOverdue    = errors.New("the server never answered")
)

// permitError is the objection of the caller's permit, which says nothing of the server.
type permitError struct{ error }

type request struct {
	procedure
	who       fsys.Cred
	args      []byte
	payload   []byte
	replySize int // at most, if it may be large
	// decode reads what follows the status of a reply that says OK. The rest of
	// any other reply is ignored, since servers get it wrong.
	decode func(*xdr.Decoder)
}

// call makes one NFS call, and returns errors as remote.Home promises them.
func (h *home) call(ctx context.Context, r request) error {
	started, doubt := time.Now(), r.doubtStale
	for retries := 0; ; retries++ {
		status, err := h.deliver(ctx, &r)
		switch {
		case err != nil:
		case status == nfs3wire.OK:
			return nil
		case status == nfs3wire.StatusJukebox && time.Since(started) < h.timing.busy:
			if err = sleep(ctx, backOff(retries)); err == nil {
				continue
			}
		case status == nfs3wire.StatusStale && doubt:
			doubt = false
			continue
		case status == nfs3wire.StatusBadHandle, status == nfs3wire.StatusNoEnt && !r.findsName:
			err = fmt.Errorf("%w (%v)", fsys.ErrStale, status)
		default:
			err = status.Err()
		}
		return fmt.Errorf("%s: %w", r.name, err)
	}
}

// deliver gets a call answered. It tries again if the call has certainly not run
// and its session, which once worked, may only be out of date; and once more if
// the call may have run but is safe to repeat.
func (h *home) deliver(ctx context.Context, r *request) (nfs3wire.Status, error) {
	mayRepeat := r.effect != changesNames
	for tries := 0; ; tries++ {
		if err := ctx.Err(); err != nil {
			return 0, err
		}
		s, err := h.session()
		if err != nil {
			return 0, err
		}
		status, err := s.exchange(ctx, r)
		if refusal, ok := errors.AsType[permitError](err); ok {
			return 0, refusal.error
		}
		notRun, unanswered := errors.Is(err, oncrpc.ErrNotSent), errors.Is(err, oncrpc.ErrNoReply)
		if !notRun && !unanswered {
			return status, s.explain(r, status, err)
		}
		again := notRun && s.answered.Load() && tries <= 1
		if unanswered && mayRepeat && !s.wentSilent(err) {
			again, mayRepeat = true, false
		}
		if r.class == probe && (!again || ctx.Err() != nil) && !time.Now().Before(s.start) {
			s.end(errPingFailed)
		}
		if !again && ctx.Err() == nil {
			// Flattened: the cause may be what another call was told.
			return 0, fmt.Errorf("%w: %s: %s", remote.ErrUnreachable, s.server.Host, err.Error())
		}
	}
}

// wentSilent tells a wait that we gave up from a connection that was closed.
func (s *session) wentSilent(err error) bool {
	return errors.Is(err, oncrpc.ErrStalled) || errors.Is(err, errOverdue) || errors.Is(context.Cause(s.ctx), errPingFailed)
}

// exchange sends a call once. If it is not answered, the error matches
// oncrpc.ErrNotSent or oncrpc.ErrNoReply.
func (s *session) exchange(ctx context.Context, r *request) (nfs3wire.Status, error) {
	load := callCost + len(r.payload) + r.replySize
	c, err := s.acquire(r.class, load)
	if err != nil {
		return 0, fmt.Errorf("%w: %w", oncrpc.ErrNotSent, err)
	}
	defer s.release(c, load)
	select {
	case <-c.dialled:
	case <-ctx.Done():
		return 0, fmt.Errorf("%w: %w", oncrpc.ErrNotSent, ctx.Err())
	}
	if c.err != nil {
		s.noteDeadEnd(c.err)
		return 0, fmt.Errorf("%w: %w", oncrpc.ErrNotSent, c.err)
	}

	limit := s.home.timing.overdue[r.class]
	bounded, cancel := context.WithTimeout(ctx, limit)
	defer cancel()
	status, err := r.do(bounded, c.client)
	unanswered := errors.Is(err, oncrpc.ErrNoReply)
	switch {
	case errors.Is(err, oncrpc.ErrProgram), errors.Is(err, oncrpc.ErrProgramVersion):
		// After a restart, the port may belong to another service.
		err = fmt.Errorf("NFSv3 is not offered: %w", err)
		s.end(err)
		return 0, fmt.Errorf("%w: %w", oncrpc.ErrNotSent, err)
	case errors.As(err, new(permitError)):
	case !unanswered && !errors.Is(err, oncrpc.ErrNotSent):
		s.noteAnswer(c)
	case ctx.Err() != nil:
		if unanswered && r.effect != looks {
			c.client.Close() // or the change could arrive after later ones
		}
	case bounded.Err() != nil:
		c.client.Close()
		err = fmt.Errorf("%w: %w in %v", oncrpc.ErrNoReply, errOverdue, limit)
		s.noteDeadEnd(err)
	case errors.Is(c.client.Err(), net.ErrClosed):
		// We reset it, which says nothing of the server.
	case !c.answered.Load() || errors.Is(err, oncrpc.ErrStalled):
		s.noteDeadEnd(err)
	}
	return status, err
}

func (r *request) do(ctx context.Context, client *oncrpc.Client) (status nfs3wire.Status, err error) {
	call := oncrpc.Call{Program: nfs3wire.Program, Version: nfs3wire.Version, Procedure: r.number}
	if r.procedure == procNull {
		return nfs3wire.OK, client.Do(ctx, call, nil)
	}
	call.Cred, call.Args, call.Payload = &r.who, r.args, r.payload
	if r.effect != looks {
		call.Permit = func() error {
			if err := remote.CheckPermit(ctx); err != nil {
				return permitError{err}
			}
			return nil
		}
	}
	err = client.Do(ctx, call, func(d *xdr.Decoder) {
		if status = nfs3wire.Status(d.Uint32()); status == nfs3wire.OK && r.decode != nil {
			r.decode(d)
		}
	})
	return status, err
}

// explain turns a rejection of the whole call into a refusal, and names the
// source port where that may be the cause. Linux's server objects to the port
// with NFS3ERR_PERM, which a call that only looks has no other reason to get.
func (s *session) explain(r *request, status nfs3wire.Status, err error) error {
	switch {
	case errors.Is(err, oncrpc.ErrProcedure):
		return fmt.Errorf("%w: %w", fsys.ErrNotSupported, err)
	case errors.Is(err, oncrpc.ErrAuth):
		return s.withPortHint(fmt.Errorf("%w: %w", fsys.ErrAccess, err))
	case err == nil && status == nfs3wire.StatusPerm && r.effect == looks:
		return s.withPortHint(status.Err())
	default:
		return err
	}
}

func (s *session) withPortHint(err error) error {
	if s.ordinaryPort.Load() {
		return fmt.Errorf("%w; %s", err, portHint)
	}
	return err
}

// hasStatus reports whether err is one of these answers from home.
func hasStatus(err error, statuses ...nfs3wire.Status) bool {
	answer, ok := errors.AsType[nfs3wire.StatusError](err)
	return ok && slices.Contains(statuses, answer.Status)
}
