// Package catalog keeps inodes, directory entries, their bindings to home and
// the queued updates as one Raft state machine, stored in Pebble.
//
// Readers see only what is committed. Writers pass a function to Do.
package catalog

import (
	"context"
	"crypto/rand"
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
)

const (
	cachedInodes    = 1 << 16
	blockCacheBytes = 64 << 20
)

// ErrClosed is returned by Do after Close.
var ErrClosed = errors.New("the catalog is closed")

// Catalog is safe for concurrent use.
type Catalog struct {
	db       *pebble.DB
	log      *raftLog
	identity [8]byte
	applied  atomic.Uint64

	// view is held for writing while an entry is applied. It keeps reads of
	// several keys consistent, and inodes in step with db.
	view   sync.RWMutex
	inodes *lru.Cache[fsys.FileID, *Inode]

	// listeners guards watches and observers. It is taken after view.
	listeners sync.Mutex
	watches   map[fsys.FileID][]*Watch
	observers []func(Changes)

	requests  chan *request
	stopped   context.Context // its cause is why Do no longer works
	stop      context.CancelCauseFunc
	committer sync.WaitGroup
}

// Open opens the catalog in dir, or starts one, and returns once all that was
// ever committed can be read.
func Open(dir string, logger *slog.Logger) (*Catalog, error) {
	options := &pebble.Options{
		FormatMajorVersion: pebble.FormatTableFormatV6,
		CacheSize:          blockCacheBytes,
		MemTableSize:       16 << 20,
		Logger:             pebbleLogger{logger},
	}
	options.Levels[0].FilterPolicy = bloom.FilterPolicy(10)
	db, err := pebble.Open(filepath.Join(dir, "state"), options)
	if err != nil {
		return nil, fmt.Errorf("open the catalog: %w", err)
	}
	c := &Catalog{db: db, watches: map[fsys.FileID][]*Watch{}, requests: make(chan *request)}
	c.stopped, c.stop = context.WithCancelCause(context.Background())
	if err := c.start(dir, logger); err != nil {
		return nil, errors.Join(fmt.Errorf("open the catalog: %w", err), c.Close())
	}
	return c, nil
}

func (c *Catalog) start(dir string, logger *slog.Logger) (err error) {
	if c.inodes, err = lru.New[fsys.FileID, *Inode](cachedInodes); err != nil {
		return err
	}
	var applied Index
	if _, err := c.load(appliedKey, &applied); err != nil {
		return err
	}
	c.applied.Store(uint64(applied))
	if c.log, err = openLog(dir, machine{c}, logger); err != nil {
		return err
	}
	c.committer.Go(c.commitRequests)
	return c.Do(func(tx *Tx) error {
		h := tx.header()
		if h.Identity == [8]byte{} {
			if _, err := rand.Read(h.Identity[:]); err != nil {
				return err
			}
		}
		c.identity = h.Identity
		return nil
	})
}

// Identity tells this catalog from every other.
func (c *Catalog) Identity() [8]byte { return c.identity }

// Index is the position of the last change that readers can see.
func (c *Catalog) Index() Index { return Index(c.applied.Load()) }

// Wait returns nil when ctx ends, or sooner the error that broke the catalog.
func (c *Catalog) Wait(ctx context.Context) error {
	select {
	case <-ctx.Done():
		return nil
	case <-c.stopped.Done():
		return context.Cause(c.stopped)
	}
}

// Close stops the catalog. No read may be in progress.
func (c *Catalog) Close() error {
	c.stop(ErrClosed)
	c.committer.Wait()
	var err error
	if c.log != nil {
		err = c.log.close()
	}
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
