package chunks

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"path/filepath"
	"sync"
	"sync/atomic"

	"github.com/nearside/nearside/internal/fsys"
)

const (
	maxOpenSegments = 4096
	// Past this many data files, one sync of the file system beats a sync of each.
	maxSeparateSyncs = 32
	// Linux sizes a page-cache folio by the write that makes it, and a later
	// 4 KiB write costs in proportion to the folio: ten times more in one of 1 MiB.
	maxDiskWrite      = 64 << 10
	segmentNameFormat = "%x-%x-%x"
)

// A segmentID names one data file.
type segmentID struct {
	key    Key
	number int64
}

func segmentAt(key Key, off int64) segmentID { return segmentID{key, off / segmentSize} }

func (id segmentID) name() string {
	return fmt.Sprintf(segmentNameFormat, id.key.Export, id.key.File, id.number)
}

func parseSegmentName(name string) (id segmentID, ok bool) {
	_, err := fmt.Sscanf(name, segmentNameFormat, &id.key.Export, &id.key.File, &id.number)
	return id, err == nil && id.name() == name && id.number >= 0 && id.number < endOfFile/segmentSize
}

// inSegment turns a range of a file, within one segment, into a range of the data file.
func inSegment(r fsys.Range) fsys.Range {
	start := r.Start % segmentSize
	return span(start, start+r.Len())
}

type segment struct {
	diskFile
	refs atomic.Int32 // the table holds one
}

func (s *segment) release() {
	if s.refs.Add(-1) == 0 {
		_ = s.Close() // nothing counts as durable without a Sync, which reports errors
	}
}

// segments is the directory of data files, with a bounded table of open ones.
// Its methods take offsets in the cached file; no range crosses a segment's end.
type segments struct {
	disk    disk
	dir     string
	maxOpen int

	mu       sync.RWMutex
	open     map[segmentID]*segment // nil once closed
	removals uint64
	freed    segmentSet // punched or removed in this run; past maxSeparateSyncs it stands for all

	namesChanged atomic.Bool // since the directory was last synced
	dirSync      sync.Mutex  // held from clearing namesChanged until the sync ends
}

func (s *segments) acquire(id segmentID, mode openMode) (*segment, error) {
	s.mu.RLock()
	seg, removals, closed := s.open[id], s.removals, s.open == nil
	if seg != nil {
		seg.refs.Add(1)
	}
	s.mu.RUnlock()
	if seg != nil {
		return seg, nil
	}
	if closed {
		return nil, errClosed
	}
	file, err := s.openFile(id, mode)
	if err != nil {
		return nil, err
	}
	seg = &segment{diskFile: file}
	seg.refs.Store(1)
	if displaced := s.keep(id, seg, removals); displaced != nil {
		displaced.release()
	}
	return seg, nil
}

// keep puts seg into the table, unless it may have been removed since it was opened.
func (s *segments) keep(id segmentID, seg *segment, removals uint64) (displaced *segment) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.open == nil || s.open[id] != nil || s.removals != removals {
		return nil
	}
	if len(s.open) >= s.maxOpen {
		for other, victim := range s.open { // any one will do
			delete(s.open, other)
			displaced = victim
			break
		}
	}
	seg.refs.Add(1)
	s.open[id] = seg
	return displaced
}

func (s *segments) openFile(id segmentID, mode openMode) (diskFile, error) {
	path := filepath.Join(s.dir, id.name())
	file, err := s.disk.Open(path, openExisting)
	if mode == openOrCreate && errors.Is(err, fs.ErrNotExist) {
		file, err = s.disk.Open(path, openOrCreate)
		s.namesChanged.Store(true)
	}
	return file, err
}

// ifExists calls use unless there is no such data file.
func (s *segments) ifExists(id segmentID, use func(diskFile) error) error {
	seg, err := s.acquire(id, openExisting)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	} else if err != nil {
		return err
	}
	defer seg.release()
	return use(seg.diskFile)
}

// read returns fewer bytes than asked, and no error, if the data file is short or gone.
func (s *segments) read(key Key, buf []byte, off int64) (n int, err error) {
	err = s.ifExists(segmentAt(key, off), func(file diskFile) error {
		n, err = file.ReadAt(buf, off%segmentSize)
		return err
	})
	if errors.Is(err, io.EOF) {
		err = nil
	}
	return n, err
}

func (s *segments) write(key Key, data []byte, off int64) error {
	seg, err := s.acquire(segmentAt(key, off), openOrCreate)
	if err != nil {
		return markNoSpace(err)
	}
	defer seg.release()
	for off %= segmentSize; len(data) > 0 && err == nil; {
		n := min(int64(len(data)), maxDiskWrite-off%maxDiskWrite)
		_, err = seg.WriteAt(data[:n], off)
		data, off = data[n:], off+n
	}
	return markNoSpace(err)
}

func (s *segments) punch(key Key, r fsys.Range) error {
	id := segmentAt(key, r.Start)
	s.noteFreed(id)
	return s.ifExists(id, func(file diskFile) error { return file.Punch(inSegment(r)) })
}

func (s *segments) noteFreed(id segmentID) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if len(s.freed) <= maxSeparateSyncs {
		s.freed[id] = struct{}{}
	}
}

// syncFreed makes all punches and removals durable. None may be under way.
func (s *segments) syncFreed() error {
	s.namesChanged.Store(true)
	return s.sync(s.freed)
}

// remove must not race with a write to the same segment.
func (s *segments) remove(id segmentID) error {
	s.noteFreed(id)
	// Unlink first, or a sync could put the doomed file back into the table.
	err := s.disk.Remove(filepath.Join(s.dir, id.name()))
	s.mu.Lock()
	seg := s.open[id]
	delete(s.open, id)
	s.removals++
	s.mu.Unlock()
	if seg != nil {
		seg.release()
	}
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	return err
}

type segmentSet map[segmentID]struct{}

// sync makes durable the names of the segments and all that was written to them.
func (s *segments) sync(ids segmentSet) error {
	if len(ids) == 0 {
		return nil
	}
	if len(ids) > maxSeparateSyncs {
		return s.disk.SyncAll(s.dir)
	}
	for id := range ids {
		if err := s.ifExists(id, diskFile.Sync); err != nil {
			return err
		}
	}
	s.dirSync.Lock()
	defer s.dirSync.Unlock()
	if !s.namesChanged.Swap(false) {
		return nil
	}
	err := s.disk.SyncDir(s.dir)
	if err != nil {
		s.namesChanged.Store(true)
	}
	return err
}

func (s *segments) close() {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, seg := range s.open {
		seg.release()
	}
	s.open = nil
}
