package custody

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/nearside/nearside/internal/buffers"
	"github.com/nearside/nearside/internal/catalog"
	"github.com/nearside/nearside/internal/chunks"
	"github.com/nearside/nearside/internal/fsys"
	"github.com/nearside/nearside/internal/mesh"
)

const (
	// peerWait is how long a primary keeps trying a node that the cluster counts as
	// up. It is longer than it takes to find that a node is down.
	peerWait = 8 * time.Second
	// fenceCheck is how often a request that waits for its range looks whether it
	// is fenced off. The holder may be a new primary that waits for the old one.
	fenceCheck = 500 * time.Millisecond
)

// mirrorOp is one step that a primary has a mirror take.
type mirrorOp struct {
	Kind   Kind
	File   fsys.FileID
	Epoch  uint64
	Offset int64
	Stable bool
	Call   fsys.CallID
	State  chunks.State
	// For copyDirty, Ranges are all that is dirty in Window, and the payload
	// holds their bytes.
	Window fsys.Range
	Ranges []fsys.Range
}

type mirrorReply struct {
	State  chunks.State
	Stable bool
	Room   int64
}

var (
	mirrorMethod = mesh.Method[mirrorOp, mirrorReply]{Name: "custody.mirror"}

	errDropped = errors.New("the node takes no more part")
	errCutOff  = fmt.Errorf("%w: the only node that can keep a copy does not answer", fsys.ErrBusy)
)

func (op mirrorOp) run(data *chunks.File, payload []byte) (reply mirrorReply, err error) {
	reply.Stable = true
	switch op.Kind {
	case Write:
		_, reply.State, reply.Stable, err = data.Write(payload, op.Offset, op.Stable, op.State.Written)
	case Truncate:
		_, reply.State, err = data.Truncate(op.Offset, op.State.Written)
	case Sync:
		err = data.Sync()
		reply.State = data.State()
	case setState:
		err = data.SetState(op.State.Size, op.State.Base, op.State.Written)
	case copyDirty:
		err = op.copyInto(data, payload)
	case markClean:
		err = data.MarkClean(op.Ranges, op.State.Base)
	default:
		err = fmt.Errorf("%w: mirror step %d is unknown to this build", fsys.ErrInvalid, op.Kind)
	}
	return reply, err
}

// copyInto makes the dirty bytes in a window the same as the primary's. At every
// moment the copy keeps all that it had of the acknowledged writes.
func (op mirrorOp) copyInto(data *chunks.File, payload []byte) error {
	gap := op.Window
	for _, r := range op.Ranges {
		if r.Len() <= 0 || r.Len() > int64(len(payload)) {
			return fsys.ErrInvalid
		}
		if err := forgetDirty(data, fsys.Range{Start: gap.Start, End: r.Start}); err != nil {
			return err
		}
		if _, _, _, err := data.Write(payload[:r.Len()], r.Start, false, 0); err != nil {
			return err
		}
		gap.Start, payload = r.End, payload[r.Len():]
	}
	return forgetDirty(data, gap)
}

func forgetDirty(data *chunks.File, within fsys.Range) error {
	for within.Len() > 0 {
		dirty, err := data.Dirty(within, within.Len(), copyRanges)
		if len(dirty) == 0 || err != nil {
			return err
		}
		if err := data.Forget(dirty); err != nil {
			return err
		}
		within.Start = dirty[len(dirty)-1].End
	}
	return nil
}

func (s *Service) serveMirror(ctx context.Context, from fsys.NodeID, op mirrorOp, payload []byte) (reply mirrorReply, _ *buffers.Buffer, err error) {
	touched := wholeFile
	switch op.Kind {
	case Write:
		touched = fsys.Range{Start: op.Offset, End: op.Offset + int64(len(payload))}
	case Sync:
		touched = fsys.Range{}
	}
	err = s.asked(ctx, from, op.File, op.Epoch, touched, func(node *catalog.Inode, data *chunks.File) (err error) {
		if node.Custody.Keeper(s.self) == nil {
			return ErrElsewhere
		}
		if op.Kind == setState {
			s.applied.forget(op.File)
		}
		if reply, err = op.run(data, payload); err == nil && op.Call != (fsys.CallID{}) {
			s.applied.add(op.Call, op.File)
		}
		return err
	})
	reply.Room = s.Store.DirtyRoom()
	return reply, nil, err
}

// asked runs what a file's primary asks of this node, unless a later epoch has
// fenced the request off.
func (s *Service) asked(ctx context.Context, from fsys.NodeID, id fsys.FileID, epoch uint64, touched fsys.Range, do func(*catalog.Inode, *chunks.File) error) error {
	f := s.use(id)
	defer s.done(f)
	for {
		brief, cancel := context.WithTimeout(ctx, fenceCheck)
		claim, lockErr := f.ranges.lock(brief, touched, exclusive)
		if cancel(); lockErr == nil {
			defer f.ranges.unlock(claim)
		}
		node, err := s.inode(id)
		switch {
		case err != nil:
			return ForCaller(err)
		case node.Custody.Epoch != epoch || node.Custody.Primary.Node != from:
			return ErrElsewhere
		case lockErr == nil:
			return s.withData(node, do)
		case ctx.Err() != nil:
			return ctx.Err()
		}
	}
}

