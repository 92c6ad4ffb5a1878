package nfs3

import (
	"context"
	"errors"
	"math/rand/v2"
	"net"
	"slices"
	"sync/atomic"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

// Reserved source ports come from this range, as Linux's own client's do.
const firstReservedPort, reservedPorts = 665, 1024 - 665

// servicePorts belong to daemons that may start after us: Kerberos, spamd,
// DNS over TLS, iSCSI, rsync, VMware, IPMI, rndc and the TLS forms of FTP,
// Telnet and mail.
var servicePorts = []int{749, 750, 774, 783, 853, 860, 873, 902, 921, 953, 989, 990, 992, 993, 995}

// portCursor goes round the range, so that a port rests before its next use:
// home may not have heard that its last connection ended.
var portCursor atomic.Uint32

func init() { portCursor.Store(rand.Uint32N(reservedPorts)) }

// unacknowledgedLimit is how long the kernel keeps sending bytes that home does
// not take. It holds even while this process is stopped, whose changes could
// otherwise arrive a quarter of an hour late. A link that is only slow keeps
// acknowledging, and one that is silent is given up in half the time anyway.
const unacknowledgedLimit = 10 * time.Second

var errNoReservedPort = errors.New("every source port below 1024 is in use")

// portPolicy says which source port a connection gets.
type portPolicy int

const (
	anyPort           portPolicy = iota
	reservedIfFree               // an ordinary one if reserved ones are forbidden or all in use
	reservedIfAllowed            // an ordinary one only if reserved ones are forbidden
)

func dial(ctx context.Context, address string, policy portPolicy, timeout time.Duration) (net.Conn, error) {
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	if policy != anyPort {
		conn, err := dialReserved(ctx, address)
		forbidden := errors.Is(err, unix.EACCES) || errors.Is(err, unix.EPERM)
		if fallBack := forbidden || policy == reservedIfFree && errors.Is(err, errNoReservedPort); !fallBack {
			return conn, err
		}
	}
	return dialFrom(ctx, 0, address)
}

func dialReserved(ctx context.Context, address string) (net.Conn, error) {
	first := portCursor.Load()
	for tried := range uint32(reservedPorts) {
		portCursor.Add(1)
		port := firstReservedPort + int((first+tried)%reservedPorts)
		if slices.Contains(servicePorts, port) {
			continue
		}
		conn, err := dialFrom(ctx, port, address)
		if !errors.Is(err, unix.EADDRINUSE) && !errors.Is(err, unix.EADDRNOTAVAIL) {
			return conn, err
		}
	}
	return nil, errNoReservedPort
}

func dialFrom(ctx context.Context, port int, address string) (net.Conn, error) {
	dialer := net.Dialer{Control: func(_, _ string, socket syscall.RawConn) error {
		var err error
		controlErr := socket.Control(func(fd uintptr) {
			// With no lingering, the kernel drops unsent writes even if this
			// process is killed, and no port waits in TIME_WAIT.
			err = unix.SetsockoptLinger(int(fd), unix.SOL_SOCKET, unix.SO_LINGER, &unix.Linger{Onoff: 1})
			if err == nil {
				err = unix.SetsockoptInt(int(fd), unix.IPPROTO_TCP, unix.TCP_USER_TIMEOUT, int(unacknowledgedLimit.Milliseconds()))
			}
			if err == nil && port != 0 {
				// Connections to different servers may share a port.
				err = unix.SetsockoptInt(int(fd), unix.SOL_SOCKET, unix.SO_REUSEADDR, 1)
			}
		})
		return errors.Join(controlErr, err)
	}}
	if port != 0 {
		dialer.LocalAddr = &net.TCPAddr{Port: port}
	}
	return dialer.DialContext(ctx, "tcp", address)
}

func hasReservedPort(conn net.Conn) bool { return conn.LocalAddr().(*net.TCPAddr).Port < 1024 }
