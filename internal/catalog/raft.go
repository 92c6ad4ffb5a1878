package catalog

import (
	"errors"
	"fmt"
	"log/slog"
	"path/filepath"
	"time"

	"github.com/hashicorp/go-hclog"
	"github.com/hashicorp/raft"
	raftboltdb "github.com/hashicorp/raft-boltdb/v2"
	"go.etcd.io/bbolt"
)

const (
	// snapshotAfter entries, the log is cut down to trailingEntries.
	snapshotAfter   = 32768
	trailingEntries = 1024
	electionLimit   = time.Minute
)

// raftLog is the Raft group that orders the catalog's changes. It has one member.
type raftLog struct {
	raft  *raft.Raft
	store *raftboltdb.BoltStore
}

// openLog returns once this node leads and has applied every entry.
func openLog(dir string, fsm machine, logger *slog.Logger) (*raftLog, error) {
	store, err := raftboltdb.New(raftboltdb.Options{
		Path:        filepath.Join(dir, "log.db"),
		BoltOptions: &bbolt.Options{Timeout: time.Second, NoFreelistSync: true, FreelistType: bbolt.FreelistMapType},
	})
	if err != nil {
		return nil, err
	}
	l := &raftLog{store: store}
	if err := l.start(dir, fsm, logger); err != nil {
		return nil, errors.Join(err, l.close())
	}
	return l, nil
}

func (l *raftLog) start(dir string, fsm machine, logger *slog.Logger) error {
	config := raft.DefaultConfig()
	config.LocalID = "founder"
	config.Logger = hclog.FromStandardLogger(
		slog.NewLogLogger(logger.Handler(), slog.LevelError),
		&hclog.LoggerOptions{Name: "raft", Level: hclog.Error})
	// A lone voter waits for no one, so these only delay its start.
	config.HeartbeatTimeout = 20 * time.Millisecond
	config.ElectionTimeout = time.Second
	config.LeaderLeaseTimeout = config.HeartbeatTimeout
	config.SnapshotInterval = 10 * time.Second
	config.SnapshotThreshold = snapshotAfter
	config.TrailingLogs = trailingEntries

	snapshots, err := raft.NewFileSnapshotStoreWithLogger(dir, 1, config.Logger)
	if err != nil {
		return err
	}
	if config.NoSnapshotRestoreOnStart, err = fsm.holds(snapshots); err != nil {
		return err
	}
	address, transport := raft.NewInmemTransport("founder")
	if err := l.found(config.LocalID, address); err != nil {
		return err
	}
	if l.raft, err = raft.NewRaft(config, fsm, l.store, l.store, snapshots, transport); err != nil {
		return err
	}
	select {
	case <-l.raft.LeaderCh():
	case <-time.After(electionLimit):
		return fmt.Errorf("its log elected no leader in %v", electionLimit)
	}
	if err := l.raft.Barrier(0).Error(); err != nil {
		return err
	}
	return fsm.failure()
}

// found writes the group's first entry into an empty log. It is one write,
// where raft.BootstrapCluster makes two and cannot recover from a crash
// between them.
func (l *raftLog) found(id raft.ServerID, address raft.ServerAddress) error {
	last, err := l.store.LastIndex()
	if err != nil || last > 0 {
		return err
	}
	if err := l.store.SetUint64([]byte("CurrentTerm"), 1); err != nil {
		return err
	}
	members := raft.Configuration{Servers: []raft.Server{{ID: id, Address: address}}}
	return l.store.StoreLog(&raft.Log{Index: 1, Term: 1, Type: raft.LogConfiguration, Data: raft.EncodeConfiguration(members)})
}

// commit returns nil once the entry is durable and applied.
func (l *raftLog) commit(entry *logEntry) error {
	future := l.raft.Apply(encode(entry), 0)
	if err := future.Error(); err != nil {
		return err
	}
	err, _ := future.Response().(error)
	return err
}

func (l *raftLog) close() error {
	var err error
	if l.raft != nil {
		err = l.raft.Shutdown().Error()
	}
	return errors.Join(err, l.store.Close())
}
