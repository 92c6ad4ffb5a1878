package chunks

import (
	"bytes"
	"fmt"
	"slices"

	"github.com/nearside/nearside/internal/fsys"
)

// checkpoint moves the journal's records into the ledger, as far as their
// images are in place. It takes no file's lock, so a caller may hold one.
func (s *Store) checkpoint() error {
	s.checkpointing.Lock()
	defer s.checkpointing.Unlock()
	if err := s.failure(); err != nil {
		return err
	}
	if err := s.journal.syncAll(); err != nil {
		return err
	}
	groups := s.journal.placedPrefix()
	if len(groups) == 0 {
		return nil
	}
	if err := s.post(groups); err != nil {
		return s.fail(fmt.Errorf("checkpoint: %w", err))
	}
	newest := groups[len(groups)-1].records
	s.posted.store(newest[len(newest)-1].seq)
	s.journal.retire(groups)
	return nil
}

func (s *Store) post(groups []group) error {
	p := newPosting(s.ledger)
	for _, g := range groups {
		for _, r := range g.records {
			if err := p.apply(r); err != nil {
				return err
			}
		}
	}
	if err := s.segments.sync(p.written); err != nil {
		return err
	}
	s.root.tail = groups[len(groups)-1].end
	return p.commit(&s.root)
}

// A posting applies journal records to the ledger's maps, at a checkpoint or in recovery.
type posting struct {
	ledger  *ledger
	batch   ledgerBatch
	files   map[Key]*postedFile
	written segmentSet // must be synced before the commit
	clock   uint64
}

type postedFile struct {
	fileMap
	key    Key
	erased bool
	before tally // as in the ledger
	limit  int64 // the ledger has no chunk from this index on, once the batch is in
	chunks map[int64]*postedChunk
}

type postedChunk struct {
	chunkMap
	indexKeys [][]byte       // as in the ledger
	images    map[int][]byte // in recovery: by block, the newest bytes, if the journal has them
}

func newPosting(l *ledger) *posting {
	return &posting{ledger: l, files: map[Key]*postedFile{}, written: segmentSet{}}
}

func (p *posting) file(key Key) (*postedFile, error) {
	if f := p.files[key]; f != nil {
		return f, nil
	}
	m, _, err := p.ledger.file(key)
	if err != nil {
		return nil, err
	}
	f := &postedFile{fileMap: m, key: key, before: m.tally, limit: firstChunkFrom(m.size), chunks: map[int64]*postedChunk{}}
	p.files[key] = f
	return f, nil
}

func (p *posting) chunk(f *postedFile, index int64) (*postedChunk, error) {
	if c := f.chunks[index]; c != nil {
		return c, nil
	}
	c := &postedChunk{chunkMap: chunkMap{index: index}}
	if index < f.limit {
		var err error
		if c.chunkMap, err = p.ledger.chunk(chunkID{f.key, index}); err != nil {
			return nil, err
		}
		c.indexKeys = indexKeys(f.key, &c.chunkMap)
	}
	f.chunks[index] = c
	return c, nil
}

func indexKeys(key Key, c *chunkMap) (keys [][]byte) {
	id := chunkID{key, c.index}
	if c.tally.dirty > 0 {
		keys = append(keys, id.in(tableDirty))
	}
	if !c.flux.empty() {
		keys = append(keys, id.in(tableFlux))
	}
	if !c.evictable().empty() {
		keys = append(keys, id.aged(c.stamp))
	}
	return keys
}

func (p *posting) apply(r *record) error {
	f, err := p.file(r.key)
	if err != nil {
		return err
	}
	f.header, f.erased = r.header, false
	for i := range r.edits {
		if err := p.applyEdit(f, &r.edits[i]); err != nil {
			return err
		}
	}
	return nil
}

func (p *posting) applyEdit(f *postedFile, e *edit) error {
	f.apply(e)
	p.clock = max(p.clock, e.stamp)
	switch {
	case e.kind == editErase:
		f.erased = true
	case e.kind == editCut:
		return p.cut(f, e)
	case e.inOneChunk():
		c, err := p.chunk(f, e.chunkIndex())
		if err != nil {
			return err
		}
		f.tally = f.tally.plus(c.apply(e))
		c.trackImages(e)
		if e.kind == editImage {
			p.written[segmentAt(f.key, e.Start)] = struct{}{}
		}
	}
	return nil
}

// trackImages keeps an old image from being replayed over bytes that were synced in place later.
func (c *postedChunk) trackImages(e *edit) {
	for i := range e.sums {
		block := blockNumber(e.Start) + i
		if e.data == nil {
			delete(c.images, block)
			continue
		}
		if c.images == nil {
			c.images = map[int][]byte{}
		}
		c.images[block] = e.data[i*blockSize:][:blockSize]
	}
}

func (p *posting) cut(f *postedFile, e *edit) error {
	if _, err := p.chunk(f, e.chunkIndex()); err != nil {
		return err
	}
	for index, c := range f.chunks {
		if index >= e.chunkIndex() {
			f.tally = f.tally.plus(c.apply(e))
		}
	}
	first := firstChunkFrom(e.Start)
	err := p.ledger.chunks(f.key, first, f.limit, func(c *chunkMap) {
		if f.chunks[c.index] != nil {
			return
		}
		f.tally = f.tally.minus(c.tally)
		p.batch.delete(chunkID{f.key, c.index}.in(tableChunk))
		for _, key := range indexKeys(f.key, c) {
			p.batch.delete(key)
		}
	})
	f.limit = min(f.limit, first)
	return err
}

// commit writes the changed maps and the root, durably and atomically.
func (p *posting) commit(r *root) error {
	usage, err := p.ledger.usage()
	if err != nil {
		return err
	}
	changed := map[fsys.ExportID]tally{}
	for key, f := range p.files {
		usage[key.Export] = usage[key.Export].plus(f.tally).minus(f.before)
		changed[key.Export] = usage[key.Export]
		if f.erased {
			p.batch.delete(fileKey(key))
		} else {
			p.batch.set(fileKey(key), appendFileMap(nil, &f.fileMap))
		}
		for _, c := range f.chunks {
			p.writeChunk(key, c)
		}
	}
	for export, t := range changed {
		p.batch.set(usageKey(export), appendTally(nil, t))
	}
	r.clock = max(r.clock, p.clock)
	return p.ledger.commit(&p.batch, *r)
}

func (p *posting) writeChunk(key Key, c *postedChunk) {
	if keys := indexKeys(key, &c.chunkMap); !slices.EqualFunc(keys, c.indexKeys, bytes.Equal) {
		for _, old := range c.indexKeys {
			p.batch.delete(old)
		}
		for _, current := range keys {
			p.batch.set(current, nil)
		}
	}
	id := chunkID{key, c.index}
	if c.tally.stored > 0 {
		p.batch.set(id.in(tableChunk), appendChunkMap(nil, &c.chunkMap))
	} else if len(c.indexKeys) > 0 { // every chunk in the ledger is in some index
		p.batch.delete(id.in(tableChunk))
	}
}
