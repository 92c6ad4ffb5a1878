package chunks

import (
	"encoding/binary"
	"fmt"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
)

const (
	minJournalSize = 2 << 20
	maxJournalSize = 64 << 20
	// maxLiveRecords bounds the memory for records that await a checkpoint.
	maxLiveRecords = 1 << 16
	// A group starts with its checksum (4 bytes), length (4), run (8) and position (8).
	groupHeaderSize = 24
)

// A sequence numbers the records of one run, from 1. It is not stored.
type sequence uint64

type atomicSequence struct{ n atomic.Uint64 }

func (a *atomicSequence) load() sequence     { return sequence(a.n.Load()) }
func (a *atomicSequence) store(seq sequence) { a.n.Store(uint64(seq)) }

// A record is an atomic change to one file.
type record struct {
	key Key
	header
	edits []edit

	seq    sequence
	placed atomic.Bool // its images are in the data files, and its edits will not change again
}

// A group is the records that shared one write and one sync.
type group struct {
	records []*record
	end     int64
}

// The journal is a ring of groups, each padded to whole blocks so that no write
// touches a block that holds durable records. A position counts the bytes
// written since the run began.
type journal struct {
	file     diskFile
	size     int64
	run      uint64            // random, so that neither old groups nor users' data pass for this run's
	fail     func(error) error // stops the store
	halfFull chan struct{}

	durable atomicSequence

	mu         sync.Mutex
	flushed    sync.Cond // on mu
	err        error
	flushing   bool
	last       sequence
	head, tail int64            // positions of the next group and of the oldest that is needed
	next       []*record        // the next group
	encoded    []byte           // its records
	buffer     []byte           // aligned; belongs to the caller that is flushing
	groups     []group          // durable, from tail on
	live       int              // records since tail
	newest     map[Key]sequence // of each file with records since tail
}

func newJournal(file diskFile, size int64, run uint64, fail func(error) error) *journal {
	j := &journal{file: file, size: size, run: run, fail: fail, halfFull: make(chan struct{}, 1), newest: map[Key]sequence{}}
	j.flushed.L = &j.mu
	return j
}

// append numbers r and copies it into the next group. It returns false if
// there is no room until a checkpoint.
func (j *journal) append(r *record) bool {
	j.mu.Lock()
	defer j.mu.Unlock()
	before := len(j.encoded)
	j.encoded = appendRecord(j.encoded, r)
	used := j.head - j.tail + groupHeaderSize + int64(len(j.encoded))
	if used > j.size || j.live >= maxLiveRecords {
		j.encoded = j.encoded[:before]
		return false
	}
	j.last++
	j.live++
	r.seq, j.newest[r.key] = j.last, j.last
	j.next = append(j.next, r)
	if used > j.size/2 || j.live > maxLiveRecords/2 {
		notify(j.halfFull)
	}
	return true
}

// sync returns once the records up to seq are durable. A caller that finds the
// disk idle writes the group itself, for all who wait.
func (j *journal) sync(seq sequence) error {
	if j.durable.load() >= seq {
		return nil
	}
	j.mu.Lock()
	defer j.mu.Unlock()
	for j.durable.load() < seq {
		switch {
		case j.err != nil:
			return j.err
		case j.flushing:
			j.flushed.Wait()
		default:
			j.flush()
		}
	}
	return nil
}

func (j *journal) syncAll() error {
	j.mu.Lock()
	last := j.last
	j.mu.Unlock()
	return j.sync(last)
}

