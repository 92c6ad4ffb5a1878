package floating

import (
	"context"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/netip"
	"os/exec"
	"runtime"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/vishvananda/netns"

	"github.com/nearside/nearside/appliance/internal/clientconn"
	"github.com/nearside/nearside/internal/lab"
)

const patience = 20 * time.Second

func TestMain(m *testing.M) { lab.Main(m) }

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func eventually(t *testing.T, what string, done func() bool) {
	t.Helper()
	for deadline := time.Now().Add(patience); !done(); time.Sleep(20 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("gave up waiting for %s", what)
		}
	}
}

func ip(t *testing.T, format string, args ...any) string {
	t.Helper()
	command := exec.Command("ip", strings.Fields(fmt.Sprintf(format, args...))...)
	output, err := command.CombinedOutput()
	if err != nil {
		t.Fatalf("%v: %v: %s", command, err, output)
	}
	return string(output)
}

var subnets atomic.Int32

// subnet is a bridge inside the lab's private network.
type subnet struct {
	t        *testing.T
	name     string
	machines int

	mu    sync.Mutex // guards nodes
	nodes []*node
}

func newSubnet(t *testing.T) *subnet {
	lab.Require(t, lab.NeedNetwork)
	t.Parallel()
	s := &subnet{t: t, name: fmt.Sprint("net", subnets.Add(1))}
	ip(t, "link add %s up type bridge", s.name)
	return s
}

// machine is a network namespace whose eth0 is on a subnet.
type machine struct {
	t    *testing.T
	name string
}

func (s *subnet) machine() machine {
	s.machines++
	m := machine{t: s.t, name: fmt.Sprintf("%sm%d", s.name, s.machines)}
	ip(s.t, "netns add %s", m.name)
	ip(s.t, "link add %s up master %s type veth peer name eth0 netns %[1]s", m.name, s.name)
	m.ip("link set eth0 up")
	m.ip("link set lo up")
	m.ip("addr add 192.0.2.%d/24 dev eth0", s.machines)
	m.ip("addr add 2001:db8::%d/64 dev eth0 nodad", s.machines)
	return m
}

func (m machine) ip(format string, args ...any) string {
	m.t.Helper()
	return ip(m.t, "-n "+m.name+" "+format, args...)
}

func (m machine) has(address netip.Prefix) bool {
	return strings.Contains(m.ip("addr"), " "+address.String()+" ")
}

// do runs work on a thread that is in the machine, and that ends with it.
func (m machine) do(work func() error) error {
	done := make(chan error)
	go func() {
		runtime.LockOSThread()
		space, err := netns.GetFromName(m.name)
		if err == nil {
			defer space.Close()
			err = netns.Set(space)
		}
		if err == nil {
			err = work()
		}
		done <- err
	}()
	return <-done
}

// ask fails unless the node at the other end of conn is the wanted one.
func (m machine) ask(conn net.Conn, want *node) {
	m.t.Helper()
	must(m.t, conn.SetDeadline(time.Now().Add(patience)))
	_, err := conn.Write([]byte{0})
	must(m.t, err)
	name := make([]byte, len(want.name))
	if _, err := io.ReadFull(conn, name); err != nil || string(name) != want.name {
		m.t.Fatalf("%q answered, %v; want %s", name, err, want.name)
	}
}

func (m machine) connect(address netip.Prefix, want *node) (conn net.Conn) {
	m.t.Helper()
	eventually(m.t, want.name+" to take "+address.String(), func() bool { return want.has(address) })
	must(m.t, m.do(func() (err error) {
		// With no keep-alive, a client that only waits sends nothing unless it is tickled.
		dialer := net.Dialer{Timeout: patience, KeepAlive: -1}
		conn, err = dialer.Dial("tcp", netip.AddrPortFrom(address.Addr(), 2049).String())
		return err
	}))
	m.t.Cleanup(func() { conn.Close() })
	m.ask(conn, want)
	return conn
}

// node runs a Keeper, and a server that answers each byte with its name. It is
// the Keeper's group, and does as the test says.
type node struct {
	machine
	subnet  *subnet
	keeper  *Keeper
	stop    func()
	mine    atomic.Pointer[[]netip.Addr]
	invalid atomic.Bool
	told    atomic.Int32 // connections, in the latest telling
}

func (s *subnet) node(device string, addresses ...netip.Prefix) *node {
	n := &node{machine: s.machine(), subnet: s}
	n.give()
	var socket *net.TCPListener
	var clients *clientconn.Listener
	must(s.t, n.do(func() (err error) {
		if socket, err = net.ListenTCP("tcp", &net.TCPAddr{Port: 2049}); err != nil {
			return err
		}
		clients = clientconn.Track(socket)
		logger := slog.New(slog.NewTextHandler(s.t.Output(), nil)).With("node", n.name)
		n.keeper, err = New(Options{Addresses: addresses, Interface: device, Clients: clients, Logger: logger})
		return err
	}))
	s.mu.Lock()
	s.nodes = append(s.nodes, n)
	s.mu.Unlock()

	var keeping, serving sync.WaitGroup
	ctx, cancel := context.WithCancel(context.Background())
	keeping.Go(func() {
		_ = n.do(func() error { n.keeper.keep(ctx, n); return nil })
	})
	session := clients.Session()
	serving.Go(func() {
		for conn, err := session.Accept(); err == nil; conn, err = session.Accept() {
			serving.Go(func() {
				defer conn.Close()
				for _, err := conn.Read([]byte{0}); err == nil; _, err = conn.Read([]byte{0}) {
					_, _ = io.WriteString(conn, n.name)
				}
			})
		}
	})
	n.stop = func() { cancel(); keeping.Wait() }
	s.t.Cleanup(func() {
		n.stop()
		session.Close()
		must(s.t, clients.ResetAll())
		serving.Wait()
		socket.Close()
	})
	return n
}

func (n *node) give(addresses ...netip.Prefix) {
	var mine []netip.Addr
	for _, address := range addresses {
		mine = append(mine, address.Addr())
	}
	n.mine.Store(&mine)
}

// loseHope ends the wait for a successor.
func (n *node) loseHope() {
	n.keeper.mu.Lock()
	defer n.keeper.mu.Unlock()
	for _, s := range n.keeper.slots {
		s.owned = s.owned.Add(-linger)
	}
}

func (n *node) share() []netip.Addr { return *n.mine.Load() }
func (n *node) valid() bool         { return !n.invalid.Load() }

func (n *node) tell(_ context.Context, connections map[netip.Addr][]clientconn.Ends) {
	n.subnet.mu.Lock()
	defer n.subnet.mu.Unlock()
	for address, list := range connections {
		for _, other := range n.subnet.nodes {
			if other != n {
				other.keeper.hear(address, slices.Clone(list))
			}
		}
		n.told.Store(int32(len(list)))
	}
}
