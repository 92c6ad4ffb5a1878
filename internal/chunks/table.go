package chunks

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/nearside/nearside/internal/fsys"
)

const tableShards = 64

// The table holds the files that are in memory. One that is not is wholly in the ledger.
type table struct {
	shards    [tableShards]shard
	loaded    atomic.Int64 // files and chunk maps
	maxLoaded int64
	hand      atomic.Uint64 // counts the shards that unload has visited
}

type shard struct {
	mu    sync.RWMutex // a file's refs rise from zero only under it
	files map[Key]*File
}

func (t *table) shardOf(key Key) *shard { return &t.shards[key.File%tableShards] }

// File returns a file, which the caller must Release.
//
// An unknown file starts with the origin's size, and nothing is stored until it
// has content or changes. For the generation that the store has, origin.Size is
// ignored. A newer one drops all that is cached, or gives ErrDirty unless
// origin.Discard. An older one gives ErrSuperseded, as do the methods of a File
// from before such a drop.
func (s *Store) File(key Key, origin Origin) (*File, error) {
	if origin.Size < 0 || origin.Size > endOfFile {
		return nil, fmt.Errorf("%w: a size of %d bytes", fsys.ErrTooBig, origin.Size)
	}
	for {
		f, err := s.acquire(key)
		if err != nil {
			return nil, err
		}
		if f.current.Load() && f.origin == origin.Generation {
			return f, nil
		}
		err = f.renew(origin)
		f.unref()
		if err != nil {
			return nil, err
		}
	}
}

// Delete durably forgets a file, if the store has it. The methods of a File
// that is still held return fsys.ErrStale.
func (s *Store) Delete(key Key) error {
	for {
		f, err := s.acquire(key)
		if err != nil {
			return err
		}
		err = f.delete()
		f.Release()
		if !errors.Is(err, ErrSuperseded) {
			return err
		}
	}
}

// acquire returns the table's entry for a key. If the store has no such file,
// the entry is one that has ended with fsys.ErrStale.
func (s *Store) acquire(key Key) (*File, error) {
	shard := s.table.shardOf(key)
	shard.mu.RLock()
	f := shard.files[key]
	if f != nil {
		f.refs.Add(1)
	}
	shard.mu.RUnlock()
	if f != nil {
		return f, nil
	}

	shard.mu.Lock()
	defer shard.mu.Unlock()
	if f = shard.files[key]; f == nil {
		m, found, err := s.ledger.file(key)
		if err != nil {
			return nil, err
		}
		f = s.newFile(key, m)
		if f.recorded = found; !found {
			f.end(fsys.ErrStale)
		}
		if shard.files == nil {
			shard.files = map[Key]*File{}
		}
		shard.files[key] = f
		s.table.loaded.Add(1)
	}
	f.refs.Add(1)
	return f, nil
}

func (s *Store) newFile(key Key, m fileMap) *File {
	f := &File{store: s, key: key, origin: m.generation, fileMap: m}
	f.current.Store(true)
	return f
}

// renew puts a File for the origin into the table in f's place. It does
// nothing if f has been replaced already.
func (f *File) renew(origin Origin) error {
	f.mu.Lock()
	defer f.mu.Unlock()
	switch {
	case f.replaced:
		return nil
	case f.ended != nil:
	case origin.Generation < f.generation:
		return ErrSuperseded
	case f.tally.dirty > 0 && !origin.Discard:
		return ErrDirty
	}
	fresh := header{generation: origin.Generation, size: origin.Size, base: origin.Size}
	if f.recorded {
		if err := f.cut(0, fresh); err != nil {
			return err
		}
	} else {
		f.abandon()
	}
	next := f.store.newFile(f.key, fileMap{header: fresh})
	next.recorded, next.seq, next.cuts = f.recorded, f.seq, slices.Clone(f.cuts)
	if f.ended == nil {
		f.end(ErrSuperseded)
	}
	f.replaced = true
	shard := f.store.table.shardOf(f.key)
	shard.mu.Lock()
	defer shard.mu.Unlock()
	shard.files[f.key] = next
	return nil
}

func (f *File) delete() error {
	f.mu.Lock()
	defer f.mu.Unlock()
	switch {
	case f.replaced:
		return ErrSuperseded
	case f.ended != nil:
		return nil
	case f.recorded:
		if err := f.cut(0, header{}, edit{kind: editErase}); err != nil {
			return err
		}
	default:
		f.abandon()
	}
	f.recorded = false
	f.end(fsys.ErrStale)
	return nil
}

// trim keeps the number of files and chunk maps in memory near its limit.
func (s *Store) trim() error {
	s.trimming.Lock()
	defer s.trimming.Unlock()
	if s.table.loaded.Load() <= s.table.maxLoaded {
		return nil
	}
	target := s.table.maxLoaded * 7 / 8
	if err := s.unload(target); err != nil || s.table.loaded.Load() <= s.table.maxLoaded {
		return err
	}
	if err := s.settleAll(); err != nil {
		return err
	}
	if err := s.checkpoint(); err != nil {
		return err
	}
	return s.unload(target)
}

// unload drops from memory what the ledger holds too, until only target entries are left.
func (s *Store) unload(target int64) error {
	for range tableShards {
		if s.table.loaded.Load() <= target {
			break
		}
		shard := &s.table.shards[s.table.hand.Add(1)%tableShards]
		shard.mu.RLock()
		files := slices.Collect(maps.Values(shard.files))
		shard.mu.RUnlock()
		for _, f := range files {
			if err := f.unload(target); err != nil {
				return err
			}
		}
	}
	return nil
}

func (f *File) unloadChunks(target int64) error {
	table, posted := &f.store.table, f.store.posted.load()
	for index, c := range f.chunks {
		if table.loaded.Load() <= target {
			return nil
		}
		if err := f.recordUse(c); err != nil {
			return err
		}
		if c.seq <= posted && c.pending.empty() {
			delete(f.chunks, index)
			table.loaded.Add(-1)
		}
	}
	return nil
}

func (f *File) unload(target int64) error {
	f.mu.Lock()
	defer f.mu.Unlock()
	if err := f.unloadChunks(target); err != nil {
		return err
	}
	table := &f.store.table
	if f.replaced || len(f.chunks) > 0 || f.seq > f.store.posted.load() {
		return nil
	}
	shard := table.shardOf(f.key)
	shard.mu.Lock()
	defer shard.mu.Unlock()
	if f.refs.Load() == 0 {
		delete(shard.files, f.key)
		table.loaded.Add(-1)
		f.replaced = true
	}
	return nil
}
