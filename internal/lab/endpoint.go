package lab

import (
	"fmt"
	"net/netip"

	"github.com/nearside/nearside/internal/wan"
)

// Endpoint is all that a client needs to mount an export.
type Endpoint struct {
	Host               string
	NFSPort, MountPort int
	Export             string
}

// NFSAddress returns the host and port of the NFS service.
func (e Endpoint) NFSAddress() string { return address(e.Host, e.NFSPort) }

// MountAddress returns the host and port of the MOUNT service.
func (e Endpoint) MountAddress() string { return address(e.Host, e.MountPort) }

// URL names a path in the export, which is empty or starts with a slash, in the
// form that libnfs and nearside's configuration share.
func (e Endpoint) URL(path string) string {
	return fmt.Sprintf("nfs://%s%s%s?nfsport=%d&mountport=%d", e.Host, e.Export, path, e.NFSPort, e.MountPort)
}

// MountCommand mounts the export on /mnt in a guest, with NFSv3.
func (e Endpoint) MountCommand() string {
	return fmt.Sprintf("mount -t nfs -o vers=3,nolock,proto=tcp,mountproto=tcp,port=%d,mountport=%d %s:%s /mnt",
		e.NFSPort, e.MountPort, e.Host, e.Export)
}

// Across returns the same export as seen from the far end of link.
func (e Endpoint) Across(link *wan.Link) (Endpoint, error) { return e.across(link, Host) }

// AcrossFrom is Across for the machines of a subnet.
func (e Endpoint) AcrossFrom(s *Subnet, link *wan.Link) (Endpoint, error) {
	return e.across(link, s.Host())
}

func (e Endpoint) across(link *wan.Link, host string) (Endpoint, error) {
	far := Endpoint{Host: host, Export: e.Export}
	for port, target := range map[*int]string{&far.NFSPort: e.NFSAddress(), &far.MountPort: e.MountAddress()} {
		listening, err := link.Forward(address(host, 0), target)
		if err != nil {
			return Endpoint{}, err
		}
		*port = int(netip.MustParseAddrPort(listening).Port())
	}
	return far, nil
}
