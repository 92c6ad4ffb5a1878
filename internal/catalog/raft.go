package catalog

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"path/filepath"
	"slices"
	"strconv"
	"time"

	"github.com/hashicorp/go-hclog"
	"github.com/hashicorp/raft"
	raftboltdb "github.com/hashicorp/raft-boltdb/v2"
	"go.etcd.io/bbolt"

	"github.com/nearside/nearside/internal/fsys"
)

const (
	loneElectionLimit = time.Minute
	cachedEntries     = 64
	// foundingIndex is that of the entry which names the founder.
	foundingIndex Index = 2
)

// termKey is where Raft keeps its current term.
var termKey = []byte("CurrentTerm")

// raftLog is this node's part of the Raft group that orders the changes.
type raftLog struct {
	raft      *raft.Raft // nil until started
	store     *raftboltdb.BoltStore
	snapshots raft.SnapshotStore
	logger    hclog.Logger
}

// Raft knows a node by its id, which also serves as its address: the mesh finds it.
func serverID(node fsys.NodeID) raft.ServerID {
	return raft.ServerID(strconv.FormatUint(uint64(node), 16))
}

func serverAddress(node fsys.NodeID) raft.ServerAddress { return raft.ServerAddress(serverID(node)) }

// nodeOf returns zero for no server.
func nodeOf[T raft.ServerID | raft.ServerAddress](server T) fsys.NodeID {
	id, _ := strconv.ParseUint(string(server), 16, 64)
	return fsys.NodeID(id)
}

func groupOfOne(node fsys.NodeID) raft.Configuration {
	return raft.Configuration{Servers: []raft.Server{{ID: serverID(node), Address: serverAddress(node)}}}
}

func openLog(dir string, logger *slog.Logger) (*raftLog, error) {
	l := &raftLog{logger: raftLogger(logger)}
	var err error
	if l.snapshots, err = raft.NewFileSnapshotStoreWithLogger(dir, 1, l.logger); err != nil {
		return nil, err
	}
	l.store, err = raftboltdb.New(raftboltdb.Options{
		Path:        filepath.Join(dir, "log.db"),
		BoltOptions: &bbolt.Options{Timeout: time.Second, NoFreelistSync: true, FreelistType: bbolt.FreelistMapType},
	})
	if err != nil {
		return nil, err
	}
	return l, nil
}

func (l *raftLog) empty() (bool, error) {
	last, err := l.store.LastIndex()
	if err != nil || last > 0 {
		return false, err
	}
	snapshots, err := l.snapshots.List()
	return len(snapshots) == 0, err
}

// found writes the first entries of a group of one. It is one write, where
// raft.BootstrapCluster makes two and cannot recover from a crash between them.
func (l *raftLog) found(founder memberRecord, identity [8]byte) error {
	if err := l.store.SetUint64(termKey, 1); err != nil {
		return err
	}
	entry := newEntry(0, map[key][]byte{headerKey: encode(&header{Identity: identity}), membersKey: encode(&membership{founder})})
	return l.store.StoreLogs([]*raft.Log{
		{Index: 1, Term: 1, Type: raft.LogConfiguration, Data: raft.EncodeConfiguration(groupOfOne(founder.Node))},
		{Index: uint64(foundingIndex), Term: 1, Type: raft.LogCommand, Data: encode(entry)},
	})
}

func (l *raftLog) start(c *Catalog, transport raft.Transport, heartbeat, election time.Duration) error {
	config := raft.DefaultConfig()
	config.LocalID, config.Logger = serverID(c.self), l.logger
	config.HeartbeatTimeout, config.LeaderLeaseTimeout, config.ElectionTimeout = heartbeat, heartbeat, election
	config.SnapshotInterval = c.tuning.snapshotCheck
	config.SnapshotThreshold = c.tuning.snapshotAfter
	config.TrailingLogs = c.tuning.trailingEntries
	config.ShutdownOnRemove = false
	config.NoLegacyTelemetry = true
	entries, err := raft.NewLogCache(cachedEntries, l.store)
	if err != nil {
		return err
	}
	l.raft, err = raft.NewRaft(config, machine{c}, entries, l.store, l.snapshots, transport)
	if cause := (machine{c}).failure(); cause != nil {
		return cause
	}
	return err
}

// startAlone returns once this node leads and has applied every entry.
func (l *raftLog) startAlone(c *Catalog) error {
	_, transport := raft.NewInmemTransport(serverAddress(c.self))
	// A lone voter waits for no one, so its heartbeat only delays its start.
	if err := l.start(c, transport, 20*time.Millisecond, time.Second); err != nil {
		return err
	}
	if !slices.Equal(l.servers(), groupOfOne(c.self).Servers) {
		return errInCluster
	}
	select {
	case <-l.raft.LeaderCh():
	case <-c.stopped.Done():
		return context.Cause(c.stopped)
	case <-time.After(loneElectionLimit):
		return fmt.Errorf("its log elected no leader in %v", loneElectionLimit)
	}
	if err := l.raft.Barrier(0).Error(); err != nil {
		return err
	}
	return context.Cause(c.stopped)
}

// servers is the group as of this node's last entry.
func (l *raftLog) servers() []raft.Server { return l.raft.GetConfiguration().Configuration().Servers }

func (l *raftLog) voters() (voters []fsys.NodeID) {
	for _, server := range l.servers() {
		if server.Suffrage == raft.Voter {
			voters = append(voters, nodeOf(server.ID))
		}
	}
	return voters
}

// outcomeOf is nil if the entry was applied, given the future's own error.
func outcomeOf(future raft.ApplyFuture, err error) error {
	if err == nil {
		err, _ = future.Response().(error)
	}
	return err
}

// within waits for a future, which Raft may never complete once it is stopping.
func within(ctx context.Context, future raft.Future) error {
	done := make(chan error, 1)
	go func() { done <- future.Error() }()
	select {
	case err := <-done:
		return err
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}

func (l *raftLog) close() error {
	var err error
	if l.raft != nil {
		err = l.raft.Shutdown().Error()
	}
	return errors.Join(err, l.store.Close())
}
