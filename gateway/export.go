package gateway

import (
	"context"
	"log/slog"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	lru "github.com/hashicorp/golang-lru/v2"

	"github.com/nearside/nearside/internal/catalog"
	"github.com/nearside/nearside/internal/custody"
	"github.com/nearside/nearside/internal/fsys"
	"github.com/nearside/nearside/queue"
	"github.com/nearside/nearside/remote"
	"github.com/nearside/nearside/remote/spread"
)

// ExportOptions configures one export.
type ExportOptions struct {
	// Path is clean and absolute. The cache knows the export by it.
	Path string
	// Servers export the same files: home. The caller closes them after the Gateway.
	Servers []remote.Home
	// HomeNames identifies the servers. A list that shares none with the
	// last one gives ErrDifferentHome, unless AcceptHome is set.
	HomeNames  []string
	AcceptHome bool

	ReadOnly bool
	// BlockOffline makes a miss wait for the link instead of failing.
	BlockOffline bool
	RootSquash   bool
	ValidityLag  time.Duration
	SyncLag      time.Duration
	Clients      []netip.Prefix
}

// Export is one cached file system. It is safe for concurrent use.
//
// Its file operations check permissions, names and kinds, and return fsys's
// errors; any other is an I/O error. An Attr of Kind zero is unknown. A change
// survives power loss once it has returned, but for an unstable Write.
type Export struct {
	gateway *Gateway
	catalog *catalog.Catalog
	options ExportOptions
	id      fsys.ExportID
	root    fsys.FileID
	custody *custody.Service
	home    *spread.Home
	link    *remote.Link
	calls   peerCalls
	queue   *queue.Queue
	logger  *slog.Logger

	// What home confirmed and when, where that changed nothing in the catalog.
	checkedFiles *lru.Cache[fsys.FileID, fsys.Time]
	checkedNames *lru.Cache[catalog.Place, nameCheck]
	roundTrips   *lru.Cache[fsys.FileID, tripCount]
	readers      *lru.Cache[fsys.FileID, *readers]

	stats, lookups, listings flights
	fetches                  fetches
	tasks, parked            atomic.Int32

	homeSpace atomic.Pointer[fsys.Space]
	deletions chan struct{}
	garbage   garbage
	looseEnds chan struct{}
	pausing   sync.Mutex // keeps the link's pause in step with the catalog's
	pauses    chan struct{}
}

func newExport(g *Gateway, options ExportOptions, record catalog.Export) (*Export, error) {
	e := &Export{
		gateway: g, catalog: g.catalog, custody: g.custody, options: options, id: record.ID, root: record.Root,
		logger:       g.logger.With("export", options.Path),
		checkedFiles: newCache[fsys.FileID, fsys.Time](1 << 18),
		checkedNames: newCache[catalog.Place, nameCheck](1 << 16),
		roundTrips:   newCache[fsys.FileID, tripCount](1 << 12),
		readers:      newCache[fsys.FileID, *readers](1 << 12),
		deletions:    make(chan struct{}, 1),
		looseEnds:    make(chan struct{}, 1),
		pauses:       make(chan struct{}, 1),
	}
	e.home = spread.New(spread.Options{Export: options.Path, Servers: options.Servers, Catalog: g.catalog, Logger: e.logger})
	e.home.Pause(record.Paused)
	e.link = remote.NewLink(e.home, record.Paused, e.logger)
	g.catalog.Observe(e.notice)
	var err error
	e.queue, err = queue.Open(queue.Options{
		Catalog: g.catalog, Custody: g.custody, Link: e.link, Export: record, SyncLag: options.SyncLag, Logger: e.logger,
	})
	if err != nil {
		return nil, err
	}
	e.answerPeers()
	return e, nil
}

// notice follows the catalog, whichever node changed it.
func (e *Export) notice(changes catalog.Changes) {
	if len(changes.Exports) > 0 || changes.Reset {
		wake(e.pauses)
	}
	for _, due := range changes.Chores {
		switch {
		case due.Export != e.id:
		case due.Chore == catalog.DeleteData:
			e.garbage.add(due.File)
			wake(e.deletions)
		default:
			wake(e.looseEnds)
		}
	}
}

func newCache[K comparable, V any](size int) *lru.Cache[K, V] {
	cache, err := lru.New[K, V](size)
	if err != nil {
		panic(err) // only a size below one fails
	}
	return cache
}

func (e *Export) loops() []func(context.Context) {
	return []func(context.Context){
		func(ctx context.Context) { e.link.Run(ctx, e.greet) },
		e.home.Run, e.followPause, e.deleteGarbage, e.checkLooseEnds, e.watchHomeSpace, e.watchDirtyShare,
	}
}

func (e *Export) greet(ctx context.Context, home remote.Home) error {
	if err := e.queue.BindRoot(ctx, home); err != nil {
		return err
	}
	if root, err := e.inode(e.root); err == nil {
		_ = e.askSpace(ctx, home, remote.Handle(root.Home.Handle)) // the old figures will do
	}
	wake(e.looseEnds)
	return nil
}

// ID tells the export from the gateway's others, for good.
func (e *Export) ID() fsys.ExportID { return e.id }

// Path is where clients mount the export.
func (e *Export) Path() string { return e.options.Path }

// Clients lists the networks that may use the export.
func (e *Export) Clients() []netip.Prefix { return e.options.Clients }

// Root is the top directory.
func (e *Export) Root() fsys.FileID { return e.root }

// Admit says who a caller counts as, or refuses its address. A front calls it
// for every call.
func (e *Export) Admit(client netip.Addr, claimed fsys.Cred) (fsys.Cred, error) {
	client = client.Unmap().WithZone("")
	if !slices.ContainsFunc(e.options.Clients, func(p netip.Prefix) bool { return p.Contains(client) }) {
		return fsys.Cred{}, fsys.ErrAccess
	}
	if e.options.RootSquash {
		return squashRoot(claimed), nil
	}
	return claimed, nil
}

// inode returns a file of this export that exists, without asking home.
func (e *Export) inode(id fsys.FileID) (*catalog.Inode, error) {
	node, err := e.catalog.Inode(id)
	if err != nil {
		return nil, err
	}
	return e.live(node)
}

func (e *Export) live(node *catalog.Inode) (*catalog.Inode, error) {
	if !exists(node) || node.Export != e.id {
		return nil, fsys.ErrStale
	}
	return node, nil
}

func exists(node *catalog.Inode) bool { return node != nil && !node.Gone }

func now() fsys.Time { return fsys.TimeOf(time.Now()) }

func wake(signal chan<- struct{}) {
	select {
	case signal <- struct{}{}:
	default:
	}
}
