package chunks

import (
	"errors"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"path/filepath"
)

func (s *Store) journalPath() string { return filepath.Join(s.dir, "journal") }

// recover brings the ledger up to date and starts an empty journal. If it is
// interrupted, it can run again.
func (s *Store) recover(journalSize int64) error {
	old, err := s.readRoot()
	if err != nil {
		return err
	}
	p := newPosting(s.ledger)
	if old.journalSize > 0 {
		if err := s.replay(p, old); err != nil {
			return fmt.Errorf("replay the journal: %w", err)
		}
	}
	if err := s.resolveFlux(p); err != nil {
		return err
	}
	// A process that was killed may have left names that are not durable yet.
	s.segments.namesChanged.Store(true)
	if err := s.segments.sync(p.written); err != nil {
		return err
	}
	s.root = root{run: rand.Uint64(), clock: old.clock}
	if err := p.commit(&s.root); err != nil {
		return err
	}
	s.swept.Store(old.tidy)
	return s.startJournal(journalSize)
}

func (s *Store) readRoot() (root, error) {
	r, found, err := s.ledger.root()
	if found || err != nil {
		return r, err
	}
	file, err := s.disk.Open(s.journalPath(), openExisting)
	if errors.Is(err, fs.ErrNotExist) {
		return root{tidy: true}, nil
	} else if err != nil {
		return r, err
	}
	return r, errors.Join(fmt.Errorf("%w: there is a journal, but the ledger is empty", ErrCorrupt), file.Close())
}

func (s *Store) replay(p *posting, old root) error {
	file, err := s.disk.Open(s.journalPath(), openExisting)
	if err != nil {
		return err
	}
	ring := make([]byte, old.journalSize)
	_, err = file.ReadAt(ring, 0)
	// What a killed process wrote must be durable before anything is built on it.
	if err = errors.Join(err, file.Sync(), file.Close()); err != nil {
		return err
	}
	records, err := readJournal(ring, old.run, old.tail)
	if err != nil {
		return err
	}
	for _, r := range records {
		if err := p.apply(r); err != nil {
			return err
		}
	}
	for key, f := range p.files {
		for index, c := range f.chunks {
			for block := range c.present.all() {
				if image := c.images[block]; image != nil {
					if err := s.segments.write(key, image, index*chunkSize+int64(block)*blockSize); err != nil {
						return err
					}
				}
			}
		}
	}
	return nil
}

// resolveFlux deals with blocks that were being overwritten in place.
func (s *Store) resolveFlux(p *posting) error {
	ids, err := s.ledger.chunksInFlux()
	if err != nil {
		return err
	}
	for _, id := range ids {
		f, err := p.file(id.key)
		if err == nil {
			_, err = p.chunk(f, id.index)
		}
		if err != nil {
			return err
		}
	}
	buf := make([]byte, blockSize)
	for _, f := range p.files {
		for index, c := range f.chunks {
			for block := range c.flux.all() {
				if err := s.resolveBlock(p, f, c, index*chunkSize+int64(block)*blockSize, buf); err != nil {
					return err
				}
			}
		}
	}
	return nil
}

// resolveBlock drops a block's clean bytes, which may no longer equal home's,
// and accepts its dirty bytes as they are: each is old or new.
func (s *Store) resolveBlock(p *posting, f *postedFile, c *postedChunk, off int64, buf []byte) error {
	block := blockAt(off)
	dirty := c.dirty.clip(block)
	if !c.dirty.covers(block) {
		if err := p.applyEdit(f, &edit{kind: editDrop, Range: block}); err != nil || len(dirty) == 0 {
			return err
		}
	}
	sum := c.sums[blockNumber(off)]
	n, err := s.segments.read(f.key, buf, off)
	if err != nil {
		return err
	}
	if n == blockSize { // a block that is gone keeps its sum, and so reads as damaged
		sum = checksum(buf)
	}
	p.written[segmentAt(f.key, off)] = struct{}{}
	return p.applyEdit(f, &edit{kind: editBlocks, Range: block, stored: dirty, dirty: dirty, sums: []uint32{sum}})
}

func (s *Store) startJournal(size int64) error {
	file, err := s.openJournal(size)
	if err != nil {
		return fmt.Errorf("make the journal: %w", err)
	}
	s.journal = newJournal(file, size, s.root.run, s.fail)
	if err := errors.Join(file.Sync(), s.disk.SyncDir(s.dir)); err != nil {
		return err
	}
	s.root.journalSize = size
	return s.ledger.commit(&ledgerBatch{}, s.root)
}

// openJournal returns a file that is written in full, so that later syncs have
// no metadata to write and need no space.
func (s *Store) openJournal(size int64) (diskFile, error) {
	file, err := s.disk.Open(s.journalPath(), openUncached)
	if err != nil {
		return nil, err
	}
	have, err := file.Size()
	if err == nil && have > size {
		if err := errors.Join(file.Close(), s.disk.Remove(s.journalPath())); err != nil {
			return nil, err
		}
		return s.openJournal(size)
	}
	zeros := alignedBuffer(chunkSize)
	for off := roundDown(have, chunkSize); off < size && err == nil; off += chunkSize {
		_, err = file.WriteAt(zeros, off)
	}
	if err != nil {
		return nil, errors.Join(err, file.Close())
	}
	return file, nil
}
