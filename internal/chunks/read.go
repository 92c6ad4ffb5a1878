package chunks

import (
	"errors"
	"fmt"
	"sync"
	"syscall"

	"github.com/nearside/nearside/internal/fsys"
)

// errNotLoaded says that a reader needs a chunk's map from the ledger.
var errNotLoaded = errors.New("chunk map is not in memory")

// A badBlock failed its checksum, or is not on the disk.
type badBlock struct {
	key Key
	off int64
}

func (b badBlock) Error() string {
	return fmt.Sprintf("%v: the block at offset %d of file %d in export %d", ErrCorrupt, b.off, b.key.File, b.key.Export)
}

func (badBlock) Unwrap() error { return ErrCorrupt }

var blockPool = sync.Pool{New: func() any { return new([blockSize]byte) }}

// Read fills buf from off on, up to the file's size, or returns ErrMiss. Damaged
// clean data is dropped and is a miss; damaged dirty data gives ErrCorrupt.
func (f *File) Read(buf []byte, off int64) (int, State, error) {
	if off < 0 {
		return 0, State{}, checkRange(off, 0)
	}
	return f.read(buf, off, func() (spans, error) { return nil, nil })
}

// ReadClean fills all of buf if every byte is known to equal home's, and
// otherwise returns ErrMiss.
func (f *File) ReadClean(buf []byte, off int64) error {
	if err := checkRange(off, int64(len(buf))); err != nil || len(buf) == 0 {
		return err
	}
	r := span(off, off+int64(len(buf)))
	_, _, err := f.read(buf, off, func() (spans, error) {
		if r.End > f.base {
			return nil, ErrMiss
		}
		for index, part := range byChunk(r) {
			if c := f.chunks[index]; c != nil && c.dirty.touches(part) {
				return nil, ErrMiss
			}
		}
		return nil, nil
	})
	return err
}

// read serves all kinds of read. It calls admit with mu held shared, to learn
// whether to go on, and which bytes buf has already should they be absent.
func (f *File) read(buf []byte, off int64, admit func() (given spans, err error)) (int, State, error) {
	for {
		f.mu.RLock()
		state := f.state()
		r := span(off, off+min(int64(len(buf)), max(f.size-off, 0)))
		err := f.ended
		var given spans
		if err == nil {
			given, err = admit()
		}
		if err == nil {
			err = f.readRange(buf, r, given)
		}
		f.mu.RUnlock()
		if err == nil {
			return int(r.Len()), state, nil
		}
		if errors.Is(err, errNotLoaded) || errors.Is(err, ErrCorrupt) {
			err = f.prepareRead(r, err)
		}
		if err != nil {
			return 0, state, err
		}
	}
}

// prepareRead removes what stood in the way of reading r.
func (f *File) prepareRead(r fsys.Range, obstacle error) error {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.ended != nil {
		return f.ended
	}
	for index, part := range byChunk(r) {
		c, err := f.chunk(index)
		if err == nil && errors.Is(obstacle, ErrCorrupt) {
			err = f.dropDamaged(c, part)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// dropDamaged drops a chunk's clean blocks if any block in r is bad. It fails if a bad one is dirty.
func (f *File) dropDamaged(c *chunk, r fsys.Range) error {
	buf := make([]byte, blockSize)
	for block := range blocksOf(r).and(c.present).all() {
		if !c.present.has(block) {
			continue // dropped with an earlier one
		}
		err := f.readBlocks(c, buf, c.index*chunkSize+int64(block)*blockSize)
		if errors.Is(err, ErrCorrupt) {
			f.store.logDamage(err)
			if !c.soiled.has(block) {
				err = f.discard(c, chunkRange(c.index))
			}
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func (s *Store) logDamage(err error) {
	if !s.damageLogged.Swap(true) {
		s.logger.Error("the cache's disk returned damaged data; clean data is fetched again, and reads of dirty data fail", "first", err)
	}
}

// readRange reads r into the start of buf. It needs mu only shared.
func (f *File) readRange(buf []byte, r fsys.Range, given spans) error {
	for index, part := range byChunk(r) {
		c := f.chunks[index]
		if c == nil {
			return errNotLoaded
		}
		for gap := range c.stored.gaps(part) {
			for zeros := range given.gaps(gap) {
				if !f.holes.covers(span(zeros.Start, min(zeros.End, f.base))) {
					return ErrMiss
				}
				clear(window(buf, r.Start, zeros))
			}
		}
	}
	now := f.store.space.clock.Load()
	for index, part := range byChunk(r) {
		c := f.chunks[index]
		if c.used.Load() != now {
			c.used.Store(now)
		}
		for stored := range c.stored.within(part) {
			if err := f.readStored(c, window(buf, r.Start, stored), stored); err != nil {
				return err
			}
		}
	}
	return nil
}

func (f *File) readStored(c *chunk, buf []byte, r fsys.Range) (err error) {
	for rest := r; rest.Len() > 0 && err == nil; {
		piece, whole := firstPiece(rest)
		rest.Start = piece.End
		if whole {
			err = f.readBlocks(c, window(buf, r.Start, piece), piece.Start)
			continue
		}
		block, start := blockPool.Get().(*[blockSize]byte), blockAt(piece.Start).Start
		err = f.readBlocks(c, block[:], start)
		copy(window(buf, r.Start, piece), window(block[:], start, piece))
		blockPool.Put(block)
	}
	return err
}

// readBlocks reads and verifies whole, present blocks. It needs mu only shared.
func (f *File) readBlocks(c *chunk, buf []byte, off int64) error {
	n, err := f.store.segments.read(f.key, buf, off)
	if err != nil && !errors.Is(err, syscall.EIO) {
		return err
	}
	clear(buf[n:]) // what could not be read fails its checksum, unless it was zeros
	r := span(off, off+int64(len(buf)))
	for _, record := range f.unplaced {
		for i := range record.edits {
			e := &record.edits[i]
			if common := overlap(r, e.Range); common.Len() > 0 {
				copy(window(buf, off, common), window(e.data, e.Start, common))
			}
		}
	}
	for at := off; at < r.End; at += blockSize {
		if checksum(buf[at-off:][:blockSize]) != c.sums[blockNumber(at)] {
			return badBlock{f.key, at}
		}
	}
	return nil
}

// Missing returns the absent bytes of r, which all lie below Base. A chunk
// whose map cannot be read counts as absent; Reserve then reports the error.
func (f *File) Missing(r fsys.Range) []fsys.Range {
	f.mu.RLock()
	defer f.mu.RUnlock()
	missing, _ := f.missing(r)
	return missing
}

// missing needs mu only shared. Its result is usable despite an error.
func (f *File) missing(r fsys.Range) (missing spans, err error) {
	if f.ended != nil {
		return nil, f.ended
	}
	for unknown := range f.holes.gaps(overlap(r, span(0, f.base))) {
		if f.tally.stored == 0 {
			missing.add(unknown)
			continue
		}
		for index, part := range byChunk(unknown) {
			m, mapErr := f.peek(index)
			if mapErr != nil {
				m, err = &chunkMap{}, mapErr
			}
			for gap := range m.stored.gaps(part) {
				missing.add(gap)
			}
		}
	}
	return missing, err
}

// peek returns a chunk's map without keeping it in memory. It needs mu only shared.
func (f *File) peek(index int64) (*chunkMap, error) {
	if c := f.chunks[index]; c != nil {
		return &c.chunkMap, nil
	}
	m, err := f.ledgerChunk(index)
	return &m, err
}
