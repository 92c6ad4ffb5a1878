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

	"github.com/nearside/nearside/internal/fsys"
)

// machine applies the log to Pebble. It never syncs an entry: Pebble loses
// only a suffix, and the log replays that.
type machine struct{ c *Catalog }

func (m machine) failure() error { return context.Cause(m.c.stopped) }

func (m machine) Apply(log *raft.Log) any {
	if Index(log.Index) <= m.c.Index() {
		return nil
	}
	if err := m.failure(); err != nil && !errors.Is(err, ErrClosed) {
		return err // an earlier entry is missing
	}
	var entry logEntry
	err := decode(log.Data, &entry)
	if err == nil {
		err = m.store(entry.writes, Index(log.Index))
	}
	if err == nil {
		err = m.c.announce(entry.writes)
	}
	if err != nil {
		err = fmt.Errorf("apply catalog entry %d: %w", log.Index, err)
		m.c.stop(err)
	}
	return err
}

func (m machine) store(writes []write, index Index) error {
	batch, err := m.batchOf(append(writes, write{appliedKey, encode(&index)}))
	if err != nil {
		return err
	}
	defer func() { _ = batch.Close() }()

	m.c.view.Lock()
	defer m.c.view.Unlock()
	if err := batch.Commit(pebble.NoSync); err != nil {
		return err
	}
	for _, w := range writes {
		if w.key[0] == inodeTable {
			m.c.inodes.Remove(fsys.FileID(w.key.number(0)))
		}
	}
	m.c.applied.Store(uint64(index))
	return nil
}

func (m machine) batchOf(writes []write) (*pebble.Batch, error) {
	batch := m.c.db.NewBatch()
	for _, w := range writes {
		var err error
		if len(w.value) == 0 {
			err = batch.Delete([]byte(w.key), nil)
		} else {
			err = batch.Set([]byte(w.key), w.value, nil)
		}
		if err != nil {
			return nil, errors.Join(err, batch.Close())
		}
	}
	return batch, nil
}

// holds reports whether Pebble has all that the newest snapshot has, so that
// starting needs no restore.
func (m machine) holds(snapshots raft.SnapshotStore) (bool, error) {
	all, err := snapshots.List()
	if err != nil || len(all) == 0 {
		return true, err
	}
	// Snapshot syncs Pebble first, and Restore writes the index last, so any
	// index at all means that nothing is missing.
	return m.c.Index() > 0, nil
}

func (m machine) Snapshot() (raft.FSMSnapshot, error) {
	if err := m.failure(); err != nil {
		return nil, err
	}
	if err := m.c.db.LogData(nil, pebble.Sync); err != nil {
		return nil, err
	}
	return snapshot{m.c.db.NewSnapshot(), m.c.Index()}, nil
}

// A snapshot is stored as log entries, each after its length. The last one
// sets appliedKey.
type snapshot struct {
	state *pebble.Snapshot
	index Index
}

const (
	snapshotEntryWrites = 4096
	maxSnapshotEntry    = 1 << 28
)

func (s snapshot) Persist(sink raft.SnapshotSink) error {
	if err := s.writeTo(sink); err != nil {
		return errors.Join(err, sink.Cancel())
	}
	return sink.Close()
}

func (s snapshot) writeTo(w io.Writer) (err error) {
	var entry logEntry
	emit := func() error {
		data := encode(&entry)
		entry.writes = entry.writes[:0]
		_, err := w.Write(append(binary.AppendUvarint(nil, uint64(len(data))), data...))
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

func (m machine) Restore(source io.ReadCloser) error {
	m.c.view.Lock()
	defer m.c.view.Unlock()
	m.c.inodes.Purge()
	if err := m.c.db.DeleteRange([]byte{0}, []byte{0xff}, pebble.Sync); err != nil {
		return err
	}
	reader := bufio.NewReader(source)
	for {
		if err := m.restoreEntry(reader); err != nil {
			return fmt.Errorf("restore the catalog's snapshot: %w", err)
		}
		var index Index
		if whole, err := m.c.load(appliedKey, &index); whole || err != nil {
			m.c.applied.Store(uint64(index))
			return err
		}
	}
}

func (m machine) restoreEntry(reader *bufio.Reader) error {
	size, err := binary.ReadUvarint(reader)
	if err != nil {
		return err
	}
	if size > maxSnapshotEntry {
		return errDamaged
	}
	data := make([]byte, size)
	if _, err := io.ReadFull(reader, data); err != nil {
		return err
	}
	var entry logEntry
	if err := decode(data, &entry); err != nil {
		return err
	}
	batch, err := m.batchOf(entry.writes)
	if err != nil {
		return err
	}
	return errors.Join(batch.Commit(pebble.Sync), batch.Close())
}
