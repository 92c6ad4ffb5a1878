package clientconn

import "syscall"

// allowLostAddress lets a socket send though the machine no longer has its
// address. It takes CAP_NET_ADMIN, as removing an address does.
func allowLostAddress(fd int) {
	_ = syscall.SetsockoptInt(fd, syscall.SOL_IP, syscall.IP_TRANSPARENT, 1)
}