// flush writes the next group. It is called with mu held, and drops it meanwhile.
func (j *journal) flush() {
	length := int64(groupHeaderSize + len(j.encoded))
	padded := roundUp(length, blockSize)
	if int64(len(j.buffer)) < padded {
		j.buffer = alignedBuffer(2 * padded)
	}
	buf, position, last := j.buffer[:padded], j.head, j.last
	copy(buf[groupHeaderSize:], j.encoded)
	j.head += padded
	written := group{j.next, j.head}
	j.next, j.encoded, j.flushing = nil, j.encoded[:0], true
	j.mu.Unlock()

	clear(buf[length:])
	binary.LittleEndian.PutUint32(buf[4:], uint32(length))
	binary.LittleEndian.PutUint64(buf[8:], j.run)
	binary.LittleEndian.PutUint64(buf[16:], uint64(position))
	binary.LittleEndian.PutUint32(buf, checksum(buf[4:length]))
	err := j.write(buf, position%j.size)

	j.mu.Lock()
	j.flushing = false
	if err != nil {
		j.err = j.fail(fmt.Errorf("write the journal: %w", err))
	} else {
		j.groups = append(j.groups, written)
		j.durable.store(last)
	}
	j.flushed.Broadcast()
}

func (j *journal) write(buf []byte, off int64) error {
	for len(buf) > 0 {
		n := min(int64(len(buf)), j.size-off)
		if _, err := j.file.WriteAt(buf[:n], off); err != nil {
			return err
		}
		buf, off = buf[n:], 0
	}
	return j.file.Sync()
}

// placedPrefix returns the oldest groups, up to the first with an image that is not in place.
func (j *journal) placedPrefix() []group {
	j.mu.Lock()
	groups := j.groups
	j.mu.Unlock()
	for i, g := range groups {
		if slices.ContainsFunc(g.records, func(r *record) bool { return !r.placed.Load() }) {
			return groups[:i]
		}
	}
	return groups
}

// retire frees the space of the oldest groups, which the ledger now holds.
func (j *journal) retire(groups []group) {
	j.mu.Lock()
	defer j.mu.Unlock()
	for _, g := range groups {
		j.live -= len(g.records)
		j.tail = g.end
		for _, r := range g.records {
			if j.newest[r.key] == r.seq {
				delete(j.newest, r.key)
			}
		}
	}
	j.groups = slices.Clone(j.groups[len(groups):])
	select {
	case <-j.halfFull:
	default:
	}
}

// files lists those of which the ledger lacks some record.
func (j *journal) files() []Key {
	j.mu.Lock()
	defer j.mu.Unlock()
	return slices.Collect(maps.Keys(j.newest))
}

// readJournal returns the records that a run wrote from position tail on.
func readJournal(ring []byte, run uint64, tail int64) ([]*record, error) {
	var records []*record
	for {
		payload, position, ok := groupAt(ring, tail%int64(len(ring)), run)
		if !ok || position != tail {
			break
		}
		for d := (decoder{rest: payload}); len(d.rest) > 0; {
			records = append(records, d.record())
			if d.err != nil {
				return nil, d.err
			}
		}
		tail += roundUp(int64(groupHeaderSize+len(payload)), blockSize)
	}
	// A group is written only once the one before is durable, so a crash tears only the last.
	for off := int64(0); off < int64(len(ring)); off += blockSize {
		if _, position, ok := groupAt(ring, off, run); ok && position > tail {
			return nil, fmt.Errorf("%w: the journal is unreadable at byte %d, before its end", ErrCorrupt, tail%int64(len(ring)))
		}
	}
	return records, nil
}

func groupAt(ring []byte, off int64, run uint64) (payload []byte, position int64, ok bool) {
	buf := ring[off:]
	length := int(binary.LittleEndian.Uint32(buf[4:]))
	if binary.LittleEndian.Uint64(buf[8:]) != run || length < groupHeaderSize || length > len(ring) {
		return nil, 0, false
	}
	if length > len(buf) {
		buf = slices.Concat(buf, ring[:length-len(buf)])
	}
	ok = binary.LittleEndian.Uint32(buf) == checksum(buf[4:length])
	return buf[groupHeaderSize:length], int64(binary.LittleEndian.Uint64(buf[16:])), ok
}

func notify(c chan<- struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}
