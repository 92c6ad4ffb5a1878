package mesh

import (
	"context"
	"crypto/tls"
	"encoding/binary"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"time"

	"github.com/nearside/nearside/internal/fsys"
)

const (
	// protocolVersion covers the frames and every method's messages.
	protocolVersion = 1
	handshakeLimit  = 3 * time.Second
)

type purpose uint8

const (
	forCalls purpose = iota + 1
	forGuest         // calls from a node of any cluster, or none
	forStream
	forGossip
)

// hello is what each end says first, inside TLS. Its layout must never change,
// so that any two versions can name each other.
type hello struct {
	Version  uint32
	Purpose  purpose
	Cluster  ClusterID
	From, To fsys.NodeID // To is zero if any node will do
	Port     uint16      // on which From listens
}

// agree is the test that both ends apply to the same two hellos.
func agree(caller, callee hello) error {
	switch {
	case caller.Version != callee.Version:
		return fmt.Errorf("%w: %d and %d", ErrOtherVersion, caller.Version, callee.Version)
	case caller.To != 0 && caller.To != callee.From:
		return ErrOtherNode
	case caller.Purpose == forGuest:
		return nil
	case caller.Cluster == ClusterID{} || callee.Cluster == ClusterID{}:
		return errNoCluster
	case caller.Cluster != callee.Cluster:
		return ErrOtherCluster
	}
	return nil
}

func (m *Mesh) hello(p purpose, to fsys.NodeID) hello {
	return hello{Version: m.version, Purpose: p, Cluster: *m.cluster.Load(), From: m.self, To: to, Port: m.address.Port()}
}

func (m *Mesh) dial(ctx context.Context, address string, p purpose, to fsys.NodeID) (*wire, error) {
	ctx, cancel := context.WithTimeout(ctx, handshakeLimit)
	defer cancel()
	defer context.AfterFunc(m.alive, cancel)()
	dialer := net.Dialer{LocalAddr: net.TCPAddrFromAddrPort(netip.AddrPortFrom(m.address.Addr(), 0))}
	raw, err := dialer.DialContext(ctx, "tcp", address)
	if err != nil {
		return nil, flatten(err)
	}
	w := m.newWire(raw, tls.Client)
	ours, theirs := m.hello(p, to), hello{}
	err = w.greet(ctx, func() error {
		if err := binary.Write(w.secure, binary.BigEndian, ours); err != nil {
			return err
		}
		if err := binary.Read(w.secure, binary.BigEndian, &theirs); err != nil {
			return err
		}
		return agree(ours, theirs)
	})
	if err != nil {
		m.complain(address, err)
		return nil, fmt.Errorf("%s: %w", address, flatten(err))
	}
	m.hearFrom(theirs, raw.RemoteAddr())
	return w, nil
}

// flatten keeps the mesh's own timeouts from looking like the caller's.
func flatten(err error) error {
	if errors.Is(err, context.DeadlineExceeded) || errors.Is(err, context.Canceled) {
		return errors.New(err.Error())
	}
	return err
}

func (m *Mesh) answer(raw net.Conn) (w *wire, theirs hello, err error) {
	ctx, cancel := context.WithTimeout(m.alive, handshakeLimit)
	defer cancel()
	w = m.newWire(raw, tls.Server)
	err = w.greet(ctx, func() error {
		if err := binary.Read(w.secure, binary.BigEndian, &theirs); err != nil {
			return err
		}
		ours := m.hello(theirs.Purpose, theirs.From)
		if err := binary.Write(w.secure, binary.BigEndian, ours); err != nil {
			return err
		}
		return agree(theirs, ours)
	})
	if err != nil {
		m.complain(addrPortOf(raw.RemoteAddr()).Addr().String(), err)
		return nil, theirs, err
	}
	m.hearFrom(theirs, raw.RemoteAddr())
	return w, theirs, nil
}

// greet closes w if exchange fails or outlasts ctx.
func (w *wire) greet(ctx context.Context, exchange func() error) error {
	disarm := context.AfterFunc(ctx, func() { w.close(errSilent) })
	err := exchange()
	if !disarm() {
		return errSilent
	}
	// The caller checks the key first, and all that it can say is this alert.
	if alert, ok := errors.AsType[*net.OpError](err); ok && alert.Op == "remote error" && alert.Err.Error() == "tls: bad certificate" {
		err = ErrWrongSecret
	}
	if err != nil {
		w.close(err)
	}
	return err
}

// complain logs the failures that only an admin can mend.
func (m *Mesh) complain(address string, err error) {
	switch {
	case errors.Is(err, ErrWrongSecret):
		m.warnings.Warn("refused a node that has a different cluster secret", "address", address)
	case errors.Is(err, ErrOtherVersion):
		m.warnings.Warn("refused a node that speaks another version of the cluster protocol", "address", address, "cause", err)
	case errors.Is(err, ErrOtherCluster):
		m.warnings.Warn("refused a node that belongs to another cluster", "address", address)
	}
}
