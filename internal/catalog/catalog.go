// Package catalog keeps inodes, directory entries, their bindings to home and
// the queued updates as one Raft state machine, stored in Pebble on every node.
//
// Writers pass a function to Do, which runs on their own node. Readers see only
// what is committed. Each node reads its own copy under a lease from the leader,
// and a change first revokes the keys that it touches on all who hold one.
package catalog

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"path/filepath"
	"sync"
	"sync/atomic"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/bloom"
	lru "github.com/hashicorp/golang-lru/v2"

	"github.com/nearside/nearside/internal/fsys"
	"github.com/nearside/nearside/internal/mesh"
)

const (
	cachedInodes    = 1 << 16
	blockCacheBytes = 64 << 20
)

// Options configures a Catalog.
type Options struct {
	Dir    string
	Name   string
	Logger *slog.Logger
	// Cluster is nil for a node that is alone and uses no network.
	Cluster *ClusterOptions

	tuning *tuning // nil for the defaults
}

// ClusterOptions says how a node finds the others.
type ClusterOptions struct {
	Listen string
	// Peers are the founders. A node that is not listed can only join them.
	Peers  []string
	Secret []byte
	Roles  Roles // Application and Gateway, if zero
	// Agreed holds settings by name. They must equal those of the other live
	// members, witnesses aside.
	Agreed map[string]string
}

// Catalog is safe for concurrent use.
type Catalog struct {
	self     fsys.NodeID
	identity [8]byte
	logger   *slog.Logger
	tuning   tuning
	db       *pebble.DB
	log      *raftLog
	cluster  *cluster // nil if alone

	// applying is held by whoever applies an entry or a snapshot. It is taken
	// before view and listeners.
	applying sync.Mutex
	// view is held for writing while db and the fields below change. It
	// keeps reads of several keys consistent.
	view    sync.RWMutex
	inodes  *lru.Cache[fsys.FileID, *Inode]
	members atomic.Pointer[knownMembers]
	applied atomic.Uint64
	// unreadable is set once db is closed, or holds only part of a snapshot.
	unreadable error
	scans      sync.WaitGroup // that go on outside view

	// listeners guards watches, observers and fenceHooks.
	listeners  sync.Mutex
	watches    map[fsys.FileID][]*Watch
	observers  []func(Changes)
	fenceHooks []func()
	news       chan news
	announced  atomic.Uint64 // the last index that observers have heard of

	tenure   atomic.Pointer[Tenure]
	progress signal // raised on every change that await's callers look for
	requests chan *request

	stopped context.Context // its cause is why Do no longer works
	stop    context.CancelCauseFunc
	tasks   taskGroup
	close   func() error
}

// Open opens the catalog in o.Dir, or starts one. In a cluster it founds, joins
// or rejoins, for as long as ctx allows. It returns once this node has a tenure
// and can read all that was ever committed.
func Open(ctx context.Context, o Options) (*Catalog, error) {
	c, err := openState(o)
	if err != nil {
		return nil, fmt.Errorf("open the catalog: %w", err)
	}
	disarm := context.AfterFunc(ctx, func() { c.stop(context.Cause(ctx)) })
	if err = c.start(o); !disarm() && err == nil {
		err = context.Cause(ctx)
	}
	if err != nil {
		return nil, errors.Join(fmt.Errorf("open the catalog: %w", err), c.Close())
	}
	return c, nil
}

// openState opens all but the log.
func openState(o Options) (*Catalog, error) {
	c := &Catalog{
		logger: cmp.Or(o.Logger, slog.New(slog.DiscardHandler)), tuning: *cmp.Or(o.tuning, &defaultTuning),
		watches: map[fsys.FileID][]*Watch{}, news: make(chan news, maxUnannounced), requests: make(chan *request),
	}
	options := &pebble.Options{
		FormatMajorVersion: pebble.FormatTableFormatV6,
		CacheSize:          blockCacheBytes,
		MemTableSize:       16 << 20,
		Logger:             pebbleLogger{c.logger},
	}
	options.Levels[0].FilterPolicy = bloom.FilterPolicy(10)
	var err error
	if c.inodes, err = lru.New[fsys.FileID, *Inode](cachedInodes); err != nil {
		return nil, err
	}
	if c.db, err = pebble.Open(filepath.Join(o.Dir, "state"), options); err != nil {
		return nil, err
	}
	c.stopped, c.stop = context.WithCancelCause(context.Background())
	c.close = sync.OnceValue(c.shutDown)
	if err = c.loadPosition(); err == nil {
		c.log, err = openLog(o.Dir, c.logger)
	}
	if err != nil {
		return nil, errors.Join(err, c.Close())
	}
	c.announced.Store(c.applied.Load())
	c.tasks.spawn(c.announce)
	return c, nil
}

