//go:build !linux

package floating

import (
	"errors"
	"net/netip"

	"github.com/nearside/nearside/appliance/internal/clientconn"
)

var errNotLinux = errors.New("floating addresses need Linux")

type port struct {
	prefix netip.Prefix
	device string
}

func checkPrivileges() error                       { return errNotLinux }
func findPort(netip.Prefix, string) (*port, error) { return nil, errNotLinux }
func (*port) prepare() error                       { return errNotLinux }
func (*port) add() error                           { return errNotLinux }
func (*port) remove() error                        { return errNotLinux }
func (*port) announce() error                      { return errNotLinux }
func (*port) nudge([]clientconn.Ends) error        { return errNotLinux }
