package node

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"strconv"
	"strings"
	"syscall"

	"github.com/nearside/nearside/appliance/internal/config"
	"github.com/nearside/nearside/internal/portmap"
)

type listeners struct{ nfs, admin listener }

type listener struct {
	net.Listener
	host string // as configured
}

func listen(ctx context.Context, addresses config.Listen) (*listeners, error) {
	if err := tryPortmap(ctx, addresses.Portmap); err != nil {
		return nil, err
	}
	nfs, err := bind(ctx, "nfs", addresses.NFS)
	if err != nil {
		return nil, err
	}
	admin, err := bind(ctx, "admin", addresses.Admin)
	if err != nil {
		return nil, errors.Join(err, nfs.Close())
	}
	return &listeners{nfs: nfs, admin: admin}, nil
}

// close may come after the servers have closed their listeners themselves.
func (l *listeners) close() {
	_ = l.nfs.Close()
	_ = l.admin.Close()
}

func bind(ctx context.Context, key, address string) (listener, error) {
	bound, err := new(net.ListenConfig).Listen(ctx, "tcp", address)
	if err != nil {
		return listener{}, explainListenError(key, err)
	}
	host, _, _ := net.SplitHostPort(address)
	return listener{Listener: bound, host: host}, nil
}

func explainListenError(key string, err error) error {
	advice := ""
	switch {
	case errors.Is(err, syscall.EADDRINUSE):
		advice = "; stop the program that has this port, or choose another"
	case errors.Is(err, syscall.EACCES):
		advice = "; a port below 1024 needs root or CAP_NET_BIND_SERVICE"
	case errors.Is(err, syscall.EADDRNOTAVAIL):
		advice = "; this machine has no such address"
	}
	return fmt.Errorf("listen.%s: %w%s", key, err, advice)
}

func (l listener) port() int {
	_, text, _ := net.SplitHostPort(l.Addr().String())
	port, _ := strconv.Atoi(text)
	return port
}

// address is the configured one, with the real port.
func (l listener) address() string { return net.JoinHostPort(l.host, strconv.Itoa(l.port())) }

// reachableAddress is one that a program on this machine can dial.
func (l listener) reachableAddress() string {
	if net.ParseIP(l.host).IsUnspecified() {
		return net.JoinHostPort("127.0.0.1", strconv.Itoa(l.port())) // Go's wildcard takes both families
	}
	return l.Addr().String()
}

// tryPortmap finds out early what would make servePortmap fail. Port 111 may be
// rpcbind's, and then need not be free.
func tryPortmap(ctx context.Context, address string) error {
	if address == "" || address == config.DefaultPortmap {
		return nil
	}
	trial, err := bind(ctx, "portmap", address)
	switch {
	case err == nil:
		return trial.Close()
	case strings.HasSuffix(address, ":111") && (errors.Is(err, syscall.EADDRINUSE) || errors.Is(err, syscall.EACCES)):
		return nil
	}
	return err
}

// servePortmap lets NFS go on without the default portmapper, which needs root
// and which clients that name the port can do without.
func servePortmap(ctx context.Context, address string, nfsPort int, logger *slog.Logger) error {
	if address == "" {
		return nil
	}
	err := portmap.Serve(ctx, address, nfsPort, logger)
	if err == nil {
		return nil
	}
	err = explainListenError("portmap", err)
	if address != config.DefaultPortmap {
		return err
	}
	logger.Warn("serving without a portmapper, so clients must name the port",
		"mount_options", fmt.Sprintf("port=%d,mountport=%[1]d", nfsPort), "cause", err)
	return nil
}
