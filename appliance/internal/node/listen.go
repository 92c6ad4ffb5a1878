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

	"github.com/nearside/nearside/appliance/internal/clientconn"
	"github.com/nearside/nearside/appliance/internal/config"
	"github.com/nearside/nearside/internal/portmap"
)

// listeners has nfs and clients only on an application node.
type listeners struct {
	nfs, admin listener
	clients    *clientconn.Listener // of nfs
}

type listener struct {
	*net.TCPListener
	host string // as configured
}

func listen(ctx context.Context, cfg *config.Config) (l *listeners, err error) {
	l = new(listeners)
	if cfg.Has(config.Application) {
		if err := tryPortmap(ctx, cfg.Listen.Portmap); err != nil {
			return nil, err
		}
		if l.nfs, err = bind(ctx, "nfs", cfg.Listen.NFS); err != nil {
			return nil, err
		}
		l.clients = clientconn.Track(l.nfs.TCPListener)
	}
	if l.admin, err = bind(ctx, "admin", cfg.Listen.Admin); err != nil {
		l.close()
		return nil, err
	}
	return l, nil
}

// close may come after the admin server has closed its listener itself.
func (l *listeners) close() {
	for _, socket := range []listener{l.nfs, l.admin} {
		if socket.TCPListener != nil {
			_ = socket.Close()
		}
	}
}

func bind(ctx context.Context, key, address string) (listener, error) {
	bound, err := new(net.ListenConfig).Listen(ctx, "tcp", address)
	if err != nil {
		return listener{}, explainListenError(key, err)
	}
	host, _, _ := net.SplitHostPort(address)
	socket, _ := bound.(*net.TCPListener)
	return listener{TCPListener: socket, host: host}, nil
}

func explainListenError(key string, err error) error {
	return fmt.Errorf("listen.%s: %w%s", key, err, adviceOnListening(err))
}

func adviceOnListening(err error) string {
	if failed, ok := errors.AsType[*net.OpError](err); !ok || failed.Op != "listen" {
		return ""
	}
	switch {
	case errors.Is(err, syscall.EADDRINUSE):
		return "; stop the program that has this port, or choose another"
	case errors.Is(err, syscall.EACCES):
		return "; a port below 1024 needs root or CAP_NET_BIND_SERVICE"
	case errors.Is(err, syscall.EADDRNOTAVAIL):
		return "; this machine has no such address"
	}
	return ""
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
