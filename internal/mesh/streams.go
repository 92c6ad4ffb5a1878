package mesh

import (
	"context"
	"net"

	"github.com/nearside/nearside/internal/fsys"
)

// Streams makes plain connections between nodes, for one protocol: Raft's. It
// is a net.Listener.
type Streams struct {
	mesh     *Mesh
	accepted chan net.Conn
	alive    context.Context
	stop     context.CancelFunc
}

func newStreams(m *Mesh) *Streams {
	s := &Streams{mesh: m, accepted: make(chan net.Conn)}
	s.alive, s.stop = context.WithCancel(m.alive)
	return s
}

// Streams returns the mesh's one Streams.
func (m *Mesh) Streams() *Streams { return m.streams }

// Dial connects to another node's Accept.
func (s *Streams) Dial(to fsys.NodeID) (net.Conn, error) {
	w, err := reach(s.mesh, to, func(address string) (*wire, error) { return s.mesh.dial(s.alive, address, forStream, to) })
	if err != nil {
		return nil, err
	}
	return s.own(stream{w.secure, w}), nil
}

// Accept waits for another node's Dial.
func (s *Streams) Accept() (net.Conn, error) {
	select {
	case conn := <-s.accepted:
		return s.own(conn.(stream)), nil
	case <-s.alive.Done():
		return nil, net.ErrClosed
	}
}

func (s *Streams) own(conn stream) net.Conn {
	release := context.AfterFunc(s.alive, func() { conn.wire.close(errClosed) })
	context.AfterFunc(conn.wire.alive, func() { release() })
	return conn
}

// Close also closes every connection that came from s.
func (s *Streams) Close() error {
	s.stop()
	return nil
}

// Addr is the mesh's address.
func (s *Streams) Addr() net.Addr { return s.mesh.listener.Addr() }

// stream is a connection whose Close never waits for the other end.
type stream struct {
	net.Conn
	wire *wire
}

func (s stream) Close() error {
	s.wire.close(net.ErrClosed)
	return nil
}
