package catalog

import (
	"context"
	"log/slog"
	"net"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/hashicorp/go-hclog"
	"github.com/hashicorp/raft"

	"github.com/nearside/nearside/internal/fsys"
	"github.com/nearside/nearside/internal/mesh"
	"github.com/nearside/nearside/internal/ratelog"
)

const (
	raftCallLimit = 4 * time.Second
	redialPause   = 100 * time.Millisecond
	idleStreams   = 2 // kept to each node
)

// streamLayer carries Raft over the mesh.
type streamLayer struct {
	*mesh.Streams
	self fsys.NodeID
}

type nodeAddr fsys.NodeID

func (a nodeAddr) Network() string { return "mesh" }
func (a nodeAddr) String() string  { return string(serverAddress(fsys.NodeID(a))) }

func (s streamLayer) Addr() net.Addr { return nodeAddr(s.self) }

func (s streamLayer) Dial(address raft.ServerAddress, _ time.Duration) (net.Conn, error) {
	return s.Streams.Dial(nodeOf(address))
}

// transport retries appends itself. Raft would back off for up to ten seconds,
// and so keep a node that returns from catching up.
type transport struct {
	*raft.NetworkTransport
	stopped context.Context
	raft    atomic.Pointer[raft.Raft]
}

func newTransport(n *cluster) *transport {
	return &transport{stopped: n.stopped, NetworkTransport: raft.NewNetworkTransportWithConfig(&raft.NetworkTransportConfig{
		Stream: streamLayer{n.mesh.Streams(), n.self}, Logger: n.log.logger, Timeout: raftCallLimit,
		MaxPool: idleStreams, MaxRPCsInFlight: 1, MsgpackUseNewTimeFormat: true,
	})}
}

func (t *transport) AppendEntries(id raft.ServerID, to raft.ServerAddress, request *raft.AppendEntriesRequest, reply *raft.AppendEntriesResponse) error {
	heartbeat := request.PrevLogEntry == 0 && len(request.Entries) == 0
	for {
		err := t.NetworkTransport.AppendEntries(id, to, request, reply)
		if err == nil || heartbeat || !t.replicates(id, request.Term) || pause(t.stopped, redialPause) != nil {
			return err
		}
	}
}

func (t *transport) RequestPreVote(id raft.ServerID, to raft.ServerAddress, request *raft.RequestPreVoteRequest, reply *raft.RequestPreVoteResponse) error {
	return pastIdleStreams(func() error { return t.NetworkTransport.RequestPreVote(id, to, request, reply) })
}

func (t *transport) RequestVote(id raft.ServerID, to raft.ServerAddress, request *raft.RequestVoteRequest, reply *raft.RequestVoteResponse) error {
	return pastIdleStreams(func() error { return t.NetworkTransport.RequestVote(id, to, request, reply) })
}

// pastIdleStreams keeps connections to a node that has since restarted from
// costing a round of an election each.
func pastIdleStreams(call func() error) (err error) {
	for range idleStreams + 1 {
		if err = call(); err == nil {
			break
		}
	}
	return err
}

func (t *transport) replicates(id raft.ServerID, term uint64) bool {
	r := t.raft.Load()
	return r != nil && r.State() == raft.Leader && r.CurrentTerm() == term &&
		slices.ContainsFunc(r.GetConfiguration().Configuration().Servers, func(s raft.Server) bool { return s.ID == id })
}

// raftLogger passes Raft's errors on. Those about an absent node come many
// times a second and say nothing new, so they are for debugging only.
func raftLogger(logger *slog.Logger) hclog.Logger {
	return hclog.New(&hclog.LoggerOptions{Level: hclog.Error, DisableTime: true, Output: raftErrors{logger, ratelog.New(logger)}})
}

type raftErrors struct {
	logger   *slog.Logger
	warnings *ratelog.Logger
}

var aboutPeers = []string{
	"failed to heartbeat", "failed to appendEntries", "requestVote RPC", "failed to decode incoming command",
	"failed to flush response", "failed to accept connection", "failed to get log", "peer has newer term",
}

func (e raftErrors) Write(line []byte) (int, error) {
	detail := strings.TrimSpace(strings.TrimPrefix(string(line), "[ERROR]"))
	if slices.ContainsFunc(aboutPeers, func(phrase string) bool { return strings.Contains(detail, phrase) }) {
		e.logger.Debug("the catalog's log cannot reach a node", "detail", detail)
	} else {
		e.warnings.Warn("the catalog's log reports an error", "detail", detail)
	}
	return len(line), nil
}
