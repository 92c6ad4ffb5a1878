package wan

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"sync"
	"syscall"
	"time"
)

const (
	firstReservedPort = 512
	firstOrdinaryPort = 1024
)

// relay carries one connection until both sides have closed it, one has reset
// it, or ctx ends.
func (l *Link) relay(ctx context.Context, edge *net.TCPConn, target string) {
	ctx, abort := context.WithCancel(ctx)
	defer abort()

	sleepUntil(ctx, time.Now().Add(l.options.RoundTrip)) // the handshake
	if l.awaitSound(ctx) && wasReset(edge) {
		abort()
	}
	home, err := l.dial(ctx, edge, target)
	if err != nil {
		reset(edge)
		return
	}

	finished := make(chan struct{})
	var closer, streams sync.WaitGroup
	closer.Go(func() {
		select {
		case <-ctx.Done():
			reset(edge)
			reset(home)
		case <-finished:
			_, _ = edge.Close(), home.Close()
		}
	})
	cable := l.cableFor(edge)
	for _, s := range []*stream{newStream(l, &cable.toHome, edge, home), newStream(l, &cable.fromHome, home, edge)} {
		streams.Go(func() { s.send(ctx) })
		streams.Go(func() {
			if !s.deliver(ctx) {
				abort()
			}
		})
	}
	streams.Wait()
	if ctx.Err() == nil {
		close(finished)
	}
	closer.Wait()
}

func (l *Link) dial(ctx context.Context, edge *net.TCPConn, target string) (*net.TCPConn, error) {
	if !l.options.KeepReservedPort || edge.RemoteAddr().(*net.TCPAddr).Port >= firstOrdinaryPort {
		return dialFrom(ctx, 0, target)
	}
	const count = firstOrdinaryPort - firstReservedPort
	start := rand.IntN(count)
	for i := range count {
		home, err := dialFrom(ctx, firstReservedPort+(start+i)%count, target)
		if !errors.Is(err, syscall.EADDRINUSE) && !errors.Is(err, syscall.EADDRNOTAVAIL) {
			return home, err
		}
	}
	return nil, fmt.Errorf("dial %s: every reserved port is in use", target)
}

func dialFrom(ctx context.Context, port int, target string) (*net.TCPConn, error) {
	var dialer net.Dialer
	if port != 0 {
		dialer.LocalAddr = &net.TCPAddr{Port: port}
	}
	conn, err := dialer.DialContext(ctx, "tcp", target)
	if err != nil {
		return nil, err
	}
	return conn.(*net.TCPConn), nil
}

func reset(conn *net.TCPConn) {
	_ = conn.SetLinger(0)
	_ = conn.Close()
}

// wasReset reports whether the peer has reset conn. A read would tell only
// after all that came before the reset.
func wasReset(conn *net.TCPConn) bool {
	raw, err := conn.SyscallConn()
	if err != nil {
		return true
	}
	var peerErr error
	err = raw.Control(func(fd uintptr) { _, peerErr = syscall.Getpeername(int(fd)) })
	return err != nil || peerErr != nil
}

// sleepUntil reports whether ctx is still alive afterwards.
func sleepUntil(ctx context.Context, when time.Time) bool {
	if wait := time.Until(when); wait > 0 {
		timer := time.NewTimer(wait)
		defer timer.Stop()
		select {
		case <-timer.C:
		case <-ctx.Done():
		}
	}
	return ctx.Err() == nil
}
