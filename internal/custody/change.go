package custody

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/nearside/nearside/internal/buffers"
	"github.com/nearside/nearside/internal/catalog"
	"github.com/nearside/nearside/internal/chunks"
	"github.com/nearside/nearside/internal/fsys"
	"github.com/nearside/nearside/internal/mesh"
)

// Kind says what a Change does. The values are part of the protocol.
type Kind uint8

// The changes that clients make, then those that only a primary sends.
const (
	Write    Kind = iota + 1 // at Offset
	Truncate                 // to Offset
	Sync

	setState
	copyDirty
	markClean
)

// Change is a client's change to a regular file's data.
type Change struct {
	Kind   Kind
	File   fsys.FileID
	Offset int64
	Stable bool
	Who    fsys.Cred
	// Call keeps a repeat from being applied again. From is the tenure in which
	// the client's call was taken; once that is over, the call is void.
	Call fsys.CallID
	From catalog.TenureID
}

// Outcome is what a Change did.
type Outcome struct {
	Delta  fsys.Delta
	Stable bool
}

var (
	changeMethod = mesh.Method[Change, Outcome]{Name: "custody.change"}

	errUnstaffed = errors.New("the file needs more copies first")
	errUnaligned = errors.New("the file's copies have to be aligned first")
)

// Apply makes a change on all of a file's keepers, under a durable update that
// will take it home. It gives chunks.ErrFull if one of them has no room.
func (s *Service) Apply(ctx context.Context, change Change, data []byte) (outcome Outcome, err error) {
	if s.mesh != nil && change.Call == (fsys.CallID{}) {
		if _, err := rand.Read(change.Call[:]); err != nil {
			return outcome, err
		}
	}
	err = s.AtPrimary(ctx, change.File, func(primary fsys.NodeID) (err error) {
		if s.Catalog.Tenure().TenureID != change.From {
			return catalog.ErrFenced
		}
		if primary == s.self {
			outcome, err = s.applyHere(ctx, change, data)
		} else {
			outcome, _, err = changeMethod.Call(ctx, s.mesh, primary, change, data, nil)
		}
		return err
	})
	return outcome, err
}

func (s *Service) serveChange(ctx context.Context, _ fsys.NodeID, change Change, data []byte) (Outcome, *buffers.Buffer, error) {
	if change.Kind < Write || change.Kind > Sync {
		return Outcome{}, nil, fsys.ErrInvalid
	}
	outcome, err := s.applyHere(ctx, change, data)
	return outcome, nil, ForCaller(err)
}

func (s *Service) applyHere(ctx context.Context, change Change, data []byte) (outcome Outcome, err error) {
	h, err := s.hold(ctx, change.File, toWrite)
	if err != nil {
		return outcome, err
	}
	defer h.release()
	touched := wholeFile
	switch change.Kind {
	case Write:
		touched = fsys.Range{Start: change.Offset, End: change.Offset + int64(len(data))}
	case Sync:
		touched = fsys.Range{}
	}
	if err := h.awaitCopies(ctx); err != nil {
		return outcome, err
	}
	err = h.ranges.with(ctx, touched, exclusive, func() (err error) {
		outcome, err = h.apply(ctx, change, data)
		return err
	})
	switch {
	case errors.Is(err, errUnstaffed), errors.Is(err, chunks.ErrSuperseded):
		return outcome, ErrElsewhere // start over
	case errors.Is(err, errUnaligned):
		return outcome, cmp.Or(h.startCopying().wait(ctx), ErrElsewhere)
	case err != nil:
		return outcome, err
	}
	return outcome, h.awaitCopies(ctx) // a mirror may have been replaced meanwhile
}

func (h *hold) apply(ctx context.Context, change Change, data []byte) (Outcome, error) {
	node, view, err := h.checkView()
	switch {
	case err != nil:
		return Outcome{}, err
	case ctx.Err() != nil:
		return Outcome{}, ctx.Err()
	case !view.Live(change.From):
		return Outcome{}, catalog.ErrFenced
	case node.Gone:
		return Outcome{}, fsys.ErrStale
	}
	repeat := h.mesh != nil && h.applied.has(change.Call, change.File)
	if repeat && h.censusOf(node, view).unaligned > 0 {
		return Outcome{}, errUnaligned // its first run may have reached only this copy
	}
	if repeat || change.Kind == Sync {
		if node.Queued.Data > 0 {
			err = h.sync()
		}
		return Outcome{fsys.Delta{After: AttrWith(node, h.state(h.data))}, true}, err
	}
	cuts := change.Kind == Truncate && h.mesh != nil && change.Offset < h.data.State().Size
	if node.Queued.OpenData == 0 || cuts && !node.Custody.Cut {
		if node, err = h.edit(func(tx *catalog.Tx, node *catalog.Inode) error {
			node.Custody.Cut = cuts || node.Custody.Cut && node.Queued.Data > 0
			return h.cover(tx, node, change.Who)
		}); err != nil {
			return Outcome{}, err
		}
	}
	op := mirrorOp{Kind: change.Kind, Offset: change.Offset, Stable: change.Stable, Call: change.Call}
	op.State.Written = max(fsys.TimeOf(time.Now()), node.CTime+1)

	h.beginWrite(h.data)
	result, err := h.everywhere(node, op, data)
	before, after := h.endWrite(func(shown *chunks.State) {
		switch {
		case err != nil:
		case change.Kind == Truncate:
			*shown = result.State
		default:
			shown.Size, shown.Written = max(shown.Size, change.Offset+int64(len(data))), max(shown.Written, result.State.Written)
			shown.Dirty = result.State.Dirty
		}
	})
	if err != nil {
		return Outcome{}, err
	}
	if h.mesh != nil {
		h.applied.add(change.Call, change.File)
	}
	return Outcome{fsys.Delta{Before: AttrWith(node, before), After: AttrWith(node, after)}, result.Stable}, nil
}

