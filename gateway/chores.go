package gateway

import (
	"context"
	"errors"
	"slices"
	"sync"

	"golang.org/x/sync/errgroup"

	"github.com/nearside/nearside/internal/catalog"
	"github.com/nearside/nearside/internal/chunks"
	"github.com/nearside/nearside/internal/custody"
	"github.com/nearside/nearside/internal/fsys"
	"github.com/nearside/nearside/layout"
	"github.com/nearside/nearside/remote"
)

const parallelChores = 16

// whenever runs do now, and after each signal or change of members. What fails stays due.
func (e *Export) whenever(ctx context.Context, signal <-chan struct{}, do func() error) {
	for {
		members := e.catalog.LastView().Changed
		if err := do(); err != nil && ctx.Err() == nil && !errors.Is(err, remote.ErrUnreachable) && !errors.Is(err, fsys.ErrBusy) {
			e.logger.Warn("background work failed", "cause", err)
		}
		select {
		case <-members:
		case <-signal:
		case <-ctx.Done():
			return
		}
	}
}

func inParallel(ids []fsys.FileID, do func(fsys.FileID) error) error {
	var workers errgroup.Group
	workers.SetLimit(parallelChores)
	for _, id := range ids {
		workers.Go(func() error { return do(id) })
	}
	return workers.Wait()
}

// sweep does a chore for every file that it is due for. An outage ends it.
func (e *Export) sweep(chore catalog.Chore, do func([]fsys.FileID) error) error {
	for after := fsys.FileID(0); ; {
		ids, err := e.catalog.Chores(chore, e.id, after, pageEntries)
		if len(ids) == 0 || err != nil {
			return err
		}
		after = ids[len(ids)-1]
		if err := do(ids); err != nil {
			return err
		}
	}
}

// ours keeps the files whose chores fall to this node.
func (e *Export) ours(ids []fsys.FileID) []fsys.FileID {
	holders := custody.Holders(e.catalog.LastView())
	return slices.DeleteFunc(ids, func(id fsys.FileID) bool { return layout.FileKey(id).First(holders) != e.catalog.Self() })
}

func (e *Export) finishChores(chore catalog.Chore, ids []fsys.FileID) error {
	if len(ids) == 0 {
		return nil
	}
	return e.catalog.Do(func(tx *catalog.Tx) error {
		for _, id := range ids {
			if chore == catalog.DeleteData || !hasEntriesToClear(tx.Inode(id)) {
				tx.FinishChore(chore, e.id, id)
			}
		}
		return nil
	})
}

// garbage is the files whose data this node has yet to delete. Every node hears
// of each; one that is away finds its leftovers when it is back.
type garbage struct {
	deleting sync.Mutex
	mu       sync.Mutex
	files    []fsys.FileID
}

func (g *garbage) add(id fsys.FileID) {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.files = append(g.files, id)
}

func (g *garbage) take() (files []fsys.FileID) {
	g.mu.Lock()
	defer g.mu.Unlock()
	files, g.files = g.files, nil
	return files
}

func (e *Export) deleteGarbage(ctx context.Context) {
	swept := false
	e.whenever(ctx, e.deletions, func() (err error) {
		if !swept {
			err = e.sweep(catalog.DeleteData, func(ids []fsys.FileID) error { return e.deleteData(ctx, ids) })
		}
		err = errors.Join(err, e.deleteGarbageNow(ctx))
		swept = err == nil
		return err
	})
}

func (e *Export) deleteGarbageNow(ctx context.Context) error {
	e.garbage.deleting.Lock()
	defer e.garbage.deleting.Unlock()
	var errs []error
	for ids := range slices.Chunk(e.garbage.take(), pageEntries) {
		errs = append(errs, e.deleteData(context.WithoutCancel(ctx), ids))
	}
	return errors.Join(errs...)
}

func (e *Export) deleteData(ctx context.Context, ids []fsys.FileID) error {
	if err := inParallel(ids, func(id fsys.FileID) error {
		return e.custody.Delete(ctx, chunks.Key{Export: e.id, File: id})
	}); err != nil {
		return err
	}
	return e.finishChores(catalog.DeleteData, e.ours(ids))
}

// checkLooseEnds forgets files that vanished from a listing, once home confirms
// that they were removed and not moved.
func (e *Export) checkLooseEnds(ctx context.Context) {
	e.whenever(ctx, e.looseEnds, func() error {
		return e.sweep(catalog.CheckLoose, func(ids []fsys.FileID) error {
			ids = e.ours(ids)
			if err := inParallel(ids, func(id fsys.FileID) error { return e.checkLoose(ctx, id) }); err != nil {
				return err
			}
			return e.finishChores(catalog.CheckLoose, ids)
		})
	})
}

func (e *Export) checkLoose(ctx context.Context, id fsys.FileID) error {
	when := e.askNow()
	node, err := e.catalog.Inode(id)
	switch {
	case node == nil || node.Names > 0:
		return err
	case node.Gone:
		return e.clearEntries(id)
	}
	_, err = e.queue.Stat(ctx, fsys.Cred{UID: node.UID, GID: node.GID}, id)
	if err = e.noteIfLost(id, when, err); errors.Is(err, remote.ErrUnreachable) {
		return err
	}
	return ctx.Err()
}

func hasEntriesToClear(node *catalog.Inode) bool {
	return node != nil && node.Gone && node.Listing.Children > 0
}

// clearEntries empties a directory that is gone, which leaves its children loose.
func (e *Export) clearEntries(id fsys.FileID) error {
	for {
		_, children, err := e.catalog.Children(id, 0, pageEntries)
		if len(children) == 0 || err != nil {
			return err
		}
		if err := e.catalog.Do(func(tx *catalog.Tx) error {
			if dir := tx.Inode(id); dir != nil {
				for _, child := range children {
					tx.SetChild(dir, child.Name, nil)
				}
			}
			return nil
		}); err != nil {
			return err
		}
	}
}
