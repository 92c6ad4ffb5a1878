package acceptance

import (
	"context"
	"fmt"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/nearside/nearside/internal/lab"
	"github.com/nearside/nearside/internal/wan"
)

// member is a node of a cluster, on a machine of its own.
type member struct {
	*lab.Appliance
	machine         *lab.Machine
	running, paused bool

	mu sync.Mutex // guards the fields below
	// spell ends when a floating address would leave the node.
	spell    context.Context
	endSpell context.CancelFunc
}

func (m *member) currentSpell() context.Context {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.spell
}

func (m *member) isLost() bool { return m.currentSpell().Err() != nil }

func (m *member) setLost(lost bool) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if lost {
		m.endSpell()
	} else if m.spell == nil || m.spell.Err() != nil {
		m.spell, m.endSpell = context.WithCancel(context.Background())
	}
}

// cluster is nodes on one subnet, and their shared link to home. Its methods are
// for the test's own goroutine.
type cluster struct {
	t       *testing.T
	subnet  *lab.Subnet
	link    *wan.Link
	options lab.ApplianceOptions // of the next node
	members []*member
	made    int
}

var fastLink = wan.Options{RoundTrip: roundTrip, BytesPerSecond: 125e6, Window: 4 << 20}

// newCluster starts three nodes.
func newCluster(t *testing.T, home lab.Endpoint, options lab.ApplianceOptions) *cluster {
	t.Helper()
	c := planCluster(t, home, fastLink, options)
	c.start(c.found(3)...)
	return c
}

// planCluster has no nodes yet.
func planCluster(t *testing.T, home lab.Endpoint, link wan.Options, options lab.ApplianceOptions) *cluster {
	t.Helper()
	lab.Require(t, lab.NeedSubnet)
	subnet, err := lab.NewSubnet()
	check(t, err)
	t.Cleanup(func() { check(t, subnet.Close()) })
	c := &cluster{t: t, subnet: subnet, link: wan.New(link), options: options}
	t.Cleanup(c.link.Close)
	far, err := home.AcrossFrom(subnet, c.link)
	check(t, err)
	c.options.Home = far.URL("")
	c.options.Program, err = buildProgram()
	check(t, err)
	return c
}

// add makes a node, and does not start it. If it runs when the test ends, it must
// stop cleanly.
func (c *cluster) add() *member {
	c.t.Helper()
	c.made++
	machine, err := c.subnet.NewMachine()
	check(c.t, err)
	options := c.options
	options.Name, options.Dir, options.Machine = fmt.Sprint("node-", c.made), lab.DiskDir(c.t), machine
	appliance, err := lab.NewAppliance(options)
	check(c.t, err)
	m := &member{Appliance: appliance, machine: machine}
	m.setLost(false)
	c.members = append(c.members, m)
	c.t.Cleanup(func() {
		if m.paused {
			c.resume(m)
		}
		if m.running {
			if err := m.Stop(); err != nil {
				c.t.Errorf("%s: %v", m.Name(), err)
			}
		}
		if c.t.Failed() {
			c.t.Logf("the log of %s:\n%s", m.Name(), m.Log())
		}
	})
	return m
}

// found adds nodes until there are count, and makes them all founders.
func (c *cluster) found(count int) []*member {
	c.t.Helper()
	for len(c.members) < count {
		c.add()
	}
	c.options.Founders = nil
	for _, m := range c.members {
		c.options.Founders = append(c.options.Founders, m.machine)
	}
	for _, m := range c.members {
		c.configure(m, func(o *lab.ApplianceOptions) { o.Founders = c.options.Founders })
	}
	return slices.Clone(c.members)
}

func (c *cluster) configure(m *member, edit func(*lab.ApplianceOptions)) {
	c.t.Helper()
	options := m.Options()
	edit(&options)
	check(c.t, m.Configure(options))
}

// note stamps the time, so that the nodes' logs can be read against it.
func (c *cluster) note(what string, m *member) {
	c.t.Helper()
	c.t.Logf("%s %s %s", time.Now().Format("15:04:05.000"), what, m.Name())
}

func (c *cluster) launch(m *member) {
	c.t.Helper()
	c.note("start", m)
	check(c.t, m.Launch())
	m.running = true
}

// start returns once the cluster is whole.
func (c *cluster) start(members ...*member) {
	c.t.Helper()
	for _, m := range members {
		c.launch(m)
	}
	c.awaitWhole()
}

