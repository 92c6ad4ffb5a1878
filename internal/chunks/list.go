package chunks

import (
	"cmp"
	"fmt"
	"slices"

	"github.com/nearside/nearside/internal/fsys"
)

const (
	// nearChunks at the start of a range are cheaper to look at than to search for.
	nearChunks = 4
	listPage   = 256
)

func compareKeys(a, b Key) int {
	return cmp.Or(cmp.Compare(a.Export, b.Export), cmp.Compare(a.File, b.File))
}

// Files lists the first files after a key, ascending: those with dirty bytes, or
// all of which anything is stored. One that changes meanwhile may be left out.
func (s *Store) Files(after Key, limit int, dirtyOnly bool) ([]Key, error) {
	table := byte(tableFile)
	if dirtyOnly {
		table = tableDirty
	}
	// News of a file moves from memory to the journal to the ledger, so a look in that order misses none.
	recent := slices.Concat(s.unsettledKeys(), s.journal.files())
	var found []Key
	for more := true; more && len(found) < limit; {
		wanted := limit - len(found)
		candidates, err := s.ledger.files(table, after, wanted)
		if err != nil {
			return nil, err
		}
		more = len(candidates) == wanted
		for _, key := range recent {
			if compareKeys(key, after) > 0 && (!more || compareKeys(key, candidates[wanted-1]) < 0) {
				candidates = append(candidates, key)
			}
		}
		slices.SortFunc(candidates, compareKeys)
		for _, after = range slices.Compact(candidates) {
			has, err := s.has(after, dirtyOnly)
			if err != nil {
				return nil, err
			}
			if has {
				found = append(found, after)
			}
			if len(found) == limit {
				break
			}
		}
	}
	return found, nil
}

func (s *Store) unsettledKeys() (keys []Key) {
	s.unsettledMu.Lock()
	defer s.unsettledMu.Unlock()
	for f := range s.unsettled {
		keys = append(keys, f.key)
	}
	return keys
}

// has looks at a file without loading it.
func (s *Store) has(key Key, dirtyOnly bool) (bool, error) {
	shard := s.table.shardOf(key)
	for {
		shard.mu.RLock()
		f := shard.files[key]
		shard.mu.RUnlock()
		if f == nil {
			m, found, err := s.ledger.file(key)
			return found && (!dirtyOnly || m.tally.dirty > 0), err
		}
		f.mu.RLock()
		replaced, has := f.replaced, f.tally.dirty > 0 || !dirtyOnly && (f.recorded || f.tally.stored > 0)
		f.mu.RUnlock()
		if !replaced {
			return has, nil
		}
	}
}

// Dirty returns the first dirty ranges within a range, ascending. The last is
// cut short only to keep to maxBytes.
func (f *File) Dirty(within fsys.Range, maxBytes int64, maxRanges int) ([]fsys.Range, error) {
	if err := checkRange(within.Start, within.Len()); err != nil {
		return nil, err
	}
	if maxBytes < 0 || maxRanges < 0 {
		return nil, fmt.Errorf("%w: a limit of %d bytes in %d ranges", fsys.ErrInvalid, maxBytes, maxRanges)
	}
	f.mu.RLock()
	defer f.mu.RUnlock()
	if f.ended != nil {
		return nil, f.ended
	}
	var found spans
	search := chunkSearch{file: f, dirtyOnly: true}
	err := search.each(within, func(c *chunkMap) (bool, error) {
		for r := range c.dirty.within(within) {
			if len(found) == maxRanges && !found.touches(span(r.Start-1, r.Start)) {
				return false, nil
			}
			r.End = r.Start + min(r.Len(), maxBytes)
			found.add(r)
			if maxBytes -= r.Len(); maxBytes == 0 {
				return false, nil
			}
		}
		return true, nil
	})
	if err != nil {
		return nil, err
	}
	return found, nil
}

// A chunkSearch finds the chunks of a file that have stored bytes, or dirty
// ones, without looking at the others. It needs mu, shared, for all of its life.
type chunkSearch struct {
	file      *File
	dirtyOnly bool

	listed bool
	loaded []int64 // the matches that were in memory, ascending
}

func (s *chunkSearch) matches(t tally) bool { return t.dirty > 0 || !s.dirtyOnly && t.stored > 0 }

// each visits the matches that r touches, ascending, while visit returns true.
func (s *chunkSearch) each(r fsys.Range, visit func(*chunkMap) (bool, error)) error {
	f := s.file
	if r = overlap(r, span(0, f.size)); r.Len() <= 0 {
		return nil
	}
	first, end := r.Start/chunkSize, firstChunkFrom(r.End)
	for near := first + nearChunks; first < end && s.matches(f.tally); {
		page, next := []int64{first}, first+1
		if first >= near {
			var err error
			if page, next, err = s.page(first, end); err != nil {
				return err
			}
		}
		for _, index := range page {
			c, err := f.peek(index)
			more := true
			if err == nil && s.matches(c.tally) {
				more, err = visit(c)
			}
			if err != nil || !more {
				return err
			}
		}
		first = next
	}
	return nil
}

// page lists the chunks that may match from first up to next, which is at most end.
func (s *chunkSearch) page(first, end int64) (indexes []int64, next int64, err error) {
	f, table := s.file, byte(tableChunk)
	if s.dirtyOnly {
		table = tableDirty
	}
	if !s.listed {
		for index, c := range f.chunks {
			if s.matches(c.tally) {
				s.loaded = append(s.loaded, index)
			}
		}
		slices.Sort(s.loaded)
		s.listed = true
	}
	indexes, err = f.store.ledger.indexes(table, f.key, first, min(end, f.ledgerLimit()), listPage)
	if len(indexes) == listPage {
		end = indexes[listPage-1] + 1
	}
	low, _ := slices.BinarySearch(s.loaded, first)
	high, _ := slices.BinarySearch(s.loaded, end)
	indexes = append(indexes, s.loaded[low:high]...)
	slices.Sort(indexes)
	return slices.Compact(indexes), end, err
}
