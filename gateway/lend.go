package gateway

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/nearside/nearside/internal/buffers"
	"github.com/nearside/nearside/internal/catalog"
	"github.com/nearside/nearside/internal/chunks"
	"github.com/nearside/nearside/internal/custody"
	"github.com/nearside/nearside/internal/fsys"
	"github.com/nearside/nearside/internal/mesh"
	"github.com/nearside/nearside/layout"
	"github.com/nearside/nearside/queue"
	"github.com/nearside/nearside/remote"
)

// peekLimit is how long a fetch waits for another node's cache while home could
// answer instead.
const peekLimit = 500 * time.Millisecond

// lending asks a node for ranges of home's file, which is valid up to Limit. The
// answer is their span, with only the ranges filled in.
type lending struct {
	File       fsys.FileID
	Generation uint64
	Ranges     []fsys.Range
	Limit      int64
	Who        fsys.Cred
	// Ahead only has them fetched. CachedOnly has nothing fetched.
	Ahead, CachedOnly bool
}

// byHolder sorts ranges by the node that caches them.
func (e *Export) byHolder(id fsys.FileID, ranges []fsys.Range) map[fsys.NodeID][]fsys.Range {
	if e.catalog.Mesh() == nil && len(ranges) > 0 {
		return map[fsys.NodeID][]fsys.Range{e.catalog.Self(): ranges}
	}
	holders, shares := custody.Holders(e.catalog.LastView()), map[fsys.NodeID][]fsys.Range{}
	for _, r := range ranges {
		for piece := range layout.Chunks(r) {
			holder := layout.ChunkKey(id, piece.Start).First(holders)
			shares[holder] = append(shares[holder], piece)
		}
	}
	return shares
}

// lacking is what file does not hold of r, even where it thinks itself shorter.
func lacking(file *chunks.File, r fsys.Range) []fsys.Range {
	return append(file.Missing(r), within([]fsys.Range{r}, fsys.Range{Start: file.State().Base, End: r.End})...)
}

// gather puts home's bytes for the missing ranges into buf, which stands for want.
func (c call) gather(node *catalog.Inode, want fsys.Range, missing []fsys.Range, limit int64, buf []byte) error {
	var holders errgroup.Group
	shares := c.byHolder(node.ID, missing)
	var missed atomic.Bool
	for holder, ranges := range shares {
		holders.Go(func() error {
			whole := span(ranges)
			lent := buffers.Get(int(whole.Len()))
			defer lent.Release()
			request := lending{File: node.ID, Generation: node.Generation, Ranges: ranges, Limit: limit, Who: c.who}
			err := c.borrow(holder, request, lent.Bytes, &missed)
			for _, r := range within(ranges, want) {
				copy(window(buf, want.Start, r), window(lent.Bytes, whole.Start, r))
			}
			return err
		})
	}
	_, here := shares[c.catalog.Self()]
	c.readAhead(node, want, limit, here)
	err := holders.Wait()
	if err == nil && missed.Load() {
		c.readAhead(node, want, limit, true)
	}
	return err
}

// borrow gets bytes from their holder, or caches them here if that is away.
func (c call) borrow(holder fsys.NodeID, request lending, into []byte, missed *atomic.Bool) error {
	if holder != c.catalog.Self() {
		wasMiss, _, err := c.calls.lend.Call(c.ctx, c.catalog.Mesh(), holder, request, nil, into)
		if wasMiss {
			missed.Store(true)
		}
		if !errors.Is(err, mesh.ErrUnreachable) && !errors.Is(err, custody.ErrElsewhere) {
			return err
		}
	}
	_, err := c.lendHere(request, into)
	return err
}

// lendHere serves a lending from this node's store, and reports whether it had
// to fetch.
func (c call) lendHere(request lending, into []byte) (missed bool, err error) {
	node, err := c.inodeOfGeneration(request.File, request.Generation)
	if err != nil {
		return false, err
	}
	file, err := c.custody.Open(node)
	if err != nil {
		return false, err
	}
	defer file.Release()
	if request.CachedOnly {
		return false, readRanges(file, request.Ranges, into)
	}
	if err := c.custody.Extend(c.ctx, node.ID, file, request.Limit); err != nil {
		return false, err
	}
	if request.Ahead {
		c.startFetches(node, file, request.Ranges, ahead)
		return false, nil
	}
	if err := readRanges(file, request.Ranges, into); !errors.Is(err, chunks.ErrMiss) {
		return false, err
	}
	pin, err := file.Borrow(span(request.Ranges))
	if err != nil {
		return true, err
	}
	defer pin.Release()
	if err := c.fetchMissing(node, file, request.Ranges); err != nil {
		return true, err
	}
	if err = readRanges(file, request.Ranges, into); errors.Is(err, chunks.ErrMiss) {
		err = chunks.ErrSuperseded
	}
	return true, err
}

func readRanges(file *chunks.File, ranges []fsys.Range, into []byte) error {
	for _, r := range ranges {
		if err := file.ReadClean(window(into, ranges[0].Start, r), r.Start); err != nil {
			return err
		}
	}
	return nil
}

// fetchMissing returns nil when it is worth reading the store again.
func (c call) fetchMissing(node *catalog.Inode, file *chunks.File, ranges []fsys.Range) error {
	err := c.miss(func() error {
		for _, f := range c.startFetches(node, file, ranges, onDemand) {
			if err := c.await(f.flight); err != nil && (f.user == c.who.UID || !errors.Is(err, fsys.ErrAccess)) {
				return err
			}
		}
		return nil
	})
	switch {
	case errors.Is(err, errDiverged):
		return c.settleWithHome(node.ID)
	case errors.Is(err, chunks.ErrFull):
		_, err = c.pause(nil) // other fetches hold all the room
	}
	return err
}

// settleWithHome sends a file's updates, which shows whether they explain why
// home's file is not as expected, or clash with another's change.
func (c call) settleWithHome(id fsys.FileID) error {
	err := c.miss(func() error {
		return c.link.Do(c.ctx, func(ctx context.Context, _ remote.Home) error { return c.queue.Flush(ctx, id, nil) })
	})
	if errors.Is(err, queue.ErrHeld) {
		return fmt.Errorf("the part of the file that is not cached has changed at home: %w", err)
	}
	return err
}

// fetchFromPeers looks for ranges on the nodes that held them before the members
// changed, or that wrote them. While a pass is under way some may be revoked
// here and not yet there, so then it does not look.
func (c call) fetchFromPeers(node *catalog.Inode, ranges []fsys.Range, into []byte) bool {
	if c.catalog.Mesh() == nil || node.Home.Writing.Active {
		return false
	}
	ctx := c.ctx
	if !c.link.Down() {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, peekLimit)
		defer cancel()
	}
	request := lending{File: node.ID, Generation: node.Generation, Ranges: ranges, CachedOnly: true}
	found := slices.ContainsFunc(layout.ChunkKey(node.ID, ranges[0].Start).Rank(c.others()), func(peer fsys.NodeID) bool {
		_, _, err := c.calls.lend.Call(ctx, c.catalog.Mesh(), peer, request, nil, into)
		return err == nil
	})
	latest, err := c.inodeOfGeneration(node.ID, node.Generation)
	return found && err == nil && latest.Home.Settled == node.Home.Settled
}
