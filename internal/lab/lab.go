// Package lab runs real NFS servers and a real Linux client for tests and
// benchmarks, through the scripts in scripts/lab, in a private network.
//
// A package whose tests use it needs
//
//	func TestMain(m *testing.M) { lab.Main(m) }
//
// and then, in a test:
//
//	home := lab.NewGanesha(t, lab.GaneshaOptions{}) // home.Dir is served as lab.GaneshaExport
//	kernel := lab.NewKernelServer(t, dir)           // a copy of dir is served as lab.KernelExport
//	output := lab.RunGuest(t, home.MountCommand()+"; ls /mnt")
//
// Each of these skips the test where the lab cannot run, or fails it if CI is
// set. The package's other tests run for any user.
package lab

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
)

// Host is this machine's address in the private network. Guests reach it too,
// which they cannot do at 127.0.0.1.
const Host = "127.1.0.1"

// errNotIsolated is why Main could not enter the private network.
var errNotIsolated = errors.New("TestMain does not call lab.Main")

// Main runs a package's tests, inside the private network if it can be had.
func Main(m *testing.M) {
	errNotIsolated = Isolate()
	m.Run()
}

// Isolate starts this program afresh inside a private network, where ports 111
// and 2049 are free and every process ends with the program. It returns nil
// when called in there, and otherwise only to say why it cannot be done.
func Isolate() error {
	// Debian leaves these out of the path after a plain su.
	if path := os.Getenv("PATH"); !strings.Contains(path, "/usr/sbin") {
		if err := os.Setenv("PATH", path+":/usr/sbin:/sbin"); err != nil {
			return err
		}
	}
	if isolated() {
		return nil
	}
	if os.Geteuid() != 0 {
		return errors.New("not running as root")
	}
	isolate, err := script("isolate")
	if err != nil {
		return err
	}
	if output, err := exec.Command(isolate, "true").CombinedOutput(); err != nil {
		return fmt.Errorf("%s: %w: %s", isolate, err, strings.TrimSpace(string(output)))
	}
	self, err := os.Executable()
	if err != nil {
		return err
	}
	return syscall.Exec(isolate, append([]string{isolate, self}, os.Args[1:]...), os.Environ())
}

func isolated() bool { return os.Getenv("LAB_ISOLATED") != "" }

// Root returns the top of the repository that holds the current directory.
func Root() (string, error) {
	dir, err := os.Getwd()
	if err != nil {
		return "", err
	}
	for ; dir != filepath.Dir(dir); dir = filepath.Dir(dir) {
		if _, err := os.Stat(filepath.Join(dir, "scripts", "lab", "isolate")); err == nil {
			return dir, nil
		}
	}
	return "", errors.New("the current directory is not inside nearside's repository")
}

func script(name string) (string, error) {
	root, err := Root()
	return filepath.Join(root, "scripts", "lab", name), err
}
