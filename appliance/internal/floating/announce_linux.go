package floating

import (
	"cmp"
	"encoding/binary"
	"fmt"
	"net"
	"net/netip"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/nearside/nearside/appliance/internal/clientconn"
)

// announce tells the subnet's hosts that the address is here.
func (p *port) announce() error {
	link, err := netlink.LinkByName(p.device)
	if err != nil {
		return fmt.Errorf("the interface %q: %w", p.device, err)
	}
	device, address := link.Attrs(), p.prefix.Addr()
	if device.Flags&net.FlagBroadcast == 0 || len(device.HardwareAddr) != 6 {
		return nil // not Ethernet
	}
	if address.Is4() {
		return withSocket(unix.AF_PACKET, unix.SOCK_DGRAM, 0, func(fd int) error {
			return unix.Sendto(fd, gratuitousARP(address, device.HardwareAddr), 0, &unix.SockaddrLinklayer{
				Protocol: binary.NativeEndian.Uint16(binary.BigEndian.AppendUint16(nil, unix.ETH_P_ARP)),
				Ifindex:  device.Index,
				Halen:    6,
				Addr:     [8]byte{0xff, 0xff, 0xff, 0xff, 0xff, 0xff},
			})
		})
	}
	return withSocket(unix.AF_INET6, unix.SOCK_RAW, unix.IPPROTO_ICMPV6, func(fd int) error {
		// Receivers take any other hop limit for a forgery.
		if err := unix.SetsockoptInt(fd, unix.IPPROTO_IPV6, unix.IPV6_MULTICAST_HOPS, 255); err != nil {
			return err
		}
		if err := unix.Bind(fd, socketAddress(address)); err != nil {
			return err
		}
		allNodes := &unix.SockaddrInet6{Addr: netip.IPv6LinkLocalAllNodes().As16(), ZoneId: uint32(device.Index)}
		return unix.Sendto(fd, neighbourAdvertisement(address, device.HardwareAddr), 0, allNodes)
	})
}

// nudge tickles connections to the address. One that fails does not stop the others.
func (p *port) nudge(connections []clientconn.Ends) error {
	if len(connections) == 0 {
		return nil
	}
	family := unix.AF_INET6
	if p.prefix.Addr().Is4() {
		family = unix.AF_INET
	}
	return withSocket(family, unix.SOCK_RAW, unix.IPPROTO_TCP, func(fd int) (failure error) {
		if err := unix.Bind(fd, socketAddress(p.prefix.Addr())); err != nil {
			return err
		}
		// Segments count against the socket while they wait for their client's ARP reply.
		_ = unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_SNDBUFFORCE, maxConnections<<10)
		for _, ends := range connections {
			failure = cmp.Or(failure, unix.Sendto(fd, tickle(ends), 0, socketAddress(ends.Client.Addr())))
		}
		return failure
	})
}

func withSocket(family, kind, protocol int, use func(fd int) error) error {
	fd, err := unix.Socket(family, kind|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, protocol)
	if err != nil {
		return fmt.Errorf("open a raw socket: %w", err)
	}
	defer func() { _ = unix.Close(fd) }()
	return use(fd)
}

func socketAddress(address netip.Addr) unix.Sockaddr {
	if address.Is4() {
		return &unix.SockaddrInet4{Addr: address.As4()}
	}
	return &unix.SockaddrInet6{Addr: address.As16()}
}
