package oncrpc

import (
	"errors"
	"net"
	"os"
	"syscall"

	"golang.org/x/sys/unix"
)

// permitError is a permit's objection.
type permitError struct{ error }

// writePermitted writes record, and asks permit again after every wait for room
// in the socket. It spoils record.
func writePermitted(conn net.Conn, record net.Buffers, permit func() error) (written int64, err error) {
	socket, ok := conn.(syscall.Conn)
	if !ok {
		if err := permit(); err != nil {
			return 0, permitError{err}
		}
		return record.WriteTo(conn)
	}
	raw, err := socket.SyscallConn()
	if err != nil {
		return 0, err
	}
	var failure error
	err = raw.Write(func(fd uintptr) (done bool) {
		for len(record) > 0 && failure == nil {
			if err := permit(); err != nil {
				failure = permitError{err}
				break
			}
			switch n, err := unix.Writev(int(fd), record); {
			case errors.Is(err, unix.EAGAIN):
				return false
			case err == nil:
				written, record = written+int64(n), skip(record, n)
			case !errors.Is(err, unix.EINTR):
				failure = os.NewSyscallError("writev", err)
			}
		}
		return true
	})
	if err == nil {
		err = failure
	}
	return written, err
}

func skip(record net.Buffers, n int) net.Buffers {
	for len(record) > 0 && n >= len(record[0]) {
		n, record = n-len(record[0]), record[1:]
	}
	if len(record) > 0 {
		record[0] = record[0][n:]
	}
	return record
}