func (c *cluster) kill(members ...*member) {
	c.t.Helper()
	for _, m := range members { // so that none sees another die
		check(c.t, m.Pause())
	}
	for _, m := range members {
		c.note("kill -9", m)
		m.running = false
		check(c.t, m.Kill())
		m.setLost(true)
	}
}

func (c *cluster) destroy(m *member) {
	c.t.Helper()
	c.kill(m)
	check(c.t, m.Wipe())
}

func (c *cluster) pause(m *member) {
	c.t.Helper()
	c.note("pause", m)
	check(c.t, m.Pause())
	m.paused = true
}

func (c *cluster) resume(m *member) {
	c.t.Helper()
	c.note("resume", m)
	check(c.t, m.Resume())
	m.paused = false
}

func (c *cluster) partition(m *member) {
	c.t.Helper()
	c.note("partition", m)
	check(c.t, m.machine.Partition())
}

func (c *cluster) heal(m *member) {
	c.t.Helper()
	c.note("heal", m)
	check(c.t, m.machine.Heal())
}

// leave also deletes the node's data.
func (c *cluster) leave(m *member) {
	c.t.Helper()
	c.note("leave", m)
	check(c.t, m.Leave())
	m.running = false
	m.setLost(true)
	check(c.t, m.Wipe())
	c.members = c.without(m)
}

// outage is a way to lose a node, and to get it back.
type outage struct {
	name       string
	begin, end func(*cluster, *member)
}

var (
	killed      = outage{"kill", func(c *cluster, m *member) { c.kill(m) }, (*cluster).launch}
	destroyed   = outage{"destroy", (*cluster).destroy, (*cluster).launch}
	paused      = outage{"pause", (*cluster).pause, (*cluster).resume}
	partitioned = outage{"partition", (*cluster).partition, (*cluster).heal}
)

// suffer runs meanwhile once the other nodes have given m up, and returns when
// the cluster is whole again.
func (c *cluster) suffer(o outage, m *member, meanwhile func()) {
	c.t.Helper()
	o.begin(c, m)
	c.awaitLoss(m)
	meanwhile()
	o.end(c, m)
	c.awaitWhole()
}

func (c *cluster) without(m *member) []*member {
	return slices.DeleteFunc(slices.Clone(c.members), func(other *member) bool { return other == m })
}

// awaitStatus fails with the last status if m's is never good.
func (c *cluster) awaitStatus(m *member, what string, good func(lab.NodeStatus) bool) lab.NodeStatus {
	c.t.Helper()
	for deadline := time.Now().Add(patience); ; time.Sleep(200 * time.Millisecond) {
		status, err := m.NodeStatus()
		if err == nil && good(status) {
			return status
		}
		if time.Now().After(deadline) || m.Ended() {
			c.t.Fatalf("waited in vain for %s; %s says %+v, %v", what, m.Name(), status, err)
		}
	}
}

// awaitLoss waits until the others count m as down, and moves its clients.
func (c *cluster) awaitLoss(m *member) {
	c.t.Helper()
	c.awaitStatus(c.without(m)[0], "the loss of "+m.Name(), func(s lab.NodeStatus) bool {
		return s.Serving() && slices.ContainsFunc(s.Members, func(other lab.MemberStatus) bool { return other.Name == m.Name() && !other.Up })
	})
	c.note("the others gave up", m)
	m.setLost(true)
}

// awaitWhole waits until every node serves, sees all the others up, and has all
// the copies of its unsent data.
func (c *cluster) awaitWhole() {
	c.t.Helper()
	for _, m := range c.members {
		c.awaitStatus(m, "a whole cluster", func(s lab.NodeStatus) bool { return s.Whole(len(c.members)) })
	}
	for _, m := range c.members {
		m.setLost(false)
	}
}

// leader is for a whole cluster.
func (c *cluster) leader() (leader *member) {
	c.t.Helper()
	c.awaitStatus(c.members[0], "a leader", func(s lab.NodeStatus) bool {
		for _, m := range c.members {
			if slices.Contains(s.Members, lab.MemberStatus{Name: m.Name(), Up: true, Leader: true}) {
				leader = m
			}
		}
		return leader != nil
	})
	return leader
}

// site is the cluster as commands on one node see it.
func (c *cluster) site(m *member) *site { return &site{m.Appliance, c.t, c.link} }
