// Package queue takes changes home: later, in parallel, and in dependent order.
//
// Updates are added inside the catalog transaction that makes the change. Each
// export's Queue follows the catalog, gives every update tokens on what it
// touches, and replays it once it is due and its tokens are exclusive. Since
// the queue is what moves files at home, it also knows where they are there.
package queue

import (
	"context"
	"log/slog"
	"path"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	lru "github.com/hashicorp/golang-lru/v2"
	"golang.org/x/sync/semaphore"

	"github.com/nearside/nearside/internal/catalog"
	"github.com/nearside/nearside/internal/chunks"
	"github.com/nearside/nearside/internal/fsys"
	"github.com/nearside/nearside/remote"
)

// maxUpdates is where an export stops taking changes other than removals.
const maxUpdates = 2_000_000

// Options says which export a Queue serves.
type Options struct {
	Catalog *catalog.Catalog
	Store   *chunks.Store
	Link    *remote.Link
	Export  catalog.Export
	SyncLag time.Duration
	Logger  *slog.Logger
}

// Queue holds one export's updates. It is safe for concurrent use.
type Queue struct {
	catalog *catalog.Catalog
	store   *chunks.Store
	link    *remote.Link
	export  fsys.ExportID
	logger  *slog.Logger

	schedule *schedule
	// writers are held for reading from the moment a write learns which update
	// covers it until it is in the store.
	writers  [256]sync.RWMutex
	inFlight *semaphore.Weighted // bytes on their way home
	clock    homeClock

	// moving counts directory renames in progress; lastMove dates the latest
	// one. verified says as of when a directory's handle was known to be good.
	moving   atomic.Int32
	lastMove atomic.Uint64
	verified *lru.Cache[fsys.FileID, catalog.Index]
}

// Open loads an export's updates. No transaction may be running.
func Open(o Options) (*Queue, error) {
	verified, err := lru.New[fsys.FileID, catalog.Index](1 << 16)
	if err != nil {
		return nil, err
	}
	q := &Queue{
		catalog: o.Catalog, store: o.Store, link: o.Link, export: o.Export.ID, logger: o.Logger,
		schedule: newSchedule(o.Export.ID, o.SyncLag),
		inFlight: semaphore.NewWeighted(maxBytesInFlight),
		verified: verified,
	}
	q.lastMove.Store(uint64(q.catalog.Index() + 1)) // one may have been cut short
	if err := q.catalog.EachUpdate(func(u *catalog.Update) {
		q.schedule.follow(catalog.Changes{Updates: []*catalog.Update{u}})
	}); err != nil {
		return nil, err
	}
	q.catalog.Observe(q.schedule.follow)
	return q, nil
}

// Run replays updates until ctx ends.
func (q *Queue) Run(ctx context.Context) {
	var workers sync.WaitGroup
	defer workers.Wait()
	timer := time.NewTimer(0)
	defer timer.Stop()
	for ctx.Err() == nil {
		link, linkChanged := q.link.Status()
		start, idle := q.schedule.next(time.Now(), link.Up)
		for _, seq := range start {
			workers.Go(func() { q.schedule.returned(seq, q.replay(ctx, seq), time.Now()) })
		}
		timer.Reset(idle)
		select {
		case <-ctx.Done():
		case <-timer.C:
		case <-linkChanged:
		case <-q.schedule.changed:
		}
	}
}

// Counts returns how many changes wait for home, and how many of them are held.
func (q *Queue) Counts() (queued, held int) { return q.schedule.counts() }

// Full reports whether the queue is at its limit.
func (q *Queue) Full() bool {
	queued, _ := q.Counts()
	return queued >= maxUpdates
}

// Hurry makes every update due, and reports whether any can get anywhere.
func (q *Queue) Hurry() bool { return q.schedule.hurry() && !q.link.Down() }

// Under reports whether any update is for something in or below dir.
func (q *Queue) Under(dir fsys.FileID) bool { return q.schedule.under(dir) }

// Held lists up to limit held updates, oldest first.
func (q *Queue) Held(limit int) []*catalog.Update {
	var held []*catalog.Update
	for _, seq := range q.schedule.heldSeqs() {
		if len(held) == limit {
			break
		}
		if u, err := q.catalog.Update(seq); err == nil && u != nil {
			held = append(held, u)
		}
	}
	return held
}

// PathOf names what u is about, from the export's top.
func (q *Queue) PathOf(u *catalog.Update) string {
	var names []string
	id := u.Object
	if u.At.Dir != 0 {
		names, id = []string{u.At.Name}, u.At.Dir
	}
	for range catalog.MaxDepth {
		node, err := q.catalog.Inode(id)
		if err != nil || node == nil || node.IsRoot() {
			break
		}
		names, id = append(names, node.Place.Name), node.Place.Dir
	}
	slices.Reverse(names)
	return path.Join(names...)
}

// inode is catalog.Inode for a file that should exist.
func (q *Queue) inode(id fsys.FileID) (*catalog.Inode, error) {
	node, err := q.catalog.Inode(id)
	if err == nil && node == nil {
		err = fsys.ErrStale
	}
	return node, err
}

func now() fsys.Time { return fsys.TimeOf(time.Now()) }
