package custody

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/nearside/nearside/internal/buffers"
	"github.com/nearside/nearside/internal/catalog"
	"github.com/nearside/nearside/internal/chunks"
	"github.com/nearside/nearside/internal/fsys"
)

const (
	// A mirror is brought up to date in steps, with writes going on between them.
	copyBytes  = 1 << 20
	copyRanges = 64
	// Writes wait for a new mirror if it has no more than this to catch up on.
	// Otherwise they reach it at once, and the rest follows.
	quickCopy = 64 << 20
)

// copying is one run of aligning a file's mirrors.
type copying struct {
	began time.Time
	done  chan struct{}
	err   error // set before done is closed
}

// recruit returns the file once it has enough keepers that are up, whole or not.
func (h *hold) recruit() (*catalog.Inode, error) {
	node, view, err := h.checkView()
	if err != nil {
		return nil, err
	}
	c := h.censusOf(node, view)
	if c.wanted < h.Copies && h.RefuseDegraded {
		return nil, errTooFewNodes
	}
	if c.present >= c.wanted {
		return node, nil
	}
	if node, err = h.addKeepers(); err != nil {
		return nil, err
	}
	h.startCopying()
	if c := h.censusOf(node, h.Catalog.LastView()); c.present < c.wanted {
		return nil, h.whyShort(view)
	}
	return node, nil
}

func (h *hold) addKeepers() (*catalog.Inode, error) {
	return h.edit(func(tx *catalog.Tx, node *catalog.Inode) error {
		view := tx.View()
		if node.Queued.Data == 0 {
			h.refreshClean(node, view)
		}
		c, candidates := h.censusOf(node, view), h.candidates(node, view)
		for _, id := range candidates[:min(max(c.wanted-c.present, 0), len(candidates))] {
			node.Custody.Keepers = append(node.Custody.Keepers, catalog.Keeper{TenureID: catalog.TenureID{Node: id}})
		}
		return nil
	})
}

func (h *hold) whyShort(view catalog.View) error {
	if slices.ContainsFunc(Holders(view), func(id fsys.NodeID) bool { return errors.Is(h.peers.trouble(id), chunks.ErrFull) }) {
		return chunks.ErrFull
	}
	return fmt.Errorf("%w: no other node takes a copy", ErrElsewhere)
}

// awaitCopies sees to it that a write has somewhere to go besides this node.
func (h *hold) awaitCopies(ctx context.Context) error {
	for h.mesh != nil {
		node, view, err := h.checkView()
		if err != nil {
			return err
		}
		if node.Queued.Data == 0 && !slices.Contains(Holders(view), h.self) {
			return errors.Join(ErrElsewhere, h.resign(ctx))
		}
		if node, err = h.recruit(); err != nil {
			return err
		}
		c := h.censusOf(node, view)
		if c.whole >= c.wanted {
			return nil
		}
		copying := h.startCopying()
		if h.data.State().Dirty > quickCopy {
			return nil
		}
		if err := copying.wait(ctx); err != nil {
			return err
		}
	}
	return nil
}

func (c *copying) wait(ctx context.Context) error {
	select {
	case <-c.done:
		return c.err
	case <-ctx.Done():
		return ctx.Err()
	}
}

// complete gives the file as many aligned keepers as it can have.
func (h *hold) complete(ctx context.Context) (census, error) {
	for recruited := false; ; {
		node, view, err := h.checkView()
		if err != nil {
			return census{}, err
		}
		switch c := h.censusOf(node, view); {
		case c.unaligned > 0:
			err = h.startCopying().wait(ctx)
		case c.present < c.wanted && !recruited:
			recruited = true
			_, err = h.addKeepers()
		default:
			return c, nil
		}
		if err != nil {
			return census{}, err
		}
	}
}

// resign gives up the token, if nothing is lost with it.
func (h *hold) resign(ctx context.Context) error {
	return h.ranges.with(ctx, wholeFile, exclusive, func() error {
		node, err := h.edit(func(tx *catalog.Tx, node *catalog.Inode) error {
			view := tx.View()
			switch c := h.censusOf(node, view); {
			case slices.Contains(Holders(view), h.self):
			case node.Queued.Data == 0:
				node.Custody.Drop(h.self)
			case c.whole >= c.wanted && c.unaligned == 0:
				node.Custody.Void(h.self)
			}
			return nil
		})
		if err == nil && node.Custody.Keeper(h.self) == nil {
			h.askToTidy(keyOf(node), []fsys.NodeID{h.self})
		}
		return err
	})
}

