// Package gateway is the cached file system that the fronts serve. It knows no
// protocol: it checks permissions, answers from the catalog and the chunk
// store, asks home for what they lack, and queues every change.
package gateway

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/nearside/nearside/internal/catalog"
	"github.com/nearside/nearside/internal/chunks"
	"github.com/nearside/nearside/internal/custody"
	"github.com/nearside/nearside/internal/fsys"
	"github.com/nearside/nearside/layout"
)

// stopLimit is how long background work gets to end in good order.
const stopLimit = 2 * time.Second

// ErrDifferentHome says that an export is pointed at what may be another home
// than the one its cache was filled from.
var ErrDifferentHome = errors.New("the export's home has changed")

// Options configures a Gateway.
type Options struct {
	// DataDir holds the catalog and the chunks. The caller keeps others out.
	DataDir   string
	CacheSize int64
	Exports   []ExportOptions
	// Name is this node's. Without Cluster it is alone.
	Name    string
	Cluster *ClusterOptions
	Logger  *slog.Logger
}

// Gateway is a set of exports that share one cache.
type Gateway struct {
	catalog   *catalog.Catalog
	store     *chunks.Store
	custody   *custody.Service
	cacheSize int64
	copies    int
	exports   []*Export
	verifier  atomic.Pointer[verifier]
	// draining says that the last node is leaving, and takes no more changes.
	draining atomic.Bool
	leaving  sync.Mutex
	logger   *slog.Logger

	// background is the context of work that outlives the call that began it.
	background context.Context
	stop       context.CancelFunc
	tasks      sync.WaitGroup
}

// Open opens or starts a cache. It waits for a quorum of the cluster until ctx
// ends, and never for home.
func Open(ctx context.Context, o Options) (*Gateway, error) {
	g := &Gateway{cacheSize: o.CacheSize, copies: 1, logger: o.Logger}
	g.background, g.stop = context.WithCancel(context.Background())
	if err := g.open(ctx, o); err != nil {
		return nil, errors.Join(err, g.Close())
	}
	return g, nil
}

func (g *Gateway) open(ctx context.Context, o Options) (err error) {
	cluster := ClusterOptions{Roles: catalog.Application | catalog.Gateway, Copies: 1}
	if o.Cluster != nil {
		cluster = *o.Cluster
	}
	g.copies = max(cluster.Copies, 1)
	if err := checkCatalogIsThere(o.DataDir); err != nil {
		return err
	}
	g.catalog, err = catalog.Open(ctx, catalog.Options{Dir: catalogDir(o.DataDir), Name: o.Name, Logger: g.logger, Cluster: o.forCatalog()})
	if err != nil || cluster.Roles&catalog.Witness != 0 {
		return err
	}
	if err := g.checkChunksAreThere(o.DataDir); err != nil {
		return err
	}
	records, err := g.register(o.Exports)
	if err != nil {
		return err
	}
	store, err := chunks.Open(chunks.Options{Dir: chunksDir(o.DataDir), Capacity: o.CacheSize, Logger: g.logger})
	if err != nil {
		return err
	}
	g.store, g.custody = store, custody.New(custody.Options{
		Catalog: g.catalog, Store: store, Capacity: o.CacheSize, Logger: g.logger,
		Copies: g.copies, RefuseDegraded: cluster.RefuseDegraded, Cover: g.coverWrites,
		Rank: func(file fsys.FileID, nodes []fsys.NodeID) []fsys.NodeID { return layout.FileKey(file).Rank(nodes) },
	})
	for i, options := range o.Exports {
		if cluster.Roles&catalog.Gateway == 0 {
			options.Servers = nil
		}
		export, err := newExport(g, options, records[i])
		if err != nil {
			return err
		}
		g.exports = append(g.exports, export)
	}
	return nil
}

