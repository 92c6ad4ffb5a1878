package floating

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// port is the place of one floating address on this machine.
type port struct {
	prefix netip.Prefix
	device string // looked up at each use, since an interface may be made anew
	// routed says that one of the machine's own addresses routes the subnet.
	routed bool
}

// checkPrivileges changes nothing.
func checkPrivileges() error {
	header, sets := unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}, [2]unix.CapUserData{}
	if err := unix.Capget(&header, &sets[0]); err != nil {
		return fmt.Errorf("read this process's capabilities: %w", err)
	}
	if needed := uint32(1<<unix.CAP_NET_ADMIN | 1<<unix.CAP_NET_RAW); sets[0].Effective&needed != needed {
		return errors.New("floating addresses need root, or the capabilities CAP_NET_ADMIN and CAP_NET_RAW")
	}
	return nil
}

// findPort uses device if it is set. It changes nothing.
func findPort(prefix netip.Prefix, device string) (*port, error) {
	links, err := dump(netlink.LinkList)
	if err != nil {
		return nil, fmt.Errorf("list the network interfaces: %w", err)
	}
	p := &port{prefix: prefix}
	if device != "" {
		link, err := netlink.LinkByName(device)
		if err != nil {
			return nil, fmt.Errorf("the interface %q: %w", device, err)
		}
		p.device = link.Attrs().Name
	}
	longest := -1
	for _, link := range links {
		name := link.Attrs().Name
		addresses, err := dump(func() ([]netlink.Addr, error) { return netlink.AddrList(link, netlink.FAMILY_ALL) })
		if err != nil {
			return nil, fmt.Errorf("list the addresses of %s: %w", name, err)
		}
		for _, address := range addresses {
			switch subnet := prefixOf(address); {
			case isLeftover(address):
			case subnet.Addr() == prefix.Addr():
				return nil, fmt.Errorf("%s is this machine's own address on %s; remove it there, or choose one that no machine has", subnet.Addr(), name)
			case subnet.Contains(prefix.Addr()) && subnet.Bits() > longest && (device == "" || name == p.device):
				p.device, p.routed, longest = name, subnet.Bits() <= prefix.Bits(), subnet.Bits()
			}
		}
	}
	if p.device == "" {
		return nil, fmt.Errorf("no interface has a subnet that holds %s; name one in cluster.interface", prefix.Addr())
	}
	return p, nil
}

// dump repeats a listing that a change has interrupted.
func dump[T any](list func() ([]T, error)) ([]T, error) {
	items, err := list()
	for tries := 0; errors.Is(err, netlink.ErrDumpInterrupted) && tries < 20; tries++ {
		items, err = list()
	}
	return items, err
}

func prefixOf(address netlink.Addr) netip.Prefix {
	ip, _ := netip.AddrFromSlice(address.IP)
	bits, _ := address.Mask.Size()
	return netip.PrefixFrom(ip.Unmap(), bits)
}

// isLeftover tells an address that a node added from one that an admin or DHCP did.
func isLeftover(address netlink.Addr) bool {
	return address.Flags&unix.IFA_F_PERMANENT == 0 && address.ValidLft <= int(lifetime/time.Second)
}

// prepare removes what a killed node left.
func (p *port) prepare() error {
	if p.prefix.Addr().Is4() {
		// Should ours ever be the subnet's first address, removing it would take the
		// machine's own with it. The setting may be read-only in a container.
		_ = os.WriteFile("/proc/sys/net/ipv4/conf/"+p.device+"/promote_secondaries", []byte("1"), 0)
	}
	return p.remove()
}

func (p *port) netlinkAddress() *netlink.Addr {
	ip := p.prefix.Addr()
	address := &netlink.Addr{
		IPNet:    &net.IPNet{IP: ip.AsSlice(), Mask: net.CIDRMask(p.prefix.Bits(), ip.BitLen())},
		ValidLft: int(lifetime / time.Second),
	}
	if ip.Is4() {
		address.PreferedLft = address.ValidLft
		return address
	}
	// It is never preferred, so that this machine's own connections do not use it.
	// Duplicate detection would delay it, and fail while a paused node has it.
	address.Flags = unix.IFA_F_NODAD
	if p.routed {
		address.Flags |= unix.IFA_F_NOPREFIXROUTE // or the subnet's route would expire with it
	}
	return address
}

// add gives the machine the address for one lifetime from now.
func (p *port) add() error {
	link, err := netlink.LinkByName(p.device)
	if err == nil {
		err = netlink.AddrReplace(link, p.netlinkAddress())
	}
	if err != nil {
		return fmt.Errorf("add %s to %s: %w", p.prefix, p.device, err)
	}
	return nil
}

func (p *port) remove() error {
	link, err := netlink.LinkByName(p.device)
	if err == nil {
		err = netlink.AddrDel(link, p.netlinkAddress())
	}
	// ENXIO is from an interface that has no IPv6.
	if err != nil && !errors.Is(err, unix.EADDRNOTAVAIL) && !errors.Is(err, unix.ENXIO) && !errors.As(err, new(netlink.LinkNotFoundError)) {
		return fmt.Errorf("remove %s from %s: %w", p.prefix, p.device, err)
	}
	return nil
}