// startCopying aligns the mirrors in the background, unless that is under way.
func (h *hold) startCopying() *copying {
	h.file.mu.Lock()
	defer h.file.mu.Unlock()
	if h.copying != nil {
		return h.copying
	}
	c := &copying{began: time.Now(), done: make(chan struct{})}
	h.copying = c
	s, f := h.Service, h.use(h.id)
	s.tasks.Go(func() {
		defer s.done(f)
		c.err = s.alignAll(f.id)
		f.mu.Lock()
		f.copying = nil
		f.mu.Unlock()
		close(c.done)
		if c.err != nil {
			s.wakeRepair()
		}
	})
	return c
}

func (s *Service) alignAll(id fsys.FileID) error {
	h, err := s.hold(s.background, id, toWrite)
	if err != nil {
		return err
	}
	defer h.release()
	for h.aligning = true; ; {
		node, view, err := h.checkView()
		if err != nil {
			return err
		}
		at := slices.IndexFunc(node.Custody.Keepers, func(k catalog.Keeper) bool {
			return k.Node != s.self && isUp(view, k.Node) && !isAligned(k, view)
		})
		if at < 0 {
			return nil
		}
		mirror := view.Member(node.Custody.Keepers[at].Node).TenureID
		if err = h.align(mirror, node.Custody.LapsesOf(mirror.Node)); errors.Is(err, chunks.ErrFull) {
			s.noteTrouble(mirror.Node, view, err)
			err = h.void(mirror.Node)
		}
		if err != nil && !errors.Is(err, errDropped) {
			return err
		}
	}
}

// align makes a mirror's dirty bytes, size and base the same as the primary's.
func (h *hold) align(mirror catalog.TenureID, lapses uint64) error {
	distrusts := h.distrustCount()
	if err := h.step(func() error { return h.alignState(mirror.Node) }); err != nil {
		return err
	}
	for cursor := int64(0); cursor < fsys.MaxFileSize; {
		if err := h.step(func() (err error) {
			cursor, err = h.copyFrom(mirror.Node, cursor)
			return err
		}); err != nil {
			return err
		}
	}
	if _, err := h.toMirror(mirror.Node, mirrorOp{Kind: Sync}, nil); err != nil {
		return err
	}
	return h.step(func() error {
		if _, err := h.toMirror(mirror.Node, mirrorOp{Kind: setState, State: h.data.State()}, nil); err != nil {
			return err
		}
		_, err := h.edit(func(tx *catalog.Tx, node *catalog.Inode) error {
			keeper := node.Custody.Keeper(mirror.Node)
			if keeper != nil && tx.View().Live(mirror) && node.Custody.LapsesOf(mirror.Node) == lapses && h.distrustCount() == distrusts {
				*keeper = catalog.Keeper{TenureID: mirror, Whole: true}
			}
			return nil
		})
		return err
	})
}

// step runs do while no write and no other step is under way.
func (h *hold) step(do func() error) error {
	h.steps.Lock()
	defer h.steps.Unlock()
	return h.ranges.with(h.background, wholeFile, shared, do)
}

func (h *hold) alignState(mirror fsys.NodeID) error {
	theirs, err := h.toMirror(mirror, mirrorOp{Kind: Sync}, nil)
	if err != nil {
		return err
	}
	ours := h.data.State()
	if theirs.State.Size < ours.Size || theirs.State.Base < ours.Base {
		// It may have taken a truncate that never ran here. With the size put
		// back, it would pass for having what it cut off.
		if _, err := h.edit(func(_ *catalog.Tx, node *catalog.Inode) error {
			if keeper := node.Custody.Keeper(mirror); keeper != nil && node.Custody.Cut {
				keeper.Whole = false
			}
			return nil
		}); err != nil {
			return err
		}
	}
	_, err = h.toMirror(mirror, mirrorOp{Kind: setState, State: ours}, nil)
	return err
}

// copyFrom sends a mirror the next dirty bytes, and returns how far it got.
func (h *hold) copyFrom(mirror fsys.NodeID, cursor int64) (int64, error) {
	op := mirrorOp{Kind: copyDirty, Window: fsys.Range{Start: cursor, End: fsys.MaxFileSize}}
	var err error
	if op.Ranges, err = h.data.Dirty(op.Window, copyBytes, copyRanges); err != nil {
		return 0, err
	}
	buf := buffers.Get(copyBytes)
	defer buf.Release()
	var filled int64
	for _, r := range op.Ranges {
		if _, _, err := h.data.Read(buf.Bytes[filled:][:r.Len()], r.Start); err != nil {
			return 0, err
		}
		filled, op.Window.End = filled+r.Len(), r.End
	}
	_, err = h.toMirror(mirror, op, buf.Bytes[:filled])
	return op.Window.End, err
}
