package custody

import (
	"context"
	"errors"
	"maps"
	"slices"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/nearside/nearside/internal/buffers"
	"github.com/nearside/nearside/internal/catalog"
	"github.com/nearside/nearside/internal/chunks"
	"github.com/nearside/nearside/internal/fsys"
	"github.com/nearside/nearside/internal/mesh"
)

const (
	parallelRepairs = 32
	// The dirty files are gone through after each change of members, again soon
	// while something is left to do, and now and then in any case.
	repairSoon  = 500 * time.Millisecond
	repairEvery = time.Minute
	tidyPage    = 1024
)

// Run keeps the copies of dirty files complete, until ctx ends.
func (s *Service) Run(ctx context.Context) {
	if s.mesh == nil {
		return
	}
	var tidied *catalog.Tenure
	for degraded := false; ctx.Err() == nil; {
		view, tenure := s.Catalog.LastView(), s.Catalog.Tenure()
		degraded = s.report(view, degraded)
		began, wait := time.Now(), repairEvery
		if !s.repairAll(ctx) || slices.ContainsFunc(view.Members, func(m catalog.Member) bool { return m.Leaving }) {
			wait = max(repairSoon, time.Since(began))
		}
		// Between tenures this node may have missed the removal of any file.
		if s.tidyAll(ctx, tidied == tenure) == nil {
			tidied = tenure
		}
		select {
		case <-ctx.Done():
		case <-view.Changed:
		case <-time.After(wait):
		case <-s.repairs:
			_ = s.pause(ctx, view, repairSoon)
		}
	}
}

func (s *Service) wakeRepair() {
	select {
	case s.repairs <- struct{}{}:
	default:
	}
}

func (s *Service) report(view catalog.View, was bool) (degraded bool) {
	nodes := len(Holders(view))
	switch degraded = nodes < s.Copies; {
	case degraded == was:
	case !degraded:
		s.Logger.Info("enough nodes are up for the copies asked for", "nodes", nodes, "copies", s.Copies)
	case s.RefuseDegraded:
		s.Logger.Error("too few nodes are up for the copies asked for: writes wait", "nodes", nodes, "copies", s.Copies)
	default:
		s.Logger.Error("too few nodes are up for the copies asked for: losing one more can lose unsent data", "nodes", nodes, "copies", s.Copies)
	}
	return degraded
}

// FilesShort counts this node's dirty files that lack a copy they could have.
func (s *Service) FilesShort() int { return int(s.short.Load()) }

// EachDirty visits every file with unsent data, on whichever node.
func EachDirty(c *catalog.Catalog, visit func(*catalog.Inode)) error {
	dirty := map[fsys.FileID]struct{}{}
	err := c.Settle()
	if err == nil {
		err = c.EachUpdate(func(u *catalog.Update) {
			if u.Op == catalog.OpData {
				dirty[u.Object] = struct{}{}
			}
		})
	}
	for _, id := range slices.Sorted(maps.Keys(dirty)) {
		var node *catalog.Inode
		if err == nil {
			node, err = c.Inode(id)
		}
		if node != nil && node.Queued.Data > 0 {
			visit(node)
		}
	}
	return err
}

func (s *Service) repairAll(ctx context.Context) (complete bool) {
	var needy []fsys.FileID
	err := EachDirty(s.Catalog, func(node *catalog.Inode) {
		view := s.Catalog.LastView()
		if primary, _ := Primary(node, view); primary != s.self {
			return
		}
		if c := s.censusOf(node, view); !view.Live(node.Custody.Primary) || c.whole < c.wanted || c.unaligned > 0 ||
			len(c.surplus) > 0 || !slices.Contains(Holders(view), s.self) {
			needy = append(needy, node.ID)
		}
	})
	s.short.Store(int64(len(needy)))
	var repairs errgroup.Group
	var failed atomic.Bool
	repairs.SetLimit(parallelRepairs)
	for _, id := range needy {
		repairs.Go(func() error {
			if enough, err := s.repair(ctx, id); enough || errors.Is(err, fsys.ErrStale) {
				s.short.Add(-1)
			} else {
				failed.Store(true)
			}
			return nil
		})
	}
	_ = repairs.Wait()
	return err == nil && !failed.Load()
}

func (s *Service) repair(ctx context.Context, id fsys.FileID) (enough bool, err error) {
	h, err := s.hold(ctx, id, toWrite)
	if err != nil {
		return false, err
	}
	defer h.release()
	c, err := h.complete(ctx)
	if err != nil || c.whole < c.wanted {
		return false, err
	}
	// A node that is down and has no replacement may come back with its copy.
	view := s.Catalog.LastView()
	err = h.void(slices.DeleteFunc(c.surplus, func(id fsys.NodeID) bool {
		return c.whole < s.Copies && view.Member(id) != nil && !isUp(view, id)
	})...)
	if err == nil && !slices.Contains(Holders(view), s.self) {
		err = h.resign(ctx)
	}
	return err == nil, err
}

// Delete frees what this node holds of a file that is gone.
func (s *Service) Delete(ctx context.Context, key chunks.Key) error {
	f := s.use(key.File)
	defer s.done(f)
	// The lock waits out the writes that still found the file.
	return f.ranges.with(ctx, wholeFile, exclusive, func() error { return s.Store.Delete(key) })
}

// tidy drops what this node holds of a file if that is void, or the file gone.
func (s *Service) tidy(ctx context.Context, key chunks.Key) error {
	node, err := s.inode(key.File)
	if errors.Is(err, fsys.ErrStale) {
		return s.Delete(ctx, key)
	}
	if err != nil || len(node.Custody.Lapses) == 0 {
		return err
	}
	data, err := s.Open(node)
	if err == nil {
		data.Release()
	}
	return err
}

func (s *Service) tidyAll(ctx context.Context, dirtyOnly bool) error {
	for after := (chunks.Key{}); ctx.Err() == nil; {
		keys, err := s.Store.Files(after, tidyPage, dirtyOnly)
		if len(keys) == 0 || err != nil {
			return err
		}
		for _, after = range keys {
			if err := s.tidy(ctx, after); err != nil {
				return err
			}
		}
	}
	return ctx.Err()
}

var tidyMethod = mesh.Method[chunks.Key, struct{}]{Name: "custody.tidy"}

// askToTidy frees void copies sooner than their nodes' next round would.
func (s *Service) askToTidy(key chunks.Key, ids []fsys.NodeID) {
	view := s.Catalog.LastView()
	for _, id := range ids {
		if id == s.self {
			s.tasks.Go(func() { _ = s.tidy(s.background, key) })
		} else if isUp(view, id) {
			s.tasks.Go(func() { _, _, _ = tidyMethod.Call(s.background, s.mesh, id, key, nil, nil) })
		}
	}
}

func (s *Service) serveTidy(ctx context.Context, _ fsys.NodeID, key chunks.Key, _ []byte) (struct{}, *buffers.Buffer, error) {
	return struct{}{}, nil, s.tidy(ctx, key)
}
