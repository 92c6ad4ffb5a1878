package portmap

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"

	"golang.org/x/sys/unix"

	"github.com/nearside/nearside/internal/oncrpc"
)

const maxDatagram = 8 << 10

// listenUDP asks for each datagram's destination. On a host with several
// addresses the reply must name that one, and come from it.
func listenUDP(address netip.AddrPort) (*net.UDPConn, error) {
	conn, err := net.ListenUDP("udp", net.UDPAddrFromAddrPort(address))
	if err != nil {
		return nil, err
	}
	var optionErr error
	raw, err := conn.SyscallConn()
	if err == nil {
		err = raw.Control(func(fd uintptr) {
			if unix.SetsockoptInt(int(fd), unix.IPPROTO_IPV6, unix.IPV6_RECVPKTINFO, 1) != nil {
				optionErr = unix.SetsockoptInt(int(fd), unix.IPPROTO_IP, unix.IP_PKTINFO, 1)
			}
		})
	}
	if err := errors.Join(err, optionErr); err != nil {
		_ = conn.Close()
		return nil, fmt.Errorf("set up UDP on %v: %w", address, err)
	}
	return conn, nil
}

// serveUDP closes conn when ctx ends.
func serveUDP(ctx context.Context, conn *net.UDPConn, program oncrpc.Program) error {
	defer func() { _ = conn.Close() }()
	defer context.AfterFunc(ctx, func() { _ = conn.Close() })()
	message, control := make([]byte, maxDatagram), make([]byte, 128)
	for {
		n, controlLen, _, client, err := conn.ReadMsgUDPAddrPort(message, control)
		if ctx.Err() != nil {
			return nil
		}
		if err != nil {
			return err
		}
		if reply := oncrpc.AnswerDatagram(ctx, message[:n], client, destination(control[:controlLen]), program); reply != nil {
			// A client that gets no reply asks again.
			_, _, _ = conn.WriteMsgUDPAddrPort(reply, control[:controlLen], client)
		}
	}
}

// destination reads the local address from an in_pktinfo or in6_pktinfo.
func destination(control []byte) netip.Addr {
	messages, _ := unix.ParseSocketControlMessage(control)
	for _, m := range messages {
		switch {
		case m.Header.Level == unix.IPPROTO_IP && len(m.Data) >= unix.SizeofInet4Pktinfo:
			return netip.AddrFrom4([4]byte(m.Data[4:]))
		case m.Header.Level == unix.IPPROTO_IPV6 && len(m.Data) >= unix.SizeofInet6Pktinfo:
			return netip.AddrFrom16([16]byte(m.Data))
		}
	}
	return netip.IPv4Unspecified()
}
