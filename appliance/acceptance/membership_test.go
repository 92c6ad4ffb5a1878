package acceptance

import (
	"fmt"
	"maps"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/nearside/nearside/internal/lab"
	"github.com/nearside/nearside/internal/nfs3wire"
)

// load writes through each node, without an error, before, during and after
// meanwhile. It adds the files to l.
func (l ledger) load(c *cluster, meanwhile func()) {
	c.t.Helper()
	var stop atomic.Bool
	var writers sync.WaitGroup
	counts, ledgers := make([]atomic.Int64, len(c.members)), []ledger{}
	defer func() {
		stop.Store(true)
		writers.Wait()
		for _, own := range ledgers {
			maps.Copy(l, own)
		}
	}()
	for i, m := range c.members {
		client, own := c.clientOf(m), ledger{}
		ledgers = append(ledgers, own)
		writers.Go(func() {
			for n := 0; !stop.Load(); n++ {
				if err := own.put(client, fmt.Sprintf("%s-%d", m.Name(), n%16), n*1000%50_000, noise(uint64(n), 3000), nfs3wire.FileSync); err != nil {
					c.t.Errorf("a client of %s: %v", m.Name(), err)
					return
				}
				counts[i].Add(1)
				time.Sleep(20 * time.Millisecond)
			}
		})
	}
	awaitWrites := func() {
		for i := range counts {
			goal := counts[i].Load() + 16
			await(c.t, "writes", func() bool { return counts[i].Load() >= goal || c.t.Failed() })
		}
	}
	awaitWrites()
	meanwhile()
	awaitWrites()
}

func TestClusterGrowsAndShrinksToNothing(t *testing.T) {
	t.Parallel()
	home := lab.NewGanesha(t, lab.GaneshaOptions{})
	c, l := planCluster(t, home.Endpoint, fastLink, unhurried), ledger{}

	// The last founder starts first, and waits for the others.
	founders := c.found(3)
	for _, i := range []int{2, 0, 1} {
		c.launch(founders[i])
		c.awaitStatus(founders[i], "the node to start", func(lab.NodeStatus) bool { return true })
	}
	c.awaitWhole()
	l.scatter(c, founders...)

	l.load(c, func() {
		c.start(c.add())
		c.leave(c.leader())
		c.awaitWhole()
	})
	l.verifyOn(c, c.members...)

	for len(c.members) > 1 {
		c.leave(c.members[0])
	}
	l.verifyOn(c, c.members...)
	c.leave(c.members[0])
	l.verifyAtHome(t, home)

	c.start(c.found(3)...)
	l.verifyOn(c, c.members...)
}

func TestClusterGrowsFromALoneAppliance(t *testing.T) {
	t.Parallel()
	home := lab.NewGanesha(t, lab.GaneshaOptions{})
	c, l := planCluster(t, home.Endpoint, fastLink, unhurried), ledger{}
	lone := c.add()
	c.start(lone)
	c.clientOf(lone).tree()
	c.link.Reset()
	l.scatter(c, lone, lone)
	lone.running = false
	check(t, lone.Stop())

	founders := c.found(3)
	c.start(founders[1], founders[2], lone)
	c.destroy(lone) // a whole cluster has copied what it alone had
	l.verifyOn(c, founders[1:]...)
	requireEmpty(t, home)
	c.link.Mend()
	c.site(founders[1]).flush()
	l.verifyAtHome(t, home)
}

func TestClusterOfTwoServersAndAWitness(t *testing.T) {
	t.Parallel()
	home := lab.NewGanesha(t, lab.GaneshaOptions{})
	c, l := planCluster(t, home.Endpoint, fastLink, unhurried), ledger{}
	founders := c.found(3)
	servers, witness := founders[:2], founders[2]
	c.configure(witness, func(o *lab.ApplianceOptions) { o.Witness = true })
	c.start(founders...)

	c.suffer(killed, witness, func() { l.scatter(c, servers...) })
	c.suffer(killed, servers[0], func() {
		l.verifyOn(c, servers[1])
		l.scatter(c, servers[1])
		c.awaitStatus(servers[1], "word of too few copies", func(s lab.NodeStatus) bool { return s.Redundancy.Degraded })
	})
	c.destroy(servers[1]) // what it wrote alone has been copied since
	l.verifyOn(c, servers[0])
	c.site(servers[0]).flush()
	l.verifyAtHome(t, home)
}

// With two servers, each has all the unsent data, so recovery can lose none.
func TestClusterRecoversFromALostMajority(t *testing.T) {
	t.Parallel()
	home := lab.NewGanesha(t, lab.GaneshaOptions{})
	c, l := planCluster(t, home.Endpoint, fastLink, unhurried), ledger{}
	founders := c.found(3)
	survivor := founders[0]
	c.configure(founders[2], func(o *lab.ApplianceOptions) { o.Witness = true })
	c.start(founders...)
	l.scatter(c, founders[:2]...)
	l.verifyOn(c, survivor)

	c.kill(founders[1:]...)
	c.awaitStatus(survivor, "word of the lost quorum", func(s lab.NodeStatus) bool { return s.State == "no-quorum" })
	survivor.running = false
	check(t, survivor.Stop())
	_, err := survivor.Command("cluster recover", "--accept-loss")
	check(t, err)
	c.members = founders[:1:1]
	c.start(survivor)
	l.verifyOn(c, survivor)

	c.start(c.add())
	l.scatter(c, c.members...)
	c.site(survivor).flush()
	l.verifyAtHome(t, home)
}
