package gateway

import (
	"context"
	"errors"

	"golang.org/x/sync/errgroup"

	"github.com/nearside/nearside/internal/catalog"
	"github.com/nearside/nearside/internal/fsys"
	"github.com/nearside/nearside/remote"
)

const parallelChores = 16

func (e *Export) noticeChores(changes catalog.Changes) {
	for _, chore := range changes.Chores {
		if chore.Chore == catalog.DeleteData {
			wake(e.deletions)
		} else {
			wake(e.looseEnds)
		}
	}
}

// whenever runs do now and after each signal. What fails stays due.
func (e *Export) whenever(ctx context.Context, signal <-chan struct{}, do func() error) {
	for {
		if err := do(); err != nil && ctx.Err() == nil && !errors.Is(err, remote.ErrUnreachable) {
			e.logger.Warn("cannot clean up after a removed file", "cause", err)
		}
		select {
		case <-signal:
		case <-ctx.Done():
			return
		}
	}
}

// sweep does a chore for every file that it is due for. An outage ends it.
func (e *Export) sweep(chore catalog.Chore, do func(fsys.FileID) error) error {
	for after := fsys.FileID(0); ; {
		ids, err := e.catalog.Chores(chore, e.id, after, pageEntries)
		if len(ids) == 0 || err != nil {
			return err
		}
		var workers errgroup.Group
		workers.SetLimit(parallelChores)
		for _, id := range ids {
			workers.Go(func() error { return do(id) })
		}
		if err := workers.Wait(); err != nil {
			return err
		}
		if err := e.catalog.Do(func(tx *catalog.Tx) error {
			for _, id := range ids {
				if node := tx.Inode(id); chore == catalog.DeleteData || !hasEntriesToClear(node) {
					tx.FinishChore(chore, e.id, id)
				}
			}
			return nil
		}); err != nil {
			return err
		}
		after = ids[len(ids)-1]
	}
}

func (e *Export) deleteGarbage(ctx context.Context) { e.whenever(ctx, e.deletions, e.deleteGarbageNow) }

func (e *Export) deleteGarbageNow() error {
	e.deleting.Lock()
	defer e.deleting.Unlock()
	return e.sweep(catalog.DeleteData, e.queue.DeleteData)
}

// checkLooseEnds forgets files that vanished from a listing, once home confirms
// that they were removed and not moved.
func (e *Export) checkLooseEnds(ctx context.Context) {
	e.whenever(ctx, e.looseEnds, func() error {
		return e.sweep(catalog.CheckLoose, func(id fsys.FileID) error { return e.checkLoose(ctx, id) })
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
