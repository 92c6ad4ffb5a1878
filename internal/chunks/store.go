// Package chunks is the local store of file data: what was fetched from home,
// and what was written here and has yet to go there.
//
// Each byte of a file is dirty, clean, a known hole, or absent. A file's Base
// is how much of home's copy is still valid: an unstored byte at or above it is
// zero, and an absent byte below it is a miss.
//
// Data lies in place in sparse files. Every change to the maps that describe it
// is an edit, which is applied in memory, appended to the journal, and later
// posted to the ledger. The rule behind all of it: a block that the durable
// maps vouch for is not overwritten until the journal durably holds either its
// new bytes or a warning. docs/storage.md has the formats and the argument.
package chunks

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"path/filepath"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/nearside/nearside/internal/fsys"
)

var (
	// ErrMiss says that some of the bytes must be fetched from home first.
	ErrMiss = errors.New("not in the cache")
	// ErrFull says that dirty and reserved data leave no room right now.
	ErrFull = errors.New("the cache is full")
	// ErrDirty refuses a newer generation of a file that has dirty bytes.
	ErrDirty = errors.New("the file has changes that home lacks")
	// ErrSuperseded says that the file has moved on, and the caller should look again.
	ErrSuperseded = errors.New("superseded by a later change to the file")
	// ErrCorrupt says that something of which there is no other copy is damaged.
	ErrCorrupt = errors.New("stored data is damaged")

	errClosed = errors.New("the chunk store is closed")
)

const (
	// MinCapacity is the smallest Options.Capacity.
	MinCapacity = 1 << 20

	settleInterval     = 500 * time.Millisecond
	checkpointInterval = 5 * time.Second
	defaultMaxLoaded   = 1 << 16
)

// Key names a file.
type Key struct {
	Export fsys.ExportID
	File   fsys.FileID
}

// Origin is the version of a file at home, as the catalog knows it.
type Origin struct {
	Generation uint64
	Size       int64
	// Discard lets a newer Generation drop dirty bytes too.
	Discard bool
}

// Options configures a Store.
type Options struct {
	Dir      string
	Capacity int64 // bytes of disk for data; the journal and the ledger come on top
	Logger   *slog.Logger

	disk      disk
	maxLoaded int64 // files and chunk maps in memory
}

// Usage is the bytes that an export has in the store. Cached includes Dirty.
type Usage struct{ Cached, Dirty int64 }

// A Store is safe for concurrent use.
//
// Locks nest in this order: trimming, evicting, settling, File.settling,
// File.mu, checkpointing, and then any one of the locks inside the parts.
// Nobody holds two files' mu.
type Store struct {
	dir      string
	disk     disk
	logger   *slog.Logger
	ledger   *ledger
	journal  *journal
	segments segments
	space    space
	table    table

	trimming, evicting, settling sync.Mutex

	checkpointing sync.Mutex
	root          root           // guarded by checkpointing
	posted        atomicSequence // the ledger holds the records up to here

	unsettledMu sync.Mutex
	unsettled   map[*File]struct{} // files that may have pending blocks

	swept        atomic.Bool // nothing is left of an earlier run that the maps do not list
	leaked       atomic.Bool // this run failed to free some space
	damageLogged atomic.Bool

	stopOnce sync.Once
	stopped  chan struct{}
	stopErr  error // set before stopped is closed
	closing  sync.Once
}

// Open opens the store in a directory, making it or recovering from a crash as needed.
func Open(options Options) (*Store, error) {
	if options.Capacity < MinCapacity {
		return nil, fmt.Errorf("%w: a cache of %d bytes is below the minimum of %d", fsys.ErrInvalid, options.Capacity, MinCapacity)
	}
	s := newStore(options)
	if err := s.open(options.Capacity); err != nil {
		return nil, errors.Join(fmt.Errorf("open the chunk store in %s: %w", s.dir, markNoSpace(err)), s.closeFiles())
	}
	return s, nil
}

func newStore(options Options) *Store {
	if options.disk == nil {
		options.disk = osDisk{}
	}
	if options.Logger == nil {
		options.Logger = slog.New(slog.DiscardHandler)
	}
	if options.maxLoaded == 0 {
		options.maxLoaded = defaultMaxLoaded
	}
	dir := filepath.Clean(options.Dir)
	return &Store{
		dir:       dir,
		disk:      options.disk,
		logger:    options.Logger,
		segments:  segments{disk: options.disk, dir: filepath.Join(dir, "data"), open: map[segmentID]*segment{}, freed: segmentSet{}},
		table:     table{maxLoaded: options.maxLoaded},
		unsettled: map[*File]struct{}{},
		stopped:   make(chan struct{}),
	}
}