// register finds or adds the record of every export, or changes nothing.
func (g *Gateway) register(exports []ExportOptions) (records []catalog.Export, err error) {
	var known []catalog.Export
	err = g.catalog.Do(func(tx *catalog.Tx) error {
		records, known = nil, tx.Exports()
		for _, options := range exports {
			var record *catalog.Export
			if i := slices.IndexFunc(known, func(e catalog.Export) bool { return e.Path == options.Path }); i >= 0 {
				record = tx.Export(known[i].ID)
			} else {
				record = addExport(tx, options.Path)
			}
			if err := pointAtHome(tx, record, options); err != nil {
				return err
			}
			records = append(records, *record)
		}
		return nil
	})
	if err != nil {
		return nil, err
	}
	return records, g.warnOfLeftovers(known, records)
}

func addExport(tx *catalog.Tx, path string) *catalog.Export {
	record, root := tx.NewExport(path)
	// Until home has been seen, anyone may start work here.
	root.Mode, root.Size = fsys.Sticky|0o777, dirSize
	root.ATime, root.MTime, root.CTime = now(), now(), now()
	return record
}

func pointAtHome(tx *catalog.Tx, record *catalog.Export, options ExportOptions) error {
	same := slices.ContainsFunc(options.HomeNames, func(name string) bool { return slices.Contains(record.HomeNames, name) })
	root := tx.Inode(record.Root)
	used := root.Bound() && root.Listing.Children > 0 || root.Busy()
	if !same && used && !options.AcceptHome {
		return fmt.Errorf("%w: %s holds data from %q and is now given %q", ErrDifferentHome, record.Path, record.HomeNames, options.HomeNames)
	}
	if !same || options.AcceptHome {
		record.AnyRoot = true
		root.Home.Checked, root.Listing.At, root.Listing.Of = 0, 0, catalog.Stamp{}
	}
	record.HomeNames = options.HomeNames
	return nil
}

func (g *Gateway) warnOfLeftovers(known, served []catalog.Export) error {
	left := slices.DeleteFunc(known, func(e catalog.Export) bool {
		return slices.ContainsFunc(served, func(s catalog.Export) bool { return s.ID == e.ID })
	})
	if len(left) == 0 {
		return nil
	}
	queued := map[fsys.ExportID]int{}
	err := g.catalog.EachUpdate(func(u *catalog.Update) { queued[u.Export]++ })
	for _, e := range left {
		if queued[e.ID] > 0 {
			g.logger.Warn("an export that is no longer configured has changes that home lacks; they are kept until it is back",
				"export", e.Path, "queued_updates", queued[e.ID])
		}
	}
	return err
}

// Run does the background work. It returns nil when ctx ends, or an error if
// the local disk fails.
func (g *Gateway) Run(ctx context.Context) error {
	defer g.stop()
	group, ctx := errgroup.WithContext(ctx)
	group.Go(func() error { return g.catalog.Wait(ctx) })
	if g.store != nil {
		context.AfterFunc(ctx, g.custody.Stop)
		group.Go(func() error { return g.store.Run(ctx) })
		group.Go(func() error { g.custody.Run(ctx); return nil })
	}
	for _, e := range g.exports {
		for _, loop := range e.loops() {
			group.Go(func() error { loop(ctx); return nil })
		}
		group.Go(func() error { return e.queue.Run(ctx) })
	}
	ended := make(chan error, 1)
	go func() { ended <- group.Wait() }()
	<-ctx.Done()
	select {
	case err := <-ended:
		return err
	case <-time.After(stopLimit):
		_ = g.catalog.Close() // ends the waits for a quorum; Close reports how it went
		return <-ended
	}
}

// Close makes everything durable. Run and all calls must have returned.
func (g *Gateway) Close() error {
	g.stop()
	if g.catalog == nil {
		return nil
	}
	if g.store == nil {
		return g.catalog.Close()
	}
	// The catalog goes first. That ends the other nodes' calls and all waits for a quorum.
	g.custody.Stop()
	err := g.catalog.Close()
	g.tasks.Wait()
	g.custody.Close()
	return errors.Join(err, g.store.Close())
}

// Exports lists the exports, in the order of the Options.
func (g *Gateway) Exports() []*Export { return g.exports }
