// Package portmap lets clients find the port of NFS and MOUNT. It speaks
// portmapper version 2 and rpcbind versions 3 and 4 (RFC 1833), or, where
// rpcbind already runs, registers with that.
package portmap

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/netip"
	"os"
	"syscall"

	"golang.org/x/sync/errgroup"

	"github.com/nearside/nearside/internal/oncrpc"
)

// Serve tells clients that NFS and MOUNT are on TCP port nfsPort, until ctx
// ends. It answers on address, by TCP and UDP. If rpcbind holds that port, it
// keeps a registration there instead, unless another NFS server that is still
// running has one. When it can do neither, it fails at once with an error that
// wraps the one from listening.
func Serve(ctx context.Context, address string, nfsPort int, logger *slog.Logger) error {
	if logger == nil {
		logger = slog.New(slog.DiscardHandler)
	}
	tcpAddress, err := net.ResolveTCPAddr("tcp", address)
	if err != nil {
		return err
	}
	listener, err := net.ListenTCP("tcp", tcpAddress)
	if errors.Is(err, syscall.EADDRINUSE) || errors.Is(err, os.ErrPermission) {
		if refusal := stayRegistered(ctx, tcpAddress.AddrPort(), uint16(nfsPort), logger); refusal != nil {
			return fmt.Errorf("%w; %w", err, refusal)
		}
		return nil
	}
	if err != nil {
		return err
	}
	defer func() { _ = listener.Close() }()
	bound, err := netip.ParseAddrPort(listener.Addr().String())
	if err != nil {
		return err
	}
	packets, err := listenUDP(bound)
	if err != nil {
		return err
	}
	program := newDirectory(bound.Port(), uint16(nfsPort)).program()
	group, ctx := errgroup.WithContext(ctx)
	group.Go(func() error { return oncrpc.Serve(ctx, listener, logger, program) })
	group.Go(func() error { return serveUDP(ctx, packets, program) })
	return group.Wait()
}
