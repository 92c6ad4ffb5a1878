// Package clientconn keeps track of the connections that a TCP listener has
// accepted, so that they can be listed and reset.
package clientconn

import (
	"fmt"
	"net"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"
	"time"
)

// maxBacklog ends a drain that clients keep refilling. It is more than a
// kernel's backlog holds.
const maxBacklog = 1 << 16

// Ends names a connection.
type Ends struct{ Server, Client netip.AddrPort }

// Listener outlives the servers that use it, one Session after another.
type Listener struct {
	socket *net.TCPListener

	mu   sync.Mutex // guards open
	open map[*conn]struct{}
}

// Track wraps socket, which the caller still has to close.
func Track(socket *net.TCPListener) *Listener {
	return &Listener{socket: socket, open: make(map[*conn]struct{})}
}

// Session returns a listener whose Close leaves the port open. The one before
// must be closed, and its Accept must have returned.
func (l *Listener) Session() net.Listener {
	_ = l.socket.SetDeadline(time.Time{}) // if the socket is closed, Accept says so
	return &session{listener: l}
}

type session struct {
	listener *Listener
	closed   atomic.Bool
}

func (s *session) Addr() net.Addr { return s.listener.socket.Addr() }

func (s *session) Close() error {
	if s.closed.Swap(true) {
		return nil
	}
	return s.listener.socket.SetDeadline(time.Unix(1, 0))
}

func (s *session) Accept() (net.Conn, error) {
	l := s.listener
	socket, err := l.socket.AcceptTCP()
	if err != nil {
		if s.closed.Load() {
			err = net.ErrClosed
		}
		return nil, err
	}
	c := &conn{TCPConn: socket, listener: l, ends: Ends{Server: addressOf(socket.LocalAddr()), Client: addressOf(socket.RemoteAddr())}}
	l.mu.Lock()
	defer l.mu.Unlock()
	if s.closed.Load() { // a Reset may have passed already
		reset(socket)
		return nil, net.ErrClosed
	}
	l.open[c] = struct{}{}
	return c, nil
}

func addressOf(address net.Addr) netip.AddrPort {
	tcp, _ := address.(*net.TCPAddr)
	both := tcp.AddrPort()
	return netip.AddrPortFrom(both.Addr().Unmap().WithZone(""), both.Port())
}

// conn embeds the socket, so that net.Buffers still finds its writev.
type conn struct {
	*net.TCPConn
	listener *Listener
	ends     Ends
}

func (c *conn) Close() error {
	c.listener.mu.Lock()
	delete(c.listener.open, c)
	c.listener.mu.Unlock()
	return c.TCPConn.Close()
}

// To lists the open connections to one of this machine's addresses, in the
// order of their clients.
func (l *Listener) To(address netip.Addr) []Ends {
	var list []Ends
	l.mu.Lock()
	for c := range l.open {
		if c.ends.Server.Addr() == address {
			list = append(list, c.ends)
		}
	}
	l.mu.Unlock()
	slices.SortFunc(list, func(a, b Ends) int { return a.Client.Compare(b.Client) })
	return list
}

// ResetTo resets the open connections to one address.
func (l *Listener) ResetTo(address netip.Addr) {
	l.resetIf(func(ends Ends) bool { return ends.Server.Addr() == address })
}

// ResetAll resets the open connections, and those that wait to be accepted.
// Nothing that their clients have sent can be read afterwards.
func (l *Listener) ResetAll() error {
	l.resetIf(func(Ends) bool { return true })
	raw, err := l.socket.SyscallConn()
	if err != nil {
		return err
	}
	var drainErr error
	if err := raw.Control(func(fd uintptr) { drainErr = drain(int(fd)) }); err != nil {
		return err
	}
	return drainErr
}

func (l *Listener) resetIf(chosen func(Ends) bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for c := range l.open {
		if chosen(c.ends) {
			delete(l.open, c)
			reset(c.TCPConn)
		}
	}
}

func reset(socket *net.TCPConn) {
	if raw, err := socket.SyscallConn(); err == nil {
		_ = raw.Control(func(fd uintptr) { resetOnClose(int(fd)) })
	}
	_ = socket.Close()
}

func resetOnClose(fd int) {
	_ = syscall.SetsockoptLinger(fd, syscall.SOL_SOCKET, syscall.SO_LINGER, &syscall.Linger{Onoff: 1})
	allowLostAddress(fd)
}

// drain empties the backlog of a listener that does not block.
func drain(listener int) error {
	for range maxBacklog {
		syscall.ForkLock.RLock() // a child must not inherit the connection and keep it open
		fd, _, err := syscall.Accept(listener)
		if err == nil {
			resetOnClose(fd)
			_ = syscall.Close(fd)
		}
		syscall.ForkLock.RUnlock()
		switch err {
		case nil, syscall.EINTR, syscall.ECONNABORTED:
		case syscall.EAGAIN:
			return nil
		default:
			return fmt.Errorf("reset the connections that wait to be accepted: %w", err)
		}
	}
	return nil
}
