//go:build !linux

package oncrpc

import "net"

// acknowledgedBytes is zero, which means that the kernel does not say.
func acknowledgedBytes(net.Conn) int64 { return 0 }
