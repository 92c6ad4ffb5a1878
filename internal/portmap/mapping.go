package portmap

import (
	"fmt"
	"net/netip"
	"strconv"
	"strings"

	"github.com/nearside/nearside/internal/nfs3wire"
	"github.com/nearside/nearside/internal/xdr"
)

const (
	rpcbindProgram uint32 = 100000
	portmapVersion uint32 = 2
	rpcbindVersion uint32 = 3
	latestVersion  uint32 = 4

	maxStringLen = 1024
)

// The procedures, where all versions agree.
const (
	procNull uint32 = iota
	procSet
	procUnset
	procGetAddress // GETPORT in version 2
	procDump
	procGetVersionAddress uint32 = 9 // only in version 4
)

// netID names a transport and an address family.
type netID string

const (
	tcp4 netID = "tcp"
	udp4 netID = "udp"
	tcp6 netID = "tcp6"
	udp6 netID = "udp6"
)

// ipProtocols holds the transports that version 2 can name.
var ipProtocols = map[netID]uint32{tcp4: 6, udp4: 17}

func (n netID) wildcard() netip.Addr {
	if n == tcp6 || n == udp6 {
		return netip.IPv6Unspecified()
	}
	return netip.IPv4Unspecified()
}

// mapping says on which port a version of a program is served.
type mapping struct {
	program, version uint32
	netID            netID
	port             uint16
}

// nfsMappings include MOUNT version 1, which some showmount programs ask for.
func nfsMappings(port uint16) (mappings []mapping) {
	for _, netID := range []netID{tcp4, tcp6} {
		mappings = append(mappings,
			mapping{nfs3wire.Program, nfs3wire.Version, netID, port},
			mapping{nfs3wire.MountProgram, 1, netID, port},
			mapping{nfs3wire.MountProgram, nfs3wire.MountVersion, netID, port})
	}
	return mappings
}

// appendMapping appends an rpcb structure.
func appendMapping(b []byte, m mapping) []byte {
	b = xdr.AppendUint32(xdr.AppendUint32(b, m.program), m.version)
	b = xdr.AppendString(b, string(m.netID))
	b = xdr.AppendString(b, universalAddress(m.netID.wildcard(), m.port))
	return xdr.AppendString(b, "nearside")
}

func decodeMapping(d *xdr.Decoder) mapping {
	m := mapping{d.Uint32(), d.Uint32(), netID(d.String(maxStringLen)), portOf(d.String(maxStringLen))}
	d.Opaque(maxStringLen) // owner
	return m
}

func universalAddress(host netip.Addr, port uint16) string {
	return fmt.Sprintf("%v.%d.%d", host.WithZone(""), port>>8, port&0xff)
}

// portOf is the port in a universal address, or zero.
func portOf(universal string) uint16 {
	parts := strings.Split(universal, ".")
	if len(parts) < 3 {
		return 0
	}
	high, highErr := strconv.ParseUint(parts[len(parts)-2], 10, 8)
	low, lowErr := strconv.ParseUint(parts[len(parts)-1], 10, 8)
	if highErr != nil || lowErr != nil {
		return 0
	}
	return uint16(high<<8 | low)
}
