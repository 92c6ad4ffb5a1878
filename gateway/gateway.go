// Package gateway is the cached file system that the fronts serve. It knows no
// protocol: it checks permissions, answers from the catalog and the chunk
// store, asks home for what they lack, and queues every change.
package gateway

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"log/slog"
	"path/filepath"
	"slices"
	"sync"

	"golang.org/x/sync/errgroup"

	"github.com/nearside/nearside/internal/catalog"
	"github.com/nearside/nearside/internal/chunks"
	"github.com/nearside/nearside/internal/fsys"
)

// ErrDifferentHome says that an export is pointed at what may be another home
// than the one its cache was filled from.
var ErrDifferentHome = errors.New("the export's home has changed")

// Options configures a Gateway.
type Options struct {
	// DataDir holds the catalog and the chunks. The caller keeps others out.
	DataDir   string
	CacheSize int64
	Exports   []ExportOptions
	Logger    *slog.Logger
}

// Gateway is a set of exports that share one cache.
type Gateway struct {
	catalog   *catalog.Catalog
	store     *chunks.Store
	cacheSize int64
	exports   []*Export
	verifier  fsys.Verifier
	logger    *slog.Logger

	// background is the context of work that outlives the call that began it.
	background context.Context
	stop       context.CancelFunc
	tasks      sync.WaitGroup
}

// Open opens or starts a cache. It never waits for home.
func Open(o Options) (*Gateway, error) {
	g := &Gateway{cacheSize: o.CacheSize, logger: o.Logger}
	g.background, g.stop = context.WithCancel(context.Background())
	if err := g.open(o); err != nil {
		return nil, errors.Join(err, g.Close())
	}
	return g, nil
}

func (g *Gateway) open(o Options) (err error) {
	if _, err := rand.Read(g.verifier[:]); err != nil {
		return err
	}
	if g.catalog, err = catalog.Open(context.Background(), catalog.Options{Dir: filepath.Join(o.DataDir, "catalog"), Logger: g.logger}); err != nil {
		return err
	}
	records, err := g.register(o.Exports)
	if err != nil {
		return err
	}
	g.store, err = chunks.Open(chunks.Options{Dir: filepath.Join(o.DataDir, "chunks"), Capacity: o.CacheSize, Logger: g.logger})
	if err != nil {
		return err
	}
	for i, options := range o.Exports {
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
	known, err := g.catalog.Exports()
	if err != nil {
		return nil, err
	}
	err = g.catalog.Do(func(tx *catalog.Tx) error {
		records = nil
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
	group.Go(func() error { return g.store.Run(ctx) })
	for _, e := range g.exports {
		for _, loop := range e.loops() {
			group.Go(func() error { loop(ctx); return nil })
		}
	}
	return group.Wait()
}

// Close makes everything durable. Run and all calls must have returned.
func (g *Gateway) Close() error {
	g.stop()
	g.tasks.Wait()
	var errs []error
	if g.store != nil {
		errs = append(errs, g.store.Close())
	}
	if g.catalog != nil {
		errs = append(errs, g.catalog.Close())
	}
	return errors.Join(errs...)
}

// Exports lists the exports, in the order of the Options.
func (g *Gateway) Exports() []*Export { return g.exports }

// WriteVerifier changes whenever unstable writes may have been lost.
func (g *Gateway) WriteVerifier() fsys.Verifier { return g.verifier }
