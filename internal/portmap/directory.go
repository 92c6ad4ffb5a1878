package portmap

import (
	"context"

	"github.com/nearside/nearside/internal/oncrpc"
	"github.com/nearside/nearside/internal/xdr"
)

// directory answers questions from a list that never changes.
type directory []mapping

func newDirectory(ownPort, nfsPort uint16) (d directory) {
	for _, netID := range []netID{tcp4, udp4, tcp6, udp6} {
		for version := latestVersion; version >= portmapVersion; version-- {
			d = append(d, mapping{rpcbindProgram, version, netID, ownPort})
		}
	}
	return append(d, nfsMappings(nfsPort)...)
}

func (d directory) program() oncrpc.Program {
	return oncrpc.Program{Number: rpcbindProgram, LowVersion: portmapVersion, HighVersion: latestVersion, Handle: d.handle}
}

func (d directory) handle(_ context.Context, r *oncrpc.Request) error {
	switch {
	case r.Procedure == procNull:
	case r.Procedure == procSet, r.Procedure == procUnset:
		r.Reply = xdr.AppendBool(r.Reply, false)
	case r.Procedure == procGetAddress && r.Version == portmapVersion:
		d.getPort(r)
	case r.Procedure == procGetAddress, r.Procedure == procGetVersionAddress && r.Version == latestVersion:
		d.getAddress(r)
	// A long reply to a datagram would serve to flood whoever it claims to be from.
	case r.Procedure == procDump && (!r.Datagram || r.Client.Addr().IsLoopback()):
		d.dump(r)
	default:
		return oncrpc.ErrProcedure
	}
	return r.Args.Err()
}

// find returns zero if nothing matches. As with rpcbind, another version's port
// will do by default: the client learns there which versions exist.
func (d directory) find(want mapping, exactVersion bool) uint16 {
	for _, m := range d {
		if m.program == want.program && m.netID == want.netID && (m.version == want.version || !exactVersion) {
			return m.port
		}
	}
	return 0
}

func (d directory) getPort(r *oncrpc.Request) {
	want := mapping{program: r.Args.Uint32(), version: r.Args.Uint32()}
	protocol, _ := r.Args.Uint32(), r.Args.Uint32()
	for netID, number := range ipProtocols {
		if number == protocol {
			want.netID = netID
		}
	}
	r.Reply = xdr.AppendUint32(r.Reply, uint32(d.find(want, false)))
}

func (d directory) getAddress(r *oncrpc.Request) {
	want := decodeMapping(&r.Args)
	// The only address that we know the client can reach is the one it called.
	datagram := want.netID == udp4 || want.netID == udp6 || want.netID == "" && r.Datagram
	switch {
	case datagram && r.Local.Is6():
		want.netID = udp6
	case datagram:
		want.netID = udp4
	case r.Local.Is6():
		want.netID = tcp6
	default:
		want.netID = tcp4
	}
	address := ""
	if port := d.find(want, r.Procedure == procGetVersionAddress); port != 0 {
		address = universalAddress(r.Local, port)
	}
	r.Reply = xdr.AppendString(r.Reply, address)
}

func (d directory) dump(r *oncrpc.Request) {
	for _, m := range d {
		if r.Version > portmapVersion {
			r.Reply = appendMapping(xdr.AppendBool(r.Reply, true), m)
		} else if protocol, ok := ipProtocols[m.netID]; ok {
			r.Reply = xdr.AppendBool(r.Reply, true)
			for _, word := range [...]uint32{m.program, m.version, protocol, uint32(m.port)} {
				r.Reply = xdr.AppendUint32(r.Reply, word)
			}
		}
	}
	r.Reply = xdr.AppendBool(r.Reply, false)
}
