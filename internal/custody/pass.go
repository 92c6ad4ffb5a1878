package custody

import (
	"context"
	"errors"
	"slices"

	"github.com/nearside/nearside/internal/buffers"
	"github.com/nearside/nearside/internal/catalog"
	"github.com/nearside/nearside/internal/chunks"
	"github.com/nearside/nearside/internal/fsys"
	"github.com/nearside/nearside/internal/mesh"
)

// Pass is a chunks.Send by a file's primary that keeps the other nodes in step.
// Any of its methods may give ErrElsewhere, and then it is to be begun again.
type Pass struct {
	h    *hold
	send *chunks.Send
	// synced is the file's count of writes when all copies were last durable.
	synced uint64
}

// BeginPass starts a pass over every write that an update begun by now covers.
// The caller closes it.
func (s *Service) BeginPass(ctx context.Context, id fsys.FileID) (*Pass, error) {
	h, err := s.hold(ctx, id, toWrite)
	if err != nil {
		return nil, err
	}
	p := &Pass{h: h}
	c, err := h.complete(ctx)
	if err == nil {
		err = h.void(c.surplus...)
	}
	if err == nil {
		p.synced = h.changeCount()
		err = h.ranges.with(ctx, wholeFile, shared, func() error { return nil })
	}
	if err == nil {
		err = p.syncAll() // most of the wait, while writes go on
	}
	if err == nil {
		err = p.atRest(func() (err error) {
			p.send, err = h.data.BeginSend()
			return err
		})
	}
	if err != nil {
		h.release()
		return nil, err
	}
	return p, nil
}

// Close ends the pass. What is not done stays dirty.
func (p *Pass) Close() {
	p.send.Close()
	p.h.release()
}

// State is the file's when the pass began.
func (p *Pass) State() chunks.State { return p.send.State() }

// atRest runs do while all copies are durably alike. Home must not get a byte
// that a failover could turn back into a clean one.
func (p *Pass) atRest(do func() error) error {
	return p.h.step(func() error {
		if count := p.h.changeCount(); count != p.synced {
			if err := p.syncMirrors(); err != nil {
				return err
			}
			p.synced = count
		}
		if _, err := p.mirrors(); err != nil {
			return err
		}
		return do()
	})
}

func (p *Pass) syncAll() error { return errors.Join(p.h.data.Sync(), p.syncMirrors()) }

func (p *Pass) syncMirrors() error { return p.tellMirrors(mirrorOp{Kind: Sync}) }

// mirrors lists the other keepers, if all are aligned.
func (p *Pass) mirrors() (ids []fsys.NodeID, err error) {
	node, view, err := p.h.checkView()
	if err != nil {
		return nil, err
	}
	for _, keeper := range node.Custody.Keepers {
		if keeper.Node == p.h.self {
			continue
		}
		if ids = append(ids, keeper.Node); !isAligned(keeper, view) {
			return nil, ErrElsewhere
		}
	}
	return ids, nil
}

func (p *Pass) tellMirrors(op mirrorOp) error {
	ids, err := p.mirrors()
	if err != nil {
		return err
	}
	return p.tell(ids, op)
}

func (p *Pass) tell(mirrors []fsys.NodeID, op mirrorOp) error {
	return allOrDropped(mirrors, func(id fsys.NodeID) error {
		_, err := p.h.toMirror(id, op, nil)
		return err
	})
}

func allOrDropped(ids []fsys.NodeID, call func(fsys.NodeID) error) error {
	errs := make([]error, len(ids))
	each(ids, func(i int, id fsys.NodeID) {
		if err := call(id); !errors.Is(err, errDropped) {
			errs[i] = err
		}
	})
	return errors.Join(errs...)
}

// Next returns the next batch, or nil.
func (p *Pass) Next(maxBytes int64, maxRanges int) (batch *chunks.Batch, err error) {
	err = p.atRest(func() error {
		batch = p.send.Next(maxBytes, maxRanges)
		return nil
	})
	return batch, err
}

// Done is Batch.Done on every copy.
func (p *Pass) Done(batch *chunks.Batch) error { return p.clean(batch.Ranges(), batch.Done) }

// Finish is Send.Finish on every copy.
func (p *Pass) Finish() error {
	if p.h.data.State().Base >= p.State().Size {
		return p.send.Finish() // Base has nowhere to go
	}
	return p.clean(nil, p.send.Finish)
}

