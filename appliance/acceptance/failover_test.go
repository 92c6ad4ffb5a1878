package acceptance

import (
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/nearside/nearside/internal/lab"
)

// failoverLimit is a promise of the product, so this test alone has the machine.
const failoverLimit = 10 * time.Second

var unplugged = outage{
	"unplug",
	func(c *cluster, m *member) { c.note("unplug", m); check(c.t, m.machine.Unplug()) },
	func(c *cluster, m *member) { c.note("plug in", m); check(c.t, m.machine.Plug()) },
}

func TestClusterFailsOverUnderLinux(t *testing.T) {
	lab.Require(t, lab.NeedGuest)
	home, cues := lab.NewGanesha(t, lab.GaneshaOptions{}), t.TempDir()
	options := usual
	options.Floating = true
	c := newCluster(t, home.Endpoint, options)
	floating := c.members[0].Endpoint
	floating.Host = c.subnet.Floating()
	holder := func() (found *member) {
		await(t, "one node to hold the floating address", func() bool {
			holders := 0
			for _, m := range c.members {
				has, err := m.machine.Has(floating.Host)
				if check(t, err); has {
					found, holders = m, holders+1
				}
			}
			return holders == 1
		})
		return found
	}
	holder()

	// Each lap appends to an open file, syncs it, and replaces another by a rename.
	guest := c.subnet.StartGuest(t, floating.MountCommand()+`
		cues=`+cues+`
		cd /mnt
		lap=0
		exec 3>log
		until [[ -e $cues/enough ]]; do
			head -c 70001 /dev/urandom | tee -a $cues/log >&3
			sync log
			echo $((++lap)) >next
			mv next latest
			echo >>$cues/laps
			sync $cues/laps
		done
		exec 3>&-
		`+forget+`
		cmp log $cues/log
		(($(<latest) == lap))
		cd /
		umount /mnt`)
	laps := func() int64 {
		select {
		case <-guest.Ended():
			t.Fatalf("the guest ended early:\n%s", guest.Wait())
		default:
		}
		info, err := os.Stat(filepath.Join(cues, "laps"))
		if err != nil {
			return 0
		}
		return info.Size()
	}
	awaitLaps := func(more int64) {
		goal := laps() + more
		await(t, "the guest to go on", func() bool { return laps() >= goal })
	}

	for _, o := range []outage{killed, unplugged} {
		awaitLaps(10)
		victim := holder()
		began := time.Now()
		o.begin(c, victim)
		awaitLaps(2) // the first may have been all but done
		took := time.Since(began).Round(time.Millisecond)
		if t.Logf("%s: Linux went on after %v", o.name, took); took > failoverLimit {
			t.Errorf("that is over %v", failoverLimit)
		}
		o.end(c, victim)
		c.awaitWhole()
	}
	awaitLaps(10)
	check(t, os.WriteFile(filepath.Join(cues, "enough"), nil, 0o644))
	guest.Wait()
	c.site(c.members[0]).flush()
	run(t, home.Dir, "cmp", "log", filepath.Join(cues, "log"))
}