func (s *Service) withData(node *catalog.Inode, do func(*catalog.Inode, *chunks.File) error) error {
	data, err := s.Open(node)
	if err != nil {
		return err
	}
	defer data.Release()
	return do(node, data)
}

// toMirrors returns once every mirror has run op and there are enough of them.
// Reached says that some mirror may have run it.
func (h *hold) toMirrors(op mirrorOp, data []byte) (stable, reached bool, err error) {
	stable = true
	for done := []fsys.NodeID{h.self}; ; {
		node, err := h.recruit()
		if err != nil {
			return false, reached, err
		}
		var todo []fsys.NodeID
		for _, keeper := range node.Custody.Keepers {
			if !slices.Contains(done, keeper.Node) {
				todo = append(todo, keeper.Node)
			}
		}
		if todo == nil {
			return stable, reached, nil
		}
		replies, errs := make([]mirrorReply, len(todo)), make([]error, len(todo))
		each(todo, func(i int, id fsys.NodeID) { replies[i], errs[i] = h.toMirror(id, op, data) })
		for i, id := range todo {
			reached = reached || !errors.Is(errs[i], chunks.ErrFull)
			if errs[i] == nil {
				done, stable = append(done, id), stable && replies[i].Stable
			} else if !errors.Is(errs[i], errDropped) {
				err = errs[i]
			}
		}
		if err != nil {
			return false, reached, err
		}
	}
}

// each runs do for all the nodes at once.
func each(ids []fsys.NodeID, do func(int, fsys.NodeID)) {
	var others errgroup.Group
	for i, id := range ids {
		if i == len(ids)-1 {
			do(i, id)
		} else {
			others.Go(func() error { do(i, id); return nil })
		}
	}
	_ = others.Wait()
}

// toMirror has one mirror run op. If it cannot, it stops being a keeper, which
// gives errDropped; but a full one is only reported.
func (h *hold) toMirror(id fsys.NodeID, op mirrorOp, data []byte) (reply mirrorReply, err error) {
	op.File = h.id
	err = h.insist(id, func(node *catalog.Inode) (err error) {
		if node.Custody.Keeper(id) == nil {
			return errDropped
		}
		op.Epoch = node.Custody.Epoch
		reply, _, err = mirrorMethod.Call(h.background, h.mesh, id, op, data, nil)
		if err == nil || errors.Is(err, chunks.ErrFull) {
			h.peers.update(id, func(p *peer) { p.room, p.heard = reply.Room, time.Now() })
		}
		return err
	})
	return reply, err
}

// insist repeats a call to another node until it is answered, or voids that
// node's part in the file and gives errDropped. A mirror that is only out of
// reach, and that no node could replace, stays as it is and gives errCutOff.
func (h *hold) insist(id fsys.NodeID, call func(*catalog.Inode) error) error {
	giveUp := time.Now().Add(peerWait)
	for pause := time.Millisecond; ; pause = min(4*pause, 500*time.Millisecond) {
		node, view, err := h.checkView()
		if err != nil {
			return err
		}
		if !isUp(view, id) {
			if h.aligning {
				return errDropped // it may come back with its copy
			}
			break
		}
		err = call(node)
		if err == nil || errors.Is(err, errDropped) || errors.Is(err, chunks.ErrFull) || errors.Is(err, fsys.ErrStale) {
			return err
		}
		if h.background.Err() != nil {
			return fsys.ErrBusy
		}
		unanswered := errors.Is(err, mesh.ErrUnreachable)
		if unanswered {
			if err := h.fence(node.Custody.Epoch); err != nil {
				return err
			}
		}
		if passing := unanswered || errors.Is(err, fsys.ErrBusy); !passing || time.Now().After(giveUp) {
			if h.noteTrouble(id, view, err); passing && h.isIrreplaceable(id, node, view) {
				return errCutOff
			}
			break
		}
		if err := h.pause(h.background, view, pause); err != nil {
			return err
		}
	}
	if err := h.void(id); err != nil {
		return err
	}
	return errDropped
}

// fence ends an epoch, so that a call that got no answer cannot arrive after
// later ones.
func (h *hold) fence(epoch uint64) error {
	_, err := h.edit(func(_ *catalog.Tx, node *catalog.Inode) error {
		node.Custody.Epoch = max(node.Custody.Epoch, epoch+1)
		return nil
	})
	return err
}

func (s *Service) noteTrouble(id fsys.NodeID, view catalog.View, cause error) {
	const quietFor = time.Minute
	s.peers.update(id, func(p *peer) {
		if m := view.Member(id); m != nil && time.Since(p.failed) > quietFor {
			s.Logger.Warn("a node cannot keep copies for this one", "node", m.Name, "cause", cause)
		}
		p.failure, p.failed = cause, time.Now()
	})
}
