// Package mesh connects the nodes of a cluster. One TCP port carries calls and
// streams, encrypted and authenticated by the cluster's secret. UDP on the same
// number carries gossip.
//
// Nodes are addressed by id. A connection is made only if both ends are who the
// other expects, so a new node at an old address is never taken for the old one.
package mesh

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/netip"
	"sync"
	"sync/atomic"
	"time"

	"github.com/nearside/nearside/internal/fsys"
	"github.com/nearside/nearside/internal/ratelog"
)

const (
	maxConnections = 1024 // accepted and still open
	maxHandshakes  = 128  // of those, not yet authenticated
	acceptPause    = 50 * time.Millisecond
)

// ClusterID tells a cluster from all others. The zero value means none yet.
type ClusterID [16]byte

// Options configures a Mesh.
type Options struct {
	// Listen is also the address at which the others reach this node, and the
	// one that its own connections come from.
	Listen string
	Keys   *Keys
	Self   fsys.NodeID
	Logger *slog.Logger
	// Faults, if set, sees all traffic.
	Faults Faults
}

// Faults lets a test stand between a node and the network.
type Faults interface {
	Stream(net.Conn) net.Conn
	Packets(net.PacketConn) net.PacketConn
}

// Mesh is one node's end of the network. It is safe for concurrent use.
type Mesh struct {
	self     fsys.NodeID
	address  netip.AddrPort
	version  uint32
	keys     *Keys
	faults   Faults
	logger   *slog.Logger
	warnings *ratelog.Logger

	listener net.Listener
	packets  net.PacketConn
	streams  *Streams
	cluster  atomic.Pointer[ClusterID]
	gossip   atomic.Pointer[gossip]
	handlers sync.Map // name -> handler

	mu     sync.Mutex // guards peers and visits, and orders spawn against Close
	peers  map[fsys.NodeID]*peer
	visits map[visit]visiting

	alive context.Context
	stop  context.CancelFunc
	tasks sync.WaitGroup
}

// Listen opens the node's port. Until Enter, only guests are served.
func Listen(o Options) (*Mesh, error) { return listen(o, protocolVersion) }

func listen(o Options, version uint32) (*Mesh, error) {
	m := &Mesh{
		self: o.Self, version: version, keys: o.Keys, faults: o.Faults,
		logger: o.Logger, warnings: ratelog.New(o.Logger), peers: map[fsys.NodeID]*peer{}, visits: map[visit]visiting{},
	}
	if err := m.bind(o.Listen); err != nil {
		return nil, fmt.Errorf("listen for other nodes on %s: %w", o.Listen, err)
	}
	m.alive, m.stop = context.WithCancel(context.Background())
	m.streams = newStreams(m)
	m.cluster.Store(&ClusterID{})
	m.spawn(m.accept)
	return m, nil
}

func (m *Mesh) bind(address string) error {
	local, err := net.ResolveTCPAddr("tcp", address)
	if err != nil {
		return err
	}
	if local.IP == nil || local.IP.IsUnspecified() {
		return errors.New("name the one address at which the other nodes reach this one")
	}
	// A free TCP port that the kernel picks may be taken for UDP.
	for attempt := 0; ; attempt++ {
		listener, err := net.ListenTCP("tcp", local)
		if err != nil {
			return err
		}
		m.listener, m.address = listener, addrPortOf(listener.Addr())
		if m.packets, err = net.ListenPacket("udp", m.address.String()); err == nil {
			break
		}
		if _ = listener.Close(); local.Port != 0 || attempt == 8 {
			return err
		}
	}
	if m.faults != nil {
		m.packets = m.faults.Packets(m.packets)
	}
	return nil
}

func addrPortOf(address net.Addr) netip.AddrPort {
	parsed, _ := netip.ParseAddrPort(address.String())
	return parsed
}

// Address is where the other nodes reach this one.
func (m *Mesh) Address() string { return m.address.String() }

// Enter makes this node part of a cluster, and starts gossip. Call it once.
func (m *Mesh) Enter(cluster ClusterID) error {
	m.cluster.Store(&cluster)
	return m.startGossip(cluster)
}

// spawn runs task unless the mesh is closed. Close waits for it.
func (m *Mesh) spawn(task func()) bool {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.alive.Err() != nil {
		return false
	}
	m.tasks.Go(task)
	return true
}

// Close ends all calls, and waits for the handlers to return.
func (m *Mesh) Close() error {
	m.mu.Lock()
	m.stop()
	for _, v := range m.visits {
		v.idle.Stop()
	}
	m.mu.Unlock()
	err := errors.Join(m.listener.Close(), m.packets.Close())
	if g := m.gossip.Load(); g != nil {
		err = errors.Join(err, g.list.Shutdown())
	}
	m.tasks.Wait()
	return err
}

func (m *Mesh) accept() {
	var open, greeting atomic.Int32
	for {
		raw, err := m.listener.Accept()
		if m.alive.Err() != nil {
			if err == nil {
				_ = raw.Close()
			}
			return
		}
		if err != nil {
			m.warnings.Warn("cannot accept a connection from another node", "cause", err)
			time.Sleep(acceptPause)
			continue
		}
		if open.Load() >= maxConnections || greeting.Load() >= maxHandshakes {
			m.warnings.Warn("too many connections to the cluster port; refusing more", "from", raw.RemoteAddr())
			_ = raw.Close()
			continue
		}
		open.Add(1)
		greeting.Add(1)
		m.tasks.Go(func() {
			defer open.Add(-1)
			w, theirs, err := m.answer(raw)
			greeting.Add(-1)
			if err == nil {
				m.serve(w, theirs)
			}
		})
	}
}

// serve returns once the connection is closed.
func (m *Mesh) serve(w *wire, theirs hello) {
	switch theirs.Purpose {
	case forCalls, forGuest:
		m.serveCalls(w, theirs)
	case forStream:
		handOver(w, m.streams.accepted)
	case forGossip:
		if g := m.gossip.Load(); g != nil {
			handOver(w, g.accepted)
		}
	}
	w.close(net.ErrClosed)
}

func handOver(w *wire, to chan<- net.Conn) {
	select {
	case to <- stream{w.secure, w}:
		<-w.alive.Done()
	case <-w.alive.Done():
	case <-time.After(handshakeLimit):
	}
}