// clean lets locally call bytes clean that home now has, once no node holds
// what they replaced.
func (p *Pass) clean(sent []fsys.Range, locally func() error) error {
	h := p.h
	if h.mesh == nil {
		return locally()
	}
	h.steps.Lock()
	defer h.steps.Unlock()
	mirrors, err := p.mirrors()
	if err != nil {
		return err
	}
	// Home's bytes above Base were cut off when the pass began.
	beyond := fsys.Range{Start: h.data.State().Base, End: fsys.MaxFileSize}
	if err := h.revoke(append(slices.Clone(sent), beyond), mirrors); err != nil {
		return err
	}
	return h.ranges.with(h.background, wholeFile, shared, func() error {
		if _, err := p.mirrors(); err != nil {
			return err
		}
		if err := locally(); err != nil {
			return err
		}
		cleaned, err := h.notDirty(sent)
		if err == nil {
			err = p.tell(mirrors, mirrorOp{Kind: markClean, Ranges: cleaned, State: h.data.State()})
		}
		if err != nil {
			return errors.Join(err, h.distrustMirrors())
		}
		return nil
	})
}

// notDirty returns the parts of ranges that are not dirty now.
func (h *hold) notDirty(ranges []fsys.Range) (clean []fsys.Range, err error) {
	for _, rest := range ranges {
		for rest.Len() > 0 {
			dirty, err := h.data.Dirty(rest, rest.Len(), copyRanges)
			if err != nil {
				return nil, err
			}
			if len(dirty) == 0 {
				dirty = []fsys.Range{{Start: rest.End, End: rest.End}}
			}
			for _, r := range dirty {
				if r.Start > rest.Start {
					clean = append(clean, fsys.Range{Start: rest.Start, End: r.Start})
				}
				rest.Start = r.End
			}
		}
	}
	return clean, nil
}

type revocation struct {
	File   fsys.FileID
	Epoch  uint64
	Ranges []fsys.Range
}

var revokeMethod = mesh.Method[revocation, struct{}]{Name: "custody.revoke"}

// revoke takes back every other node's shared tokens on ranges. A node that is
// down loses all of the file instead.
func (h *hold) revoke(ranges []fsys.Range, mirrors []fsys.NodeID) error {
	view, err := h.Catalog.View()
	if err != nil {
		return err
	}
	var others []fsys.NodeID
	for _, m := range view.Members {
		if m.Node != h.self && m.Roles&catalog.Witness == 0 && !slices.Contains(mirrors, m.Node) {
			others = append(others, m.Node)
		}
	}
	return allOrDropped(others, func(id fsys.NodeID) error {
		return h.insist(id, func(node *catalog.Inode) error {
			if node.Custody.Keeper(id) != nil {
				return errDropped // it was just recruited, which ends the pass
			}
			_, _, err := revokeMethod.Call(h.background, h.mesh, id, revocation{h.id, node.Custody.Epoch, ranges}, nil, nil)
			return err
		})
	})
}

func (s *Service) serveRevoke(ctx context.Context, from fsys.NodeID, r revocation, _ []byte) (struct{}, *buffers.Buffer, error) {
	return struct{}{}, nil, s.asked(ctx, from, r.File, r.Epoch, wholeFile, func(node *catalog.Inode, data *chunks.File) error {
		if node.Custody.Keeper(s.self) != nil {
			return ErrElsewhere
		}
		return data.Forget(r.Ranges)
	})
}

// Extend lets a node hold a file's bytes up to limit, where it last knew the
// file to be shorter. A keeper's size is left to its primary.
func (s *Service) Extend(ctx context.Context, id fsys.FileID, data *chunks.File, limit int64) error {
	if data.State().Base >= limit {
		return nil
	}
	f := s.use(id)
	defer s.done(f)
	return f.ranges.with(ctx, wholeFile, exclusive, func() error {
		node, err := s.inode(id)
		if err != nil {
			return err
		}
		if keeper := node.Custody.Keeper(s.self); keeper != nil {
			if keeper.Whole || node.Queued.Data > 0 {
				return nil
			}
			limit = node.Size // no repair comes to a clean file's recruit
		}
		if data.State().Base >= limit {
			return nil
		}
		return data.SetState(limit, limit, 0)
	})
}