func (s *Store) open(capacity int64) error {
	openFiles, err := s.disk.MaxOpenFiles()
	if err != nil {
		return err
	}
	s.segments.maxOpen = int(min(openFiles/4, maxOpenSegments))
	if err := s.disk.MkdirAll(s.segments.dir); err != nil {
		return err
	}
	if err := s.disk.SyncDir(filepath.Dir(s.dir)); err != nil {
		return err
	}
	if s.ledger, err = openLedger(filepath.Join(s.dir, "ledger"), s.disk.LedgerFS(), s.logger); err != nil {
		return err
	}
	if err := s.recover(min(max(roundDown(capacity/8, chunkSize), minJournalSize), maxJournalSize)); err != nil {
		return err
	}
	usage, err := s.ledger.usage()
	if err != nil {
		return err
	}
	s.space.init(capacity, usage, s.root.clock, func() (int64, error) { return s.disk.Available(s.dir) })
	return nil
}

// Run does the background work. It returns nil when ctx ends, or the error that stopped the store.
func (s *Store) Run(ctx context.Context) error {
	var group errgroup.Group
	repeat := func(interval time.Duration, wake <-chan struct{}, work func() error) {
		group.Go(func() error { return s.repeat(ctx, interval, wake, work) })
	}
	repeat(settleInterval, nil, s.settleAll)
	repeat(checkpointInterval, s.journal.halfFull, s.checkpoint)
	repeat(settleInterval, s.space.low, s.evictAhead)
	repeat(settleInterval, nil, s.trim)
	group.Go(func() error {
		if err := s.sweep(ctx); err != nil && ctx.Err() == nil {
			s.logger.Warn("cannot free the cache space that a crash left in use", "error", err)
		}
		return nil
	})
	return group.Wait()
}

func (s *Store) repeat(ctx context.Context, interval time.Duration, wake <-chan struct{}, work func() error) error {
	ticker := time.NewTicker(interval)
	defer ticker.Stop()
	for {
		select {
		case <-ctx.Done():
			return s.failure()
		case <-s.stopped:
			return s.stopErr
		case <-ticker.C:
		case <-wake:
		}
		if err := work(); err != nil {
			return s.fail(err)
		}
	}
}

// Close makes everything durable. Call it after Run and all other calls have returned.
func (s *Store) Close() error {
	err := errClosed
	s.closing.Do(func() {
		err = s.flush()
		s.stop(errClosed)
		err = errors.Join(err, s.closeFiles())
	})
	return err
}

func (s *Store) flush() error {
	if err := s.settleAll(); err != nil {
		return err
	}
	if err := s.unload(0); err != nil { // records which chunks were read
		return err
	}
	if err := s.checkpoint(); err != nil {
		return err
	}
	s.checkpointing.Lock()
	defer s.checkpointing.Unlock()
	s.noteLeak(s.segments.syncFreed())
	s.root.tidy = s.swept.Load() && !s.leaked.Load()
	return s.ledger.commit(&ledgerBatch{}, s.root)
}

func (s *Store) closeFiles() (err error) {
	s.segments.close()
	if s.journal != nil {
		err = s.journal.file.Close()
	}
	if s.ledger != nil {
		err = errors.Join(err, s.ledger.close())
	}
	return err
}

// Usage returns what an export has in the store.
func (s *Store) Usage(export fsys.ExportID) Usage { return s.space.usageOf(export) }

// DirtyRoom returns how many more bytes may become dirty now, in whole blocks.
func (s *Store) DirtyRoom() int64 { return s.space.dirtyRoom() * blockSize }

// Room returns a channel that is closed the next time dirty space is freed, or
// reserved space that somebody lacked. Fetch it before the call that may return ErrFull.
func (s *Store) Room() <-chan struct{} { return s.space.nextRoom() }

// fail makes the store refuse all changes: after a failed sync, nobody knows
// what the disk holds. It returns the first such error.
func (s *Store) fail(cause error) error {
	if s.stop(fmt.Errorf("the chunk store takes no more changes: %w", markNoSpace(cause))) {
		s.logger.Error("the chunk store takes no more changes", "error", cause)
	}
	return s.stopErr
}

func (s *Store) stop(err error) (first bool) {
	s.stopOnce.Do(func() {
		s.stopErr, first = err, true
		close(s.stopped)
	})
	return first
}

func (s *Store) failure() error {
	select {
	case <-s.stopped:
		return s.stopErr
	default:
		return nil
	}
}
