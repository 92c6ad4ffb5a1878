// Package queue takes changes home: later, in parallel, and in dependent order.
//
// Updates are added inside the catalog transaction that makes the change. Each
// export's Queue follows the catalog, gives every update tokens on what it
// touches, and replays it once it is due and its tokens are exclusive. Since
// the queue is what moves files at home, it also knows where they are there.
//
// Every node follows the same catalog, and so holds the same tokens. Each
// replays the updates that are its own.
package queue

import (
	"context"
	"fmt"
	"log/slog"
	"path"
	"slices"
	"sync"
	"time"

	lru "github.com/hashicorp/golang-lru/v2"
	"golang.org/x/sync/semaphore"

	"github.com/nearside/nearside/internal/catalog"
	"github.com/nearside/nearside/internal/custody"
	"github.com/nearside/nearside/internal/fsys"
	"github.com/nearside/nearside/internal/mesh"
	"github.com/nearside/nearside/remote"
)

const (
	// maxUpdates is where an export stops taking changes other than removals.
	maxUpdates = 2_000_000
	// recheckEvery so long a node looks again at whose the others' updates are,
	// since a file can change hands while the members stay the same.
	recheckEvery = 10 * time.Second
)

// Options says which export a Queue serves.
type Options struct {
	Catalog *catalog.Catalog
	Custody *custody.Service
	Link    *remote.Link
	Export  catalog.Export
	SyncLag time.Duration
	Logger  *slog.Logger
}

// Queue holds one export's updates. It is safe for concurrent use.
type Queue struct {
	catalog *catalog.Catalog
	custody *custody.Service
	link    *remote.Link
	export  fsys.ExportID
	logger  *slog.Logger

	schedule *schedule
	urge     mesh.Method[urging, struct{}]
	hurried  chan struct{}
	inFlight *semaphore.Weighted // bytes on their way home
	clock    homeClock

	// verified says as of when a directory's handle was known to be good.
	verified *lru.Cache[fsys.FileID, catalog.Index]
}

// Open loads an export's updates.
func Open(o Options) (*Queue, error) {
	verified, err := lru.New[fsys.FileID, catalog.Index](1 << 16)
	if err != nil {
		return nil, err
	}
	q := &Queue{
		catalog: o.Catalog, custody: o.Custody, link: o.Link, export: o.Export.ID, logger: o.Logger,
		schedule: newSchedule(o.Export.ID, o.SyncLag, o.Catalog.Index),
		urge:     mesh.Method[urging, struct{}]{Name: fmt.Sprint("queue.urge.", o.Export.ID)},
		hurried:  make(chan struct{}, 1),
		inFlight: semaphore.NewWeighted(maxBytesInFlight),
		verified: verified,
	}
	q.catalog.Observe(q.schedule.follow)
	q.urge.Handle(q.catalog.Mesh(), q.serveUrging)
	return q, q.schedule.load(q.catalog.EachUpdate)
}

// Run replays updates until ctx ends.
func (q *Queue) Run(ctx context.Context) error {
	var workers sync.WaitGroup
	defer workers.Wait()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	workers.Go(func() { q.passOnHurry(ctx) })
	timer, recheck := time.NewTimer(0), time.NewTicker(recheckEvery)
	defer timer.Stop()
	defer recheck.Stop()
	for members := q.catalog.LastView().Changed; ctx.Err() == nil; {
		if err := q.schedule.load(q.catalog.EachUpdate); err != nil {
			return err
		}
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
		case <-members:
			members = q.catalog.LastView().Changed
			q.schedule.reconsider()
		case <-recheck.C:
			q.schedule.reconsider()
		}
	}
	return nil
}

// Counts returns how many changes wait for home, and how many of them are held.
func (q *Queue) Counts() (queued, held int) { return q.schedule.counts() }

// Full reports whether the queue is at its limit.
func (q *Queue) Full() bool {
	queued, _ := q.Counts()
	return queued >= maxUpdates
}

// Hurry makes every update due, and reports whether any can get anywhere.
func (q *Queue) Hurry() bool {
	select {
	case q.hurried <- struct{}{}:
	default:
	}
	return q.schedule.hurry() && !q.link.Down()
}

// Under reports whether any update is for something in or below dir.
func (q *Queue) Under(dir fsys.FileID) bool { return q.schedule.under(dir) }

// Held lists up to limit held updates, oldest first.
func (q *Queue) Held(limit int) []*catalog.Update {
	var held []*catalog.Update
	for _, seq := range q.schedule.heldSeqs() {
		if len(held) == limit {
			break
		}
		if u := q.readUpdate(seq); u != nil {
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

// readUpdate returns nil for an update that is finished or cannot be read.
func (q *Queue) readUpdate(seq catalog.Seq) *catalog.Update {
	u, _ := q.catalog.Update(seq)
	return u
}

func now() fsys.Time { return fsys.TimeOf(time.Now()) }