func (c *Catalog) start(o Options) error {
	file, err := openNodeFile(o.Dir, c.log)
	if err != nil {
		return err
	}
	if err := file.usable(); err != nil {
		return err
	}
	c.self = file.Node
	self := memberRecord{Member: Member{TenureID: TenureID{Node: c.self}, Name: o.Name, Roles: Application | Gateway}}
	if o.Cluster == nil {
		err = c.startAlone(file, self)
	} else {
		err = c.startInCluster(file, self, o.Cluster)
	}
	if err != nil {
		return err
	}
	var h header
	err = c.readLocal(func() error {
		_, err := c.load(headerKey, &h)
		return err
	})
	c.identity = h.Identity
	return err
}

func (c *Catalog) startAlone(file *nodeFile, self memberRecord) error {
	if file.blank() {
		if err := file.found(c.log, self); err != nil {
			return err
		}
	}
	if err := c.log.startAlone(c); err != nil {
		return err
	}
	if len(c.LastView().Members) > 1 {
		return errInCluster
	}
	c.tasks.spawn(c.commitRequests)
	err := c.Do(func(tx *Tx) error {
		members := open[membership](tx, membersKey)
		if members == nil || members.find(c.self) == nil {
			return errDamaged
		}
		old := members.find(c.self)
		if old.Roles == Witness {
			return errors.New("this data directory is a witness's, and holds no files: it cannot run alone")
		}
		self.Incarnation, self.Up = old.Incarnation+1, true
		*old = self
		return nil
	})
	c.tenure.Store(c.newTenure(self.TenureID))
	return err
}

// Identity tells this catalog from every other. All its nodes share it.
func (c *Catalog) Identity() [8]byte { return c.identity }

// Self is this node.
func (c *Catalog) Self() fsys.NodeID { return c.self }

// Mesh reaches the other nodes. It is nil if this one is alone.
func (c *Catalog) Mesh() *mesh.Mesh {
	if c.cluster == nil {
		return nil
	}
	return c.cluster.mesh
}

// Index is the position of the last change that this node has applied.
func (c *Catalog) Index() Index { return Index(c.applied.Load()) }

// Wait returns nil when ctx ends, or sooner the error that broke the catalog.
func (c *Catalog) Wait(ctx context.Context) error {
	select {
	case <-ctx.Done():
		return nil
	case <-c.stopped.Done():
	}
	if cause := context.Cause(c.stopped); !errors.Is(cause, errLeft) {
		return cause
	}
	<-ctx.Done()
	return nil
}

// Close stops the catalog and its mesh, and waits for the mesh's handlers. In a
// cluster it first tries, briefly, to mark this node down and to hand over the
// leadership. It may be called again, and during other calls, which then fail
// with ErrClosed.
func (c *Catalog) Close() error { return c.close() }

func (c *Catalog) shutDown() error {
	if c.cluster != nil && c.stopped.Err() == nil && c.Tenure() != nil {
		c.cluster.sayGoodbye()
	}
	c.stop(ErrClosed)
	var err error
	if c.cluster != nil {
		err = c.cluster.mesh.Close()
	}
	c.tasks.wait()
	if c.log != nil {
		err = errors.Join(err, c.log.close())
	}
	c.view.Lock()
	c.unreadable = ErrClosed
	c.view.Unlock()
	c.scans.Wait()
	return errors.Join(err, c.db.Close())
}

type pebbleLogger struct{ logger *slog.Logger }

func (l pebbleLogger) Infof(format string, args ...any) {
	l.logger.Debug("catalog storage", "detail", fmt.Sprintf(format, args...))
}

func (l pebbleLogger) Errorf(format string, args ...any) {
	l.logger.Error("catalog storage", "detail", fmt.Sprintf(format, args...))
}

// Fatalf must not return: Pebble calls it when going on could lose data.
func (l pebbleLogger) Fatalf(format string, args ...any) {
	l.Errorf(format, args...)
	panic("catalog storage failed: " + fmt.Sprintf(format, args...))
}
