package oncrpc

import (
	"net"
	"syscall"

	"golang.org/x/sys/unix"
)

// acknowledgedBytes is how many bytes the peer has acknowledged, the SYN
// included, or zero if the kernel does not say.
func acknowledgedBytes(conn net.Conn) (count int64) {
	socket, ok := conn.(syscall.Conn)
	if !ok {
		return 0
	}
	raw, err := socket.SyscallConn()
	if err != nil {
		return 0
	}
	_ = raw.Control(func(fd uintptr) {
		if info, err := unix.GetsockoptTCPInfo(int(fd), unix.IPPROTO_TCP, unix.TCP_INFO); err == nil {
			count = int64(info.Bytes_acked)
		}
	})
	return count
}
