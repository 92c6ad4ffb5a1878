package mesh

import (
	"context"
	"encoding/hex"
	"fmt"
	"log/slog"
	"net"
	"net/netip"
	"slices"
	"strconv"
	"sync"
	"time"

	"github.com/hashicorp/memberlist"

	"github.com/nearside/nearside/internal/fsys"
)

const (
	probeInterval  = 500 * time.Millisecond
	rejoinInterval = time.Second
	maxPacket      = 64 << 10
)

// gossip runs memberlist, and is its transport and its event delegate.
type gossip struct {
	mesh     *Mesh
	list     *memberlist.Memberlist
	packets  chan *memberlist.Packet
	accepted chan net.Conn
	alive    sync.Map // the names of the nodes thought alive
}

func gossipName(id fsys.NodeID) string { return strconv.FormatUint(uint64(id), 16) }

// Alive reports whether gossip has a node as running. It needs no quorum, and
// is only a hint.
func (m *Mesh) Alive(id fsys.NodeID) bool {
	g := m.gossip.Load()
	if g == nil || id == m.self {
		return id == m.self
	}
	_, alive := g.alive.Load(gossipName(id))
	return alive
}

func (m *Mesh) startGossip(cluster ClusterID) (err error) {
	g := &gossip{mesh: m, packets: make(chan *memberlist.Packet), accepted: make(chan net.Conn)}
	config := memberlist.DefaultLANConfig()
	config.Name = gossipName(m.self)
	config.Label = hex.EncodeToString(cluster[:])
	config.SecretKey = m.keys.gossip
	config.Transport, config.Events = g, g
	config.Logger = slog.NewLogLogger(m.logger.With("part", "gossip").Handler(), slog.LevelDebug)
	config.ProbeInterval, config.ProbeTimeout = probeInterval, probeInterval/2
	config.SuspicionMaxTimeoutMult = 2
	config.TCPTimeout = handshakeLimit
	config.DeadNodeReclaimTime = time.Nanosecond // a node may come back at another address
	config.EnableCompression = false
	config.DisableTcpPings = true // each would cost a handshake, just when a node is slow
	if g.list, err = memberlist.Create(config); err != nil {
		return fmt.Errorf("start gossip: %w", err)
	}
	m.gossip.Store(g)
	m.spawn(g.readPackets)
	m.spawn(g.findMembers)
	return nil
}

// findMembers brings back the members that gossip has given up, or never met.
func (g *gossip) findMembers() {
	var seeking sync.Map // addresses
	for {
		for _, address := range g.missing() {
			if _, busy := seeking.LoadOrStore(address, true); !busy {
				g.mesh.spawn(func() {
					defer seeking.Delete(address)
					_, _ = g.list.Join([]string{address})
					sleep(g.mesh.alive, rejoinInterval)
				})
			}
		}
		if !sleep(g.mesh.alive, rejoinInterval/10) {
			return
		}
	}
}

func (g *gossip) missing() (addresses []string) {
	g.mesh.mu.Lock()
	defer g.mesh.mu.Unlock()
	for id, p := range g.mesh.peers {
		if p.told != "" && !g.mesh.Alive(id) {
			addresses = append(addresses, p.told)
		}
	}
	return addresses
}

func (g *gossip) readPackets() {
	buf := make([]byte, maxPacket)
	for g.mesh.alive.Err() == nil {
		n, from, err := g.mesh.packets.ReadFrom(buf)
		if err != nil {
			sleep(g.mesh.alive, acceptPause)
			continue
		}
		if n == 0 {
			continue
		}
		select {
		case g.packets <- &memberlist.Packet{Buf: slices.Clone(buf[:n]), From: from, Timestamp: time.Now()}:
		case <-g.mesh.alive.Done():
		}
	}
}

func (g *gossip) NotifyJoin(n *memberlist.Node)  { g.alive.Store(n.Name, true) }
func (g *gossip) NotifyLeave(n *memberlist.Node) { g.alive.Delete(n.Name) }
func (g *gossip) NotifyUpdate(*memberlist.Node)  {}

func (g *gossip) PacketCh() <-chan *memberlist.Packet { return g.packets }
func (g *gossip) StreamCh() <-chan net.Conn           { return g.accepted }
func (g *gossip) Shutdown() error                     { return nil } // the sockets are the mesh's

func (g *gossip) FinalAdvertiseAddr(string, int) (net.IP, int, error) {
	return g.mesh.address.Addr().AsSlice(), int(g.mesh.address.Port()), nil
}

func (g *gossip) WriteTo(packet []byte, address string) (time.Time, error) {
	to, err := netip.ParseAddrPort(address)
	if err == nil {
		_, err = g.mesh.packets.WriteTo(packet, net.UDPAddrFromAddrPort(to))
	}
	return time.Now(), err
}

func (g *gossip) DialTimeout(address string, timeout time.Duration) (net.Conn, error) {
	ctx, cancel := context.WithTimeout(g.mesh.alive, timeout)
	defer cancel()
	w, err := g.mesh.dial(ctx, address, forGossip, 0)
	if err != nil {
		return nil, err
	}
	return stream{w.secure, w}, nil
}
