package portmap

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/netip"
	"slices"
	"time"

	"github.com/nearside/nearside/internal/oncrpc"
	"github.com/nearside/nearside/internal/xdr"
)

const (
	rpcbindPort    = 111
	rpcbindSocket  = "/run/rpcbind.sock"
	rpcbindTimeout = 5 * time.Second
	// renewInterval is how soon an rpcbind that restarted hears of us again.
	renewInterval = 30 * time.Second
)

// stayRegistered fails only if the first registration does.
func stayRegistered(ctx context.Context, address netip.AddrPort, nfsPort uint16, logger *slog.Logger) error {
	if host := address.Addr().Unmap(); !host.IsValid() || host.IsUnspecified() {
		address = netip.AddrPortFrom(netip.AddrFrom4([4]byte{127, 0, 0, 1}), address.Port())
	}
	ours := nfsMappings(nfsPort)
	if err := withRPCBind(address, ours, (*rpcbind).register); err != nil {
		return err
	}
	logger.Info("registered with rpcbind", "address", address, "nfs_port", nfsPort)

	ticker := time.NewTicker(renewInterval)
	defer ticker.Stop()
	for registered := true; ; {
		select {
		case <-ctx.Done():
			if err := withRPCBind(address, ours, (*rpcbind).unregister); err != nil && registered {
				logger.Warn("cannot unregister from rpcbind", "error", err)
			}
			return nil
		case <-ticker.C:
		}
		err := withRPCBind(address, ours, (*rpcbind).register)
		switch {
		case err != nil && registered:
			logger.Warn("no longer registered with rpcbind; trying again", "error", err)
		case err == nil && !registered:
			logger.Info("registered with rpcbind again")
		}
		registered = err == nil
	}
}

// rpcbind is a short conversation with another portmapper.
type rpcbind struct {
	client *oncrpc.Client
	known  []mapping // what it held at the start
}

// withRPCBind takes no context, because stopping half-way would leave mappings behind.
func withRPCBind(address netip.AddrPort, ours []mapping, act func(*rpcbind, context.Context, []mapping) error) error {
	ctx, cancel := context.WithTimeout(context.Background(), rpcbindTimeout)
	defer cancel()
	holder, err := dialRPCBind(ctx, "tcp", address.String())
	if err != nil {
		return fmt.Errorf("no rpcbind answers there: %w", err)
	}
	defer holder.client.Close()
	// Only on its local socket does rpcbind know who calls, and guard the
	// mappings. That socket may belong to the rpcbind of another network, though.
	if address.Port() == rpcbindPort {
		if local, err := dialRPCBind(ctx, "unix", rpcbindSocket); err == nil {
			defer local.client.Close()
			if slices.Equal(local.known, holder.known) {
				holder = local
			}
		}
	}
	return act(holder, ctx, ours)
}

func dialRPCBind(ctx context.Context, network, address string) (*rpcbind, error) {
	conn, err := new(net.Dialer).DialContext(ctx, network, address)
	if err != nil {
		return nil, err
	}
	b := &rpcbind{client: oncrpc.NewClient(conn, oncrpc.ClientOptions{})}
	dump := oncrpc.Call{Program: rpcbindProgram, Version: rpcbindVersion, Procedure: procDump}
	err = b.client.Do(ctx, dump, func(d *xdr.Decoder) {
		for d.Bool() {
			b.known = append(b.known, decodeMapping(d))
		}
	})
	if err != nil {
		b.client.Close()
		return nil, err
	}
	return b, nil
}

func (b *rpcbind) register(ctx context.Context, ours []mapping) error {
	var stale []mapping
	for _, other := range b.known {
		rival := slices.ContainsFunc(ours, func(m mapping) bool { return m.program == other.program && m.version == other.version })
		if !rival || slices.Contains(ours, other) {
			continue
		}
		if isHeld(other) {
			return fmt.Errorf("another NFS server, on port %d, is registered with the portmapper there", other.port)
		}
		stale = append(stale, other)
	}
	for _, m := range stale {
		if err := b.change(ctx, procUnset, m); err != nil {
			return fmt.Errorf("remove a dead NFS server from the portmapper there: %w", err)
		}
	}
	for _, m := range ours {
		if slices.Contains(b.known, m) {
			continue
		}
		// An rpcbind without IPv6 is still worth having.
		if err := b.change(ctx, procSet, m); err == nil {
			b.known = append(b.known, m)
		} else if m.netID == tcp4 {
			return errors.Join(fmt.Errorf("register with the portmapper there: %w", err), b.unregister(ctx, ours))
		}
	}
	return nil
}

// unregister leaves alone what another server has registered in our place.
func (b *rpcbind) unregister(ctx context.Context, ours []mapping) error {
	for _, m := range ours {
		if slices.Contains(b.known, m) {
			if err := b.change(ctx, procUnset, m); err != nil {
				return err
			}
		}
	}
	return nil
}

func (b *rpcbind) change(ctx context.Context, procedure uint32, m mapping) error {
	var done bool
	call := oncrpc.Call{Program: rpcbindProgram, Version: rpcbindVersion, Procedure: procedure, Args: appendMapping(nil, m)}
	if err := b.client.Do(ctx, call, func(d *xdr.Decoder) { done = d.Bool() }); err != nil {
		return err
	}
	if !done {
		return errors.New("it refused")
	}
	return nil
}

// isHeld reports whether anything may be listening on a mapping's port. It tries
// to take the port, since a call would miss a server that is busy or that
// listens on only one of the host's addresses.
func isHeld(m mapping) bool {
	var socket io.Closer
	var err error
	switch m.netID {
	case tcp4, tcp6:
		socket, err = net.ListenTCP("tcp", &net.TCPAddr{Port: int(m.port)})
	case udp4, udp6:
		socket, err = net.ListenUDP("udp", &net.UDPAddr{Port: int(m.port)})
	default:
		return true
	}
	return err != nil || socket.Close() != nil
}
