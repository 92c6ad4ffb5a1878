package chunks

import (
	"errors"

	"github.com/nearside/nearside/internal/fsys"
)

// evictPage chunks share one sync of the journal.
const evictPage = 256

// makeRoom evicts until the blocks are free. Another caller may take them
// first; it returns ErrFull only if trying again is of no use.
func (s *Store) makeRoom(blocks int64) error {
	s.evicting.Lock()
	defer s.evicting.Unlock()
	free, clean := s.space.supply()
	if free >= blocks {
		return nil
	}
	if free+clean < blocks {
		return ErrFull
	}
	freed, err := s.evict(blocks + s.space.evictStep() - free)
	if free, _ = s.space.supply(); err == nil && freed == 0 && free < blocks {
		return ErrFull
	}
	return err
}

// evictAhead keeps some room free, so that writers and fills seldom wait for eviction.
func (s *Store) evictAhead() error {
	s.evicting.Lock()
	defer s.evicting.Unlock()
	step := s.space.evictStep()
	free, clean := s.space.supply()
	if free >= step || clean == 0 {
		return nil
	}
	_, err := s.evict(2*step - free)
	return err
}

// evict frees about as many blocks as wanted, if it can, trying harder each round.
func (s *Store) evict(wanted int64) (freed int64, err error) {
	const rounds = 3
	for round := 0; round < rounds && freed < wanted; round++ {
		// The ledger's index lists only what is settled and posted.
		if round == 1 {
			if err := s.settleAll(); err != nil {
				return freed, err
			}
		}
		if err := s.checkpoint(); err != nil {
			return freed, err
		}
		for after := (*agedChunk)(nil); freed < wanted; {
			page, err := s.ledger.oldest(after, evictPage)
			if err != nil {
				return freed, err
			}
			if len(page) == 0 {
				break
			}
			n, err := s.evictSome(page, wanted-freed, round == rounds-1)
			if freed += n; err != nil {
				return freed, err
			}
			after = &page[len(page)-1]
		}
	}
	return freed, nil
}

// evictSome drops chunks from the maps and, once that is durable, from the disk.
func (s *Store) evictSome(candidates []agedChunk, wanted int64, evenRecent bool) (freed int64, err error) {
	type victim struct {
		file  *File
		index int64
	}
	var victims []victim
	for _, candidate := range candidates {
		var f *File
		if f, err = s.acquire(candidate.key); err != nil {
			break
		}
		defer f.unref()
		var n int64
		if n, err = f.evict(candidate, evenRecent); n > 0 {
			victims = append(victims, victim{f, candidate.index})
		}
		if freed += n; err != nil || freed >= wanted {
			break
		}
	}
	err = errors.Join(err, s.journal.syncAll())
	for _, v := range victims {
		err = errors.Join(err, v.file.freeEvicted(v.index))
	}
	if freed > 0 {
		s.space.giveBack(claim{blocks: freed})
	}
	return freed, err
}

// evict takes mu, drops a chunk's clean blocks and returns their number. They stay claimed.
func (f *File) evict(candidate agedChunk, evenRecent bool) (int64, error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.ended != nil || f.isPinned(candidate.index) {
		return 0, nil
	}
	c, err := f.chunk(candidate.index)
	if err != nil {
		return 0, err
	}
	if !evenRecent && max(c.stamp, c.used.Load()) > candidate.stamp+f.store.space.ageSlack() {
		return 0, f.recordUse(c)
	}
	blocks := c.evictable().count()
	if blocks == 0 {
		return 0, nil
	}
	f.store.space.hold(blocks)
	return blocks, f.commit(f.header, edit{kind: editDrop, Range: chunkRange(c.index)})
}

// recordUse moves a chunk that was read lately back in the order of eviction.
func (f *File) recordUse(c *chunk) error {
	used := c.used.Load()
	if used <= c.stamp+f.store.space.ageSlack() || c.evictable().empty() {
		return nil
	}
	return f.commit(f.header, edit{kind: editTouch, Range: chunkRange(c.index), stamp: used})
}

// freeEvicted takes mu and frees the disk space of a chunk's unused blocks.
func (f *File) freeEvicted(index int64) error {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.ended != nil {
		return nil
	}
	if f.tally.blocks == 0 {
		if err := f.drain(f.seq); err != nil {
			return err
		}
		f.removeSegments(segmentsFrom(0))
		return nil
	}
	c, err := f.chunk(index)
	if err == nil {
		err = f.drain(c.barrier)
	}
	if err == nil {
		f.freeUnused(c)
	}
	return err
}

// discard durably drops the clean blocks in r, which are damaged.
func (f *File) discard(c *chunk, r fsys.Range) error {
	if err := f.changeable(); err != nil {
		return err
	}
	f.supersedeFills(r)
	if err := f.commit(f.header, edit{kind: editDrop, Range: r}); err != nil {
		return err
	}
	if err := f.drain(c.barrier); err != nil {
		return err
	}
	f.freeUnused(c)
	return nil
}

// freeUnused punches out the blocks that are not present. The chunk's barrier is drained.
func (f *File) freeUnused(c *chunk) {
	for _, r := range blocksOf(chunkRange(c.index)).minus(c.present).ranges(c.index) {
		f.store.noteLeak(f.store.segments.punch(f.key, r))
	}
}

func (f *File) removeSegments(numbers fsys.Range) {
	for r := range f.segments.within(numbers) {
		for number := r.Start; number < r.End; number++ {
			f.store.noteLeak(f.store.segments.remove(segmentID{f.key, number}))
		}
	}
	f.segments.remove(numbers)
}

// noteLeak takes the outcome of freeing disk space. A failure harms no data,
// and the sweep after the next start tries again.
func (s *Store) noteLeak(err error) {
	if err != nil && !s.leaked.Swap(true) {
		s.logger.Warn("cannot free disk space; the cache may grow past its size", "error", err)
	}
}