// cover queues the file's next update. A file that was clean starts out with
// all of its copies, so that losing this node cannot strand it.
func (h *hold) cover(tx *catalog.Tx, node *catalog.Inode, who fsys.Cred) error {
	if node.Gone {
		return fsys.ErrStale
	}
	if node.Queued.Data == 0 {
		view := tx.View()
		h.refreshClean(node, view)
		if c := h.censusOf(node, view); c.whole < c.wanted || !slices.Contains(Holders(view), h.self) {
			return errUnstaffed
		}
	}
	return h.Cover(tx, who, node.ID)
}

// refreshClean brings a clean file's keepers up to date. Clean copies cannot
// differ, whatever happened to their nodes.
func (h *hold) refreshClean(node *catalog.Inode, view catalog.View) {
	for _, id := range h.censusOf(node, view).surplus {
		node.Custody.Drop(id)
	}
	for i, keeper := range node.Custody.Keepers {
		if m := view.Member(keeper.Node); m != nil && keeper.Whole {
			node.Custody.Keepers[i].TenureID = m.TenureID
		}
	}
}

func (h *hold) sync() error {
	node, err := h.check()
	if err == nil {
		_, err = h.everywhere(node, mirrorOp{Kind: Sync}, nil)
	}
	return err
}

// everywhere runs op here and on every mirror, also on any that replaces one
// that fails. The result is this node's, and stable only if all are.
func (h *hold) everywhere(node *catalog.Inode, op mirrorOp, data []byte) (result mirrorReply, err error) {
	if h.mesh == nil {
		return op.run(h.data, data)
	}
	defer h.inFlight.Add(-int64(len(data)))
	queued := h.inFlight.Add(int64(len(data)))

	var stable, reached bool
	var mirrorErr error
	toMirrors := func() { stable, reached, mirrorErr = h.toMirrors(op, data) }
	if op.Kind == Write && h.roomIsTight(node, queued) {
		// Mirrors first, so that a refusal leaves nothing here that they lack.
		if err := h.checkRoom(op.Offset, int64(len(data))); err != nil {
			return result, err
		}
		if toMirrors(); mirrorErr == nil {
			result, err = op.run(h.data, data)
		}
	} else {
		var mirrors sync.WaitGroup
		mirrors.Go(toMirrors)
		result, err = op.run(h.data, data)
		mirrors.Wait()
		reached = reached || err == nil
	}
	if err = errors.Join(err, mirrorErr); err != nil && reached && op.Kind != Sync {
		return result, errors.Join(err, h.distrustMirrors())
	}
	result.Stable = result.Stable && stable
	return result, err
}

func (h *hold) roomIsTight(node *catalog.Inode, queued int64) bool {
	ample := min(256<<20, h.Capacity/4) + queued
	return h.Store.DirtyRoom() < ample || slices.ContainsFunc(node.Custody.Keepers, func(k catalog.Keeper) bool {
		return k.Node != h.self && h.peers.room(k.Node) < ample
	})
}

func (h *hold) checkRoom(offset, length int64) error {
	const edges = 8 << 10 // the blocks that the ends fall in
	if h.Store.DirtyRoom() >= length+edges {
		return nil
	}
	r := fsys.Range{Start: offset, End: offset + length}
	dirty, err := h.data.Dirty(r, length, 1)
	if err == nil && !slices.Contains(dirty, r) {
		return chunks.ErrFull
	}
	return err
}

// distrustMirrors has them made like the primary again, after a change that
// only some copies took. It outwaits a lost quorum, which the token may outlast.
func (h *hold) distrustMirrors() (err error) {
	h.file.mu.Lock()
	h.distrusts++
	h.file.mu.Unlock()
	for again := true; again; again = errors.Is(err, catalog.ErrNoQuorum) && h.background.Err() == nil {
		_, err = h.edit(func(_ *catalog.Tx, node *catalog.Inode) error {
			unalign(&node.Custody)
			node.Custody.Epoch++ // the change may still be on its way
			return nil
		})
	}
	h.startCopying()
	return err
}
