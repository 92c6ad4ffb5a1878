package catalog

import (
	"errors"
	"fmt"
	"log/slog"
	"os"

	"github.com/hashicorp/raft"
)

// recoveryGap is how many file numbers a recovery skips. The lost members may
// have given out some that this node never heard of, and clients keep handles.
const recoveryGap = 1 << 24

// Recover makes the stopped node in dir the only member of its cluster, and
// keeps its catalog. It is for when a majority is lost for good. Changes that
// never reached this node are lost. The old members are refused from then on.
func Recover(dir string, logger *slog.Logger) (err error) {
	if _, err := os.Stat(nodeFilePath(dir)); err != nil {
		return fmt.Errorf("recover the catalog: it has no node to recover: %w", err)
	}
	c, err := openState(Options{Dir: dir, Logger: logger})
	if err == nil {
		err = errors.Join(c.recover(dir), c.Close())
	}
	if err != nil {
		return fmt.Errorf("recover the catalog: %w", err)
	}
	return nil
}

// recover may be run again after a crash at any point.
func (c *Catalog) recover(dir string) error {
	file, err := openNodeFile(dir, c.log)
	if err != nil {
		return err
	}
	if file.Left {
		return file.usable()
	}
	c.self = file.Node
	if empty, err := c.log.empty(); empty || err != nil {
		return errors.Join(err, errors.New("this node never finished joining a cluster"))
	}
	// From here on the state may hold entries that the old group never commits.
	file.Cluster, file.Recovering = recovered(file.Cluster), true
	if err := file.save(); err != nil {
		return err
	}
	last, err := c.replayAll()
	if err != nil {
		return err
	}
	index := max(last, c.Index()) + 1
	if err := c.keepOnlySelf(index); err != nil {
		return err
	}
	if err := c.restartLog(index); err != nil {
		return err
	}
	file.Recovering = false
	return file.save()
}

// replayAll applies the whole log, and returns its last index. An entry may
// have been acknowledged though this node never heard of its commit.
func (c *Catalog) replayAll() (Index, error) {
	snapshots, err := c.log.snapshots.List()
	if err != nil {
		return 0, err
	}
	var replayed uint64
	if len(snapshots) > 0 {
		_, source, err := c.log.snapshots.Open(snapshots[0].ID)
		if err != nil {
			return 0, err
		}
		if err := errors.Join(machine{c}.Restore(source), source.Close()); err != nil {
			return 0, err
		}
		replayed = snapshots[0].Index
	}
	last, err := c.log.store.LastIndex()
	if err != nil {
		return 0, err
	}
	for ; replayed < last; replayed++ {
		var entry raft.Log
		if err := c.log.store.GetLog(replayed+1, &entry); err != nil {
			return 0, fmt.Errorf("read entry %d of its log: %w", replayed+1, err)
		}
		if entry.Type == raft.LogCommand {
			machine{c}.Apply(&entry)
		}
	}
	return Index(replayed), machine{c}.failure()
}

func (c *Catalog) keepOnlySelf(index Index) error {
	writes := map[key][]byte{}
	err := c.run(func(tx *Tx) error {
		members := open[membership](tx, membersKey)
		if members == nil || members.find(c.self) == nil {
			return errors.New("this node is not a member of the cluster whose log it holds")
		}
		self := *members.find(c.self)
		self.Up, self.Leaving = false, false
		*members = membership{self}
		tx.header().LastFile += recoveryGap
		return nil
	}, basis{c.db, c.Index()}, writes)
	if err != nil {
		return err
	}
	return c.applyCommitted(newEntry(c.Index(), writes), index)
}

// restartLog replaces the log by a snapshot of a group of one.
func (c *Catalog) restartLog(index Index) error {
	term, err := c.log.store.GetUint64(termKey)
	if err != nil {
		return err
	}
	if err := c.log.store.SetUint64(termKey, term+1); err != nil {
		return err
	}
	state, err := machine{c}.Snapshot()
	if err != nil {
		return err
	}
	defer state.Release()
	_, transport := raft.NewInmemTransport(serverAddress(c.self))
	sink, err := c.log.snapshots.Create(raft.SnapshotVersionMax, uint64(index), term+1, groupOfOne(c.self), uint64(index), transport)
	if err != nil {
		return err
	}
	if err := state.Persist(sink); err != nil {
		return err
	}
	return c.log.store.DeleteRange(0, uint64(index))
}
