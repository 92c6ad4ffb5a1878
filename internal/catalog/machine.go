package catalog

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/cockroachdb/pebble/v2"
	"github.com/hashicorp/raft"

	"github.com/nearside/nearside/internal/fsys"
)

var errVoid = errors.New("the entry does not follow the one that it was built on")

// machine applies the log to Pebble. It seldom syncs: Pebble loses only a
// suffix, and the log replays that.
//
// Pebble may be ahead of Raft, because the leader sends committed entries
// straight to the other nodes. An index is therefore applied at most once.
type machine struct{ c *Catalog }

// failure is the error, if any, after which entries may be missing.
func (m machine) failure() error {
	if err := context.Cause(m.c.stopped); !errors.Is(err, ErrClosed) {
		return err
	}
	return nil
}

func (m machine) Apply(log *raft.Log) any {
	if Index(log.Index) <= m.c.Index() {
		return nil
	}
	entry, err := decodeEntry(log.Data)
	switch {
	case err != nil:
		return m.c.breakAt(Index(log.Index), err)
	case entry.term != 0 && entry.term != log.Term:
		return errVoid
	}
	return m.c.applyCommitted(entry, Index(log.Index))
}

func (c *Catalog) breakAt(index Index, err error) error {
	err = fmt.Errorf("apply catalog entry %d: %w", index, err)
	c.stop(err)
	return err
}

// applyCommitted applies an entry that Raft has committed, if it comes next.
func (c *Catalog) applyCommitted(entry *logEntry, index Index) error {
	c.applying.Lock()
	defer c.applying.Unlock()
	switch err := (machine{c}).failure(); {
	case index <= c.Index():
		return nil
	case err != nil:
		return err
	case entry.base != c.Index():
		return errVoid
	}
	if err := c.store(entry.writes, index); err != nil {
		return c.breakAt(index, err)
	}
	c.publish(news{index: index, writes: entry.writes})
	return nil
}

func (c *Catalog) store(writes []write, index Index) error {
	batch, err := c.batchOf(append(slices.Clip(writes), write{appliedKey, encode(&index)}))
	if err != nil {
		return err
	}
	defer func() { _ = batch.Close() }()
	// A node that starts needs the members' addresses before it can replay.
	newMembers := slices.ContainsFunc(writes, func(w write) bool { return w.key == membersKey })

	c.view.Lock()
	defer c.view.Unlock()
	if err := batch.Commit(&pebble.WriteOptions{Sync: newMembers}); err != nil {
		return err
	}
	for _, w := range writes {
		if w.key[0] == inodeTable {
			c.inodes.Remove(fsys.FileID(w.key.number(0)))
		}
	}
	if newMembers {
		return c.loadPosition()
	}
	c.applied.Store(uint64(index))
	return nil
}

// loadPosition reads the members and the applied index from Pebble.
func (c *Catalog) loadPosition() error {
	var index Index
	var members membership
	if _, err := c.load(appliedKey, &index); err != nil {
		return err
	}
	if index > 0 { // or else a restore was cut short
		if _, err := c.load(membersKey, &members); err != nil {
			return err
		}
	}
	c.setMembers(members, index)
	c.applied.Store(uint64(index))
	return nil
}

func (c *Catalog) batchOf(writes []write) (*pebble.Batch, error) {
	batch := c.db.NewBatch()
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
