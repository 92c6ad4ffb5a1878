//go:build !linux

package demo

import "syscall"

// childAttributes leave a node in the demo's process group, to end with it.
func childAttributes() *syscall.SysProcAttr { return nil }
