package chunks

import (
	"fmt"
	"maps"
	"slices"

	"github.com/nearside/nearside/internal/fsys"
)

// maxSettleBytes bounds one record of settled blocks, however ragged their maps.
const maxSettleBytes = 64 * blockSize

// Sync makes durable all writes to the file that have returned.
func (f *File) Sync() error {
	if err := f.store.settle(f); err != nil {
		return err
	}
	f.mu.RLock()
	seq, err := f.seq, f.changeable()
	f.mu.RUnlock()
	if err != nil {
		return err
	}
	return f.store.journal.sync(seq)
}

// startSync gets the disk going, so that the Sync to come has little left to do.
func (f *File) startSync(r fsys.Range) {
	r = span(roundUp(r.Start, blockSize), roundDown(r.End, blockSize))
	for _, part := range byChunk(r) {
		_ = f.store.segments.ifExists(segmentAt(f.key, part.Start), func(file diskFile) error { // Sync reports errors
			file.StartSync(inSegment(part))
			return nil
		})
	}
}

// applyPending enters blocks that went straight in place into the map in memory only.
func (f *File) applyPending(e *edit) tally {
	c := f.chunks[e.chunkIndex()]
	change := c.apply(e)
	f.tally = f.tally.plus(change)
	c.pending = c.pending.or(blocksOf(e.Range))
	if f.pending == nil {
		f.pending = map[int64]*chunk{}
		f.store.setUnsettled(f, true)
	}
	f.pending[c.index] = c
	return change
}

func (s *Store) setUnsettled(f *File, unsettled bool) {
	s.unsettledMu.Lock()
	defer s.unsettledMu.Unlock()
	if unsettled {
		s.unsettled[f] = struct{}{}
	} else {
		delete(s.unsettled, f)
	}
}

// settleAll makes all writes and fills so far durable.
func (s *Store) settleAll() error {
	s.settling.Lock()
	defer s.settling.Unlock()
	s.unsettledMu.Lock()
	files := slices.Collect(maps.Keys(s.unsettled))
	s.unsettledMu.Unlock()
	if err := s.settle(files...); err != nil {
		return err
	}
	return s.journal.syncAll()
}

// settle syncs the files' pending blocks and then logs them. Writes go on
// meanwhile. Only the holder of s.settling may pass several files.
func (s *Store) settle(files ...*File) error {
	segments := segmentSet{}
	for _, f := range files {
		f.settling.Lock()
		defer f.settling.Unlock()
		f.markSyncing(segments)
	}
	if err := s.failure(); err != nil {
		return err
	}
	if err := s.segments.sync(segments); err != nil {
		return s.fail(fmt.Errorf("sync cached data: %w", err))
	}
	for _, f := range files {
		if err := f.logSynced(); err != nil {
			return err
		}
	}
	return nil
}

func (f *File) markSyncing(segments segmentSet) {
	f.mu.Lock()
	defer f.mu.Unlock()
	for index, c := range f.pending {
		if c.syncing = c.pending; !c.syncing.empty() {
			segments[segmentAt(f.key, index*chunkSize)] = struct{}{}
		}
	}
}

func (f *File) logSynced() error {
	f.mu.Lock()
	defer f.mu.Unlock()
	// A sync that failed meanwhile may have taken the error that was meant for ours.
	if err := f.store.failure(); err != nil {
		return err
	}
	for index, c := range f.pending {
		for _, run := range c.syncing.ranges(index) {
			for at := run.Start; at < run.End; at += maxSettleBytes {
				r := span(at, min(run.End, at+maxSettleBytes))
				err := f.commit(f.header, edit{
					kind: editBlocks, Range: r, stamp: max(c.stamp, c.used.Load()),
					stored: c.stored.clip(r), dirty: c.dirty.clip(r),
					sums: slices.Clone(c.sums[blockNumber(at):][:r.Len()/blockSize]),
				})
				if err != nil {
					return err
				}
			}
		}
		if c.pending.empty() {
			delete(f.pending, index)
		}
	}
	if f.pending != nil && len(f.pending) == 0 {
		f.pending = nil
		f.store.setUnsettled(f, false)
	}
	return nil
}
