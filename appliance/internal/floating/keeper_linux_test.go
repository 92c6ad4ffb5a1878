package floating

import (
	"errors"
	"log/slog"
	"net"
	"net/netip"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"
)

var v4, v6 = netip.MustParsePrefix("192.0.2.100/24"), netip.MustParsePrefix("2001:db8::100/64")

func inBothFamilies(t *testing.T, test func(*testing.T, *subnet, netip.Prefix)) {
	t.Parallel()
	for name, address := range map[string]netip.Prefix{"IPv4": v4, "IPv6": v6} {
		t.Run(name, func(t *testing.T) { test(t, newSubnet(t), address) })
	}
}

func wantReset(t *testing.T, conn net.Conn) {
	t.Helper()
	must(t, conn.SetDeadline(time.Now().Add(patience)))
	if _, err := conn.Read([]byte{0}); !errors.Is(err, syscall.ECONNRESET) {
		t.Fatalf("the waiting client got %v", err)
	}
}

func TestWaitingClientOfADeadMachineIsResetAndFindsTheNewHolder(t *testing.T) {
	inBothFamilies(t, func(t *testing.T, s *subnet, address netip.Prefix) {
		first, second, host := s.node("", address), s.node("eth0", address), s.machine()
		// So that only an announcement can change the host's mind.
		host.ip("ntable change name arp_cache dev eth0 base_reachable 600000 delay_probe 600000")
		host.ip("ntable change name ndisc_cache dev eth0 base_reachable 600000 delay_probe 600000")
		first.give(address)
		conn := host.connect(address, first)
		eventually(t, "the connection to be shared", func() bool { return first.told.Load() == 1 })
		// The new holder has no need to ask for the host, which would give it away.
		hardware := strings.Fields(host.ip("-brief link show eth0"))[2]
		second.ip("neigh replace %s lladdr %s dev eth0", conn.LocalAddr().(*net.TCPAddr).IP, hardware)

		ip(t, "link set %s nomaster", first.name)
		first.stop()
		second.give(address)
		wantReset(t, conn)
		host.connect(address, second)
	})
}

func TestALiveNodeKeepsAnAddressUntilItsSuccessorHasIt(t *testing.T) {
	s := newSubnet(t)
	first, second, host := s.node("", v4), s.node("", v4), s.machine()
	first.give(v4)
	conn := host.connect(v4, first)
	unassigned := time.Now().Add(-tick)
	first.give()
	time.Sleep(renewal)
	host.ask(conn, first)
	second.give(v4)
	wantReset(t, conn)
	eventually(t, "the first to let go", func() bool { return !first.has(v4) })
	if time.Since(unassigned) >= linger {
		t.Error("it let go only when its patience ended")
	}
	host.connect(v4, second)
}

func TestGivingUpResetsClientsAndLeavesTheMachineAsItWas(t *testing.T) {
	inBothFamilies(t, func(t *testing.T, s *subnet, address netip.Prefix) {
		n, host := s.node("", address), s.machine()
		routes := func() string { return n.ip("route") + n.ip("-6 route list root 2001:db8::/32") }
		before := routes()
		for _, giveUp := range []func(){func() { n.give(); n.loseHope() }, n.stop} {
			n.give(address)
			conn := host.connect(address, n)
			time.Sleep(2 * renewal)
			if route := n.ip("route get %s", conn.LocalAddr().(*net.TCPAddr).IP); strings.Contains(route, address.Addr().String()) {
				t.Errorf("the machine's own connections would use the address: %s", route)
			}
			giveUp()
			wantReset(t, conn)
			if after := routes(); n.has(address) || after != before {
				t.Fatalf("the address is left, or routes were\n%sand are\n%s", before, after)
			}
		}
	})
}

func TestAddressIsHeldOnlyWhileRenewedAndValid(t *testing.T) {
	inBothFamilies(t, func(t *testing.T, s *subnet, address netip.Prefix) {
		n, host := s.node("", address), s.machine()
		n.give(address)
		conn := host.connect(address, n)
		time.Sleep(2 * lifetime)
		host.ask(conn, n)

		func() { // as if the process were paused
			n.keeper.mu.Lock()
			defer n.keeper.mu.Unlock()
			eventually(t, "the kernel to take the address", func() bool { return !n.has(address) })
		}()
		wantReset(t, conn)
		host.connect(address, n)

		n.invalid.Store(true)
		eventually(t, "the node to give the address up", func() bool { return !n.has(address) })
		n.invalid.Store(false)
		host.connect(address, n)
	})
}

func TestRemovingASubnetsFirstAddressKeepsTheOthers(t *testing.T) {
	s := newSubnet(t)
	first, second, own := netip.MustParsePrefix("198.51.100.1/24"), netip.MustParsePrefix("198.51.100.2/24"), netip.MustParsePrefix("198.51.100.3/24")
	n := s.node("eth0", first, second)
	must(t, n.do(n.keeper.Prepare))
	n.give(first, second)
	eventually(t, "both addresses", func() bool { return n.has(second) })
	n.ip("addr add %s dev eth0", own)
	n.give(second)
	n.loseHope()
	eventually(t, "the first to go", func() bool { return !n.has(first) })
	if !n.has(second) || !n.has(own) {
		t.Error(n.ip("addr"))
	}
}

func TestStart(t *testing.T) {
	m := newSubnet(t).machine()
	start := func(device string, addresses ...netip.Prefix) error {
		keeper, err := New(Options{Addresses: addresses, Interface: device, Logger: slog.Default()})
		if err != nil {
			return err
		}
		return keeper.Prepare()
	}
	m.ip("addr add %s dev eth0 valid_lft 2 preferred_lft 2", v4)
	m.ip("addr add %s dev eth0 valid_lft 2 preferred_lft 0 nodad noprefixroute", v6)
	must(t, m.do(func() error { return start("", v4, v6) }))
	if m.has(v4) || m.has(v6) {
		t.Errorf("leftovers stay: %s", m.ip("addr"))
	}

	own := netip.MustParsePrefix("192.0.2.1/24")
	for want, try := range map[string]func() error{
		"this machine's own address": func() error { return start("", own) },
		"no interface has a subnet":  func() error { return start("", netip.MustParsePrefix("198.51.100.1/24")) },
		`the interface "eth9"`:       func() error { return start("eth9", v4) },
		"CAP_NET_ADMIN": func() error {
			var none [2]unix.CapUserData // for this thread alone
			return errors.Join(unix.Capset(&unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}, &none[0]), start("", v4))
		},
	} {
		if err := m.do(try); err == nil || !strings.Contains(err.Error(), want) || !m.has(own) {
			t.Errorf("got %v; want %q", err, want)
		}
	}
}
