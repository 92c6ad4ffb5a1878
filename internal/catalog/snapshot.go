package catalog

import (
	"bufio"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"

	"github.com/cockroachdb/pebble/v2"
	"github.com/hashicorp/raft"
)

const (
	snapshotEntryWrites = 4096
	maxSnapshotEntry    = 1 << 28
)

// A snapshot is stored as log entries, each after its length. The first is
// empty, and has the snapshot's index as its base. The last sets appliedKey.
type snapshot struct {
	state *pebble.Snapshot
	index Index
}

func (m machine) Snapshot() (raft.FSMSnapshot, error) {
	if err := context.Cause(m.c.stopped); err != nil {
		return nil, err
	}
	m.c.view.RLock()
	s := snapshot{m.c.db.NewSnapshot(), m.c.Index()}
	m.c.view.RUnlock()
	// This spares the next start a restore.
	if err := m.c.db.LogData(nil, pebble.Sync); err != nil {
		s.Release()
		return nil, err
	}
	return s, nil
}

func (s snapshot) Persist(sink raft.SnapshotSink) error {
	if err := s.writeTo(sink); err != nil {
		return errors.Join(err, sink.Cancel())
	}
	return sink.Close()
}

func (s snapshot) writeTo(w io.Writer) (err error) {
	entry := logEntry{base: s.index}
	emit := func() error {
		data := encode(&entry)
		entry.writes = entry.writes[:0]
		_, err := w.Write(append(binary.AppendUvarint(nil, uint64(len(data))), data...))
		return err
	}
	if err := emit(); err != nil {
		return err
	}
	iter, err := s.state.NewIter(&pebble.IterOptions{LowerBound: appliedKey.end()})
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, iter.Close()) }()
	for iter.First(); iter.Valid(); iter.Next() {
		entry.writes = append(entry.writes, write{key(iter.Key()), append([]byte(nil), iter.Value()...)})
		if len(entry.writes) == snapshotEntryWrites {
			if err := emit(); err != nil {
				return err
			}
		}
	}
	entry.writes = append(entry.writes, write{appliedKey, encode(&s.index)})
	return emit()
}

func (s snapshot) Release() { _ = s.state.Close() }

// Restore installs a snapshot, unless Pebble is as new. Raft stores a snapshot
// before it calls Restore, and calls it again at every start. So a crash at any
// point is mended: appliedKey is deleted first and written last.
func (m machine) Restore(source io.ReadCloser) error {
	m.c.applying.Lock()
	defer m.c.applying.Unlock()
	reader := bufio.NewReader(source)
	first, err := readSnapshotEntry(reader)
	if err == nil && first.base <= m.c.Index() {
		return nil
	}
	if err == nil {
		err = m.c.replaceState(reader)
	}
	if err != nil {
		err = fmt.Errorf("restore the catalog's snapshot: %w", err)
		m.c.stop(err)
		return err
	}
	m.c.publish(news{index: m.c.Index(), reset: true})
	return nil
}

func (c *Catalog) replaceState(reader *bufio.Reader) (err error) {
	c.view.Lock()
	defer c.view.Unlock()
	defer func() { c.unreadable = err }()
	c.inodes.Purge()
	if err := c.db.DeleteRange([]byte{0}, []byte{0xff}, pebble.NoSync); err != nil {
		return err
	}
	for {
		entry, err := readSnapshotEntry(reader)
		if err != nil {
			return err
		}
		batch, err := c.batchOf(entry.writes)
		if err != nil {
			return err
		}
		last := len(entry.writes) > 0 && entry.writes[len(entry.writes)-1].key == appliedKey
		if err := errors.Join(batch.Commit(&pebble.WriteOptions{Sync: last}), batch.Close()); err != nil {
			return err
		}
		if last {
			return c.loadPosition()
		}
	}
}

func readSnapshotEntry(reader *bufio.Reader) (*logEntry, error) {
	size, err := binary.ReadUvarint(reader)
	if err != nil {
		return nil, err
	}
	if size > maxSnapshotEntry {
		return nil, errDamaged
	}
	data := make([]byte, size)
	if _, err := io.ReadFull(reader, data); err != nil {
		return nil, err
	}
	return decodeEntry(data)
}
