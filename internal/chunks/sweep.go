package chunks

import (
	"context"
	"errors"
	"io"
)

// sweep frees the disk space that a crash left outside the maps: data that was
// never settled, and holes and removals that did not last.
func (s *Store) sweep(ctx context.Context) error {
	if s.swept.Load() {
		return nil
	}
	err := s.disk.List(s.segments.dir, func(name string) error {
		if id, ok := parseSegmentName(name); ok {
			return s.sweepSegment(ctx, id)
		}
		return nil
	})
	s.swept.Store(err == nil)
	return err
}

func (s *Store) sweepSegment(ctx context.Context, id segmentID) error {
	for off := id.number * segmentSize; off < (id.number+1)*segmentSize; {
		if err := errors.Join(ctx.Err(), s.failure()); err != nil {
			return err
		}
		f, err := s.acquire(id.key)
		if err != nil {
			return err
		}
		off, err = f.sweepFrom(id, off)
		f.Release()
		if err != nil {
			return err
		}
	}
	return nil
}

// sweepFrom takes mu, sweeps the next chunk of the segment that has anything
// on disk, and returns the offset at which to go on.
func (f *File) sweepFrom(id segmentID, off int64) (next int64, err error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.replaced {
		return off, nil
	}
	if err := f.drain(f.seq); err != nil {
		return 0, err
	}
	start := id.number * segmentSize
	next = start + segmentSize
	if f.tally.blocks == 0 || !f.segments.covers(span(id.number, id.number+1)) {
		return next, f.store.segments.remove(id)
	}
	err = f.store.segments.ifExists(id, func(file diskFile) error {
		data, err := file.NextData(off - start)
		if err != nil {
			return err
		}
		c, err := f.peek((start + data) / chunkSize)
		if err != nil {
			return err
		}
		next = chunkRange(c.index).End
		for _, unused := range blocksOf(chunkRange(c.index)).minus(c.present).ranges(c.index) {
			r := inSegment(unused)
			if data, err = file.NextData(r.Start); err == nil && data < r.End {
				err = f.store.segments.punch(f.key, unused)
			}
			if err != nil {
				return err
			}
		}
		return nil
	})
	if errors.Is(err, io.EOF) {
		err = nil
	}
	return next, err
}
