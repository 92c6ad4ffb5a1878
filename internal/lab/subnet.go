package lab

import (
	"errors"
	"fmt"
	"os/exec"
	"strings"
	"sync/atomic"
)

// NeedSubnet is what a Subnet takes.
var NeedSubnet = all(NeedNetwork, Program("ip", "iproute2"), Program("nsenter", "util-linux"))

const (
	firstMachine    = 11
	guestOnSubnet   = 9
	floatingAddress = 10
	// nobody is a hardware address that no machine has.
	nobody = "02:00:00:00:ff:ff"
)

var subnetsMade atomic.Int32

// Subnet is a switch inside the private network. This program is plugged into
// it too. Its methods are for one goroutine at a time.
type Subnet struct {
	number   int
	machines []*Machine
}

// NewSubnet returns a subnet that the caller must Close.
func NewSubnet() (*Subnet, error) {
	s := &Subnet{number: int(subnetsMade.Add(1))}
	return s, ip("", "link add "+s.bridge()+" up address 02:00:00:00:00:01 type bridge", "addr add "+s.Host()+"/24 dev "+s.bridge())
}

// ip runs commands in a network namespace, or in this one if that is empty.
func ip(namespace string, commands ...string) error {
	cmd := exec.Command("ip", "-batch", "-")
	if namespace != "" {
		cmd = exec.Command("ip", "-netns", namespace, "-batch", "-")
	}
	cmd.Stdin = strings.NewReader(strings.Join(commands, "\n"))
	if output, err := cmd.CombinedOutput(); err != nil {
		return fmt.Errorf("ip %q: %w: %s", commands, err, output)
	}
	return nil
}

func (s *Subnet) bridge() string { return fmt.Sprint("subnet", s.number) }

// address is in the range that RFC 2544 sets aside for tests.
func (s *Subnet) address(host int) string { return fmt.Sprintf("198.18.%d.%d", s.number%256, host) }

// Host is this program's address on the subnet.
func (s *Subnet) Host() string { return s.address(1) }

// Floating is an address that no machine has of its own.
func (s *Subnet) Floating() string { return s.address(floatingAddress) }

// Close removes the subnet and its machines, whose programs must have ended.
func (s *Subnet) Close() error {
	commands := []string{"link del " + s.bridge()}
	for _, m := range s.machines {
		commands = append(commands, "netns del "+m.namespace)
	}
	return ip("", commands...)
}

// Machine is a network namespace on a Subnet. It shares this machine's files.
type Machine struct {
	Address string

	subnet    *Subnet
	namespace string // also the name of its port on the switch
}

// NewMachine plugs in another machine.
func (s *Subnet) NewMachine() (*Machine, error) {
	host := firstMachine + len(s.machines)
	m := &Machine{Address: s.address(host), subnet: s, namespace: fmt.Sprintf("s%dm%d", s.number, host)}
	s.machines = append(s.machines, m)
	if err := ip("", "netns add "+m.namespace,
		fmt.Sprintf("link add %s up master %s type veth peer name eth0 netns %[1]s", m.namespace, s.bridge())); err != nil {
		return nil, err
	}
	return m, ip(m.namespace, "link set lo up", "link set eth0 up", "addr add "+m.Address+"/24 dev eth0")
}

// command returns what runs a program on m, or here if m is nil. It starts no
// process besides the program.
func (m *Machine) command(program string, args ...string) (string, []string) {
	if m == nil {
		return program, args
	}
	return "nsenter", append([]string{"--net=/run/netns/" + m.namespace, program}, args...)
}

// Has reports whether the machine has an address now.
func (m *Machine) Has(address string) (bool, error) {
	output, err := exec.Command("ip", "-netns", m.namespace, "-oneline", "addr", "show", "to", address).Output()
	return len(output) > 0, err
}

// Unplug pulls the machine's cable.
func (m *Machine) Unplug() error { return ip("", "link set "+m.namespace+" down") }

// Plug undoes Unplug.
func (m *Machine) Plug() error { return ip("", "link set "+m.namespace+" up") }

// Partition silently loses every packet between m and the other machines. This
// program, and guests, still reach them all.
func (m *Machine) Partition() error {
	return m.setNeighbours("neigh replace %s dev eth0 nud permanent lladdr " + nobody)
}

// Heal undoes Partition.
func (m *Machine) Heal() error { return m.setNeighbours("neigh del %s dev eth0") }

func (m *Machine) setNeighbours(format string) (err error) {
	for _, other := range m.subnet.machines {
		if other != m {
			err = errors.Join(err, ip(m.namespace, fmt.Sprintf(format, other.Address)), ip(other.namespace, fmt.Sprintf(format, m.Address)))
		}
	}
	return err
}
