package lab

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
)

// Need is something that a test cannot run without. It returns what is missing.
type Need func() []string

// The parts of the lab.
var (
	NeedNetwork Need = func() []string {
		if isolated() {
			return nil
		}
		return []string{fmt.Sprintf("a private network (%v)", errNotIsolated)}
	}
	NeedGanesha = all(NeedNetwork, Program("ganesha.nfsd", "nfs-ganesha"), Program("rpcbind", "rpcbind"),
		file("/usr/lib/*/ganesha/libfsalvfs.so", "nfs-ganesha-vfs"))
	NeedGuest = all(NeedNetwork, Program("linux.uml", "user-mode-linux"), Program("mount.nfs", "nfs-common"),
		Program("modprobe", "kmod"), Program("cc", "gcc"), Program("busybox", "busybox-static"), file("/dev/net/tun", ""))
	NeedKernelServer = all(NeedGuest, Program("rpc.nfsd", "nfs-kernel-server"), Program("mkfs.ext4", "e2fsprogs"))
	// NeedLibnfs is what compiling a C program against libnfs takes.
	NeedLibnfs = all(Program("cc", "gcc"), file("/usr/include/nfsc/libnfs.h", "libnfs-dev"))
	// NeedQEMU is qemu-img and qemu-io with nfs:// URLs.
	NeedQEMU = all(Program("qemu-img", "qemu-utils"), file("/usr/lib/*/qemu/block-nfs.so", "qemu-block-extra"))
)

// Program is the need for a program on the path, which debianPackage supplies.
func Program(name, debianPackage string) Need {
	return func() []string {
		if _, err := exec.LookPath(name); err == nil {
			return nil
		}
		return []string{describe(name, debianPackage)}
	}
}

func file(pattern, debianPackage string) Need {
	return func() []string {
		if found, _ := filepath.Glob(pattern); len(found) > 0 {
			return nil
		}
		return []string{describe(pattern, debianPackage)}
	}
}

func describe(what, debianPackage string) string {
	if debianPackage == "" {
		return what
	}
	return fmt.Sprintf("%s (Debian's %s)", what, debianPackage)
}

func all(needs ...Need) Need {
	return func() []string {
		var missing []string
		seen := map[string]bool{}
		for _, need := range needs {
			for _, what := range need() {
				if !seen[what] {
					missing, seen[what] = append(missing, what), true
				}
			}
		}
		return missing
	}
}

// Check returns an error that names all that is missing, or nil.
func Check(needs ...Need) error {
	if missing := all(needs...)(); len(missing) > 0 {
		return fmt.Errorf("needs %s", strings.Join(missing, ", "))
	}
	return nil
}

// Require skips the test, naming what is missing. With CI set it fails instead.
func Require(t testing.TB, needs ...Need) {
	t.Helper()
	switch err := Check(needs...); {
	case err == nil:
	case os.Getenv("CI") != "":
		t.Fatalf("%v, and CI may skip nothing", err)
	default:
		t.Skip(err)
	}
}
