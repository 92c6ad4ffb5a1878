package custody

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/nearside/nearside/internal/catalog"
	"github.com/nearside/nearside/internal/chunks"
	"github.com/nearside/nearside/internal/fsys"
)

// alignWait is how long a read after a failover waits for the mirrors to be
// like the new primary, so that a second failover cannot take back what it saw.
const alignWait = time.Second

// hold is one use of a file by its primary.
type hold struct {
	*Service
	*file
	tenure *catalog.Tenure
	node   *catalog.Inode // as of the start
	data   *chunks.File
	// tokenless says that the holder only reads, and that no other node could
	// be writing: the file is clean, or has no other keeper.
	tokenless bool
	// aligning says that a mirror misses no change by missing the holder's steps.
	aligning bool
}

type intent bool

const (
	toRead  intent = false
	toWrite intent = true
)

// hold takes a file's token if it is this node's turn, or gives ErrElsewhere.
func (s *Service) hold(ctx context.Context, id fsys.FileID, why intent) (*hold, error) {
	h := &hold{Service: s, file: s.use(id), tenure: s.Catalog.Tenure()}
	err := h.take(ctx, why)
	if err == nil {
		h.data, err = s.Open(h.node)
	}
	if err == nil && why == toRead && !h.tokenless && s.mesh != nil {
		h.awaitAlignment(ctx)
	}
	if err != nil {
		s.done(h.file)
		if errors.Is(err, chunks.ErrSuperseded) {
			err = ErrElsewhere
		}
		return nil, err
	}
	return h, nil
}

func (h *hold) release() {
	h.data.Release()
	h.done(h.file)
}

func (h *hold) take(ctx context.Context, why intent) (err error) {
	if h.node, err = h.inode(h.id); err != nil || h.node.Custody.Primary == h.tenure.TenureID {
		return err
	}
	if h.tokenless = why == toRead && h.mayReadWithoutToken(h.node); h.tokenless {
		return nil
	}
	// The lock waits out what the last primary sent here.
	return h.ranges.with(ctx, wholeFile, exclusive, h.claim)
}

func (h *hold) mayReadWithoutToken(node *catalog.Inode) bool {
	keeper := node.Custody.Keeper(h.self)
	return keeper != nil && keeper.Whole && (node.Queued.Data == 0 || len(node.Custody.Keepers) == 1)
}

func (h *hold) mayClaim(node *catalog.Inode, view catalog.View) error {
	next, err := Primary(node, view)
	if err == nil && next != h.self && (next != 0 || !slices.Contains(Holders(view), h.self)) {
		return ErrElsewhere
	}
	return err
}

func (h *hold) claim() error {
	seen, view, err := h.look(h.id)
	if err != nil || seen.Custody.Primary == h.tenure.TenureID {
		h.node = seen
		return err
	}
	if err := h.mayClaim(seen, view); err != nil {
		return err
	}
	keeper := seen.Custody.Keeper(h.self)
	newcomer := keeper == nil || !keeper.Whole
	if newcomer {
		if err := h.resetToClean(seen); err != nil {
			return err
		}
	}
	return h.tenure.Do(func(tx *catalog.Tx) error {
		if h.node = tx.Inode(h.id); h.node == nil {
			return fsys.ErrStale
		}
		c := &h.node.Custody
		if c.Epoch != seen.Custody.Epoch || h.node.Generation != seen.Generation || c.LapsesOf(h.self) != seen.Custody.LapsesOf(h.self) ||
			newcomer && (h.node.Queued.Data > 0 || h.node.Size != seen.Size) {
			return ErrElsewhere
		}
		if err := h.mayClaim(h.node, tx.View()); err != nil {
			return err
		}
		c.Drop(h.self)
		if c.Primary = h.tenure.TenureID; h.node.Queued.Data > 0 {
			unalign(c) // writes that were never answered may be on some copies only
		}
		c.Keepers = slices.Insert(c.Keepers, 0, catalog.Keeper{TenureID: h.tenure.TenureID, Whole: true})
		c.Epoch++
		return nil
	})
}

func unalign(c *catalog.Custody) {
	for i := range c.Keepers {
		if c.Keepers[i].TenureID != c.Primary {
			c.Keepers[i].Incarnation = 0
		}
	}
}

// resetToClean gives this node's bytes of a clean file the size that only
// keepers track.
func (h *hold) resetToClean(node *catalog.Inode) error {
	data, err := h.Open(node)
	if err != nil {
		return err
	}
	defer data.Release()
	h.applied.forget(node.ID)
	return data.SetState(node.Size, node.Size, 0)
}

// check returns the file if the hold still stands. Since reading the catalog
// needs a lease, no one else can have taken over up to then.
func (h *hold) check() (*catalog.Inode, error) {
	node, err := h.inode(h.id)
	if err != nil {
		return nil, err
	}
	return node, h.stands(node)
}

func (h *hold) stands(node *catalog.Inode) error {
	switch {
	case h.Catalog.Tenure() != h.tenure || h.tenure.Context.Err() != nil:
		return catalog.ErrFenced
	case node.Generation != h.node.Generation || node.Custody.LapsesOf(h.self) != h.node.Custody.LapsesOf(h.self):
		return ErrElsewhere
	case node.Custody.Primary == h.tenure.TenureID:
		return nil
	case h.tokenless && h.mayReadWithoutToken(node) && node.Home.Settled == h.node.Home.Settled:
		return nil
	}
	return ErrElsewhere
}

// checkView is check, with the members.
func (h *hold) checkView() (*catalog.Inode, catalog.View, error) {
	node, view, err := h.look(h.id)
	if err == nil {
		err = h.stands(node)
	}
	return node, view, err
}

// edit changes the file's record if the hold still stands.
func (h *hold) edit(change func(*catalog.Tx, *catalog.Inode) error) (node *catalog.Inode, err error) {
	err = h.tenure.Do(func(tx *catalog.Tx) error {
		if node = tx.Inode(h.id); node == nil {
			return fsys.ErrStale
		}
		if err := h.stands(node); err != nil {
			return err
		}
		return change(tx, node)
	})
	return node, err
}

// void has other nodes drop all that they hold of the file.
func (h *hold) void(ids ...fsys.NodeID) error {
	if len(ids) == 0 {
		return nil
	}
	node, err := h.edit(func(tx *catalog.Tx, node *catalog.Inode) error {
		c, view := &node.Custody, tx.View()
		for _, id := range ids {
			c.Void(id)
		}
		c.Lapses = slices.DeleteFunc(c.Lapses, func(l catalog.Lapse) bool { return view.Member(l.Node) == nil })
		return nil
	})
	if err != nil {
		return err
	}
	if c := h.censusOf(node, h.Catalog.LastView()); c.whole < c.wanted {
		h.wakeRepair()
	}
	h.askToTidy(keyOf(node), ids)
	return nil
}

func (h *hold) awaitAlignment(ctx context.Context) {
	view := h.Catalog.LastView()
	if h.node.Queued.Data == 0 || !slices.ContainsFunc(h.node.Custody.Keepers, func(k catalog.Keeper) bool {
		return k.Whole && isUp(view, k.Node) && !isAligned(k, view)
	}) {
		return
	}
	c := h.startCopying()
	select {
	case <-c.done:
	case <-time.After(time.Until(c.began.Add(alignWait))):
	case <-ctx.Done():
	}
}
