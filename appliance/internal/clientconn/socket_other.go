//go:build !linux

package clientconn

func allowLostAddress(int) {}
