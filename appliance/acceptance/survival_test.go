package acceptance

import (
	"bytes"
	"fmt"
	"maps"
	"math"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/nearside/nearside/internal/lab"
	"github.com/nearside/nearside/internal/nfs3wire"
	"github.com/nearside/nearside/internal/wan"
)

// unhurried sends nothing home unless it is flushed.
var unhurried = lab.ApplianceOptions{CacheSize: 1 << 30, ValidityLag: 30 * time.Second, SyncLag: time.Hour}

// ledger is the files in the top directory, with every acknowledged write.
type ledger map[string]*node

// put writes to a file, which it makes if it must. Unstable writes are committed,
// and sent again if the verifier changes.
func (l ledger) put(c *client, name string, offset int, data []byte, how nfs3wire.Stability) (err error) {
	if l[name] == nil {
		file, err := c.create(c.root, name, 0o644)
		if err != nil {
			return fmt.Errorf("create %s: %w", name, err)
		}
		l[name] = &node{handle: file}
	}
	for verifiers := map[uint64]bool{}; len(verifiers) != 1; {
		clear(verifiers)
		var verifier uint64
		for i, block := range slices.Collect(slices.Chunk(data, maxTransfer)) {
			if verifier, err = c.write(l[name].handle, int64(offset+i*maxTransfer), block, how); err != nil {
				return fmt.Errorf("write %s: %w", name, err)
			}
			verifiers[verifier] = true
		}
		if how != nfs3wire.Unstable {
			break
		}
		if verifier, err = c.commit(l[name].handle); err != nil {
			return fmt.Errorf("commit %s: %w", name, err)
		}
		verifiers[verifier] = true
	}
	l[name].write(offset, data)
	return nil
}

// scatter writes new files through each node, in both ways, and has each node
// overwrite part of a file that they share.
func (l ledger) scatter(c *cluster, members ...*member) {
	c.t.Helper()
	for _, m := range members {
		client := c.clientOf(m)
		for _, how := range []nfs3wire.Stability{nfs3wire.FileSync, nfs3wire.Unstable} {
			seed := len(l)
			check(c.t, l.put(client, fmt.Sprint("file-", seed), 0, noise(uint64(seed), 1+seed*70_001%(3<<19)), how))
			check(c.t, l.put(client, "shared", seed*100_003%(2<<20), noise(uint64(seed)+1000, 150_000), how))
		}
	}
}

func (l ledger) verify(t *testing.T, where string, read func(name string) ([]byte, error)) {
	t.Helper()
	for _, name := range slices.Sorted(maps.Keys(l)) {
		got, err := read(name)
		if want := l[name].data; err != nil || !bytes.Equal(got, want) {
			same := 0
			for same < min(len(got), len(want)) && got[same] == want[same] {
				same++
			}
			t.Fatalf("%s on %s: got %s, %v; want %s; they part at offset %d", name, where, digest(got), err, digest(want), same)
		}
	}
}

func (l ledger) verifyOn(c *cluster, members ...*member) {
	c.t.Helper()
	for _, m := range members {
		client := c.clientOf(m)
		l.verify(c.t, m.Name(), func(name string) ([]byte, error) {
			file, err := client.lookup(client.root, name)
			if err != nil {
				return nil, err
			}
			return client.read(file, 0, math.MaxInt)
		})
	}
}

func (l ledger) verifyAtHome(t *testing.T, home *lab.Ganesha) {
	t.Helper()
	l.verify(t, "home", func(name string) ([]byte, error) { return os.ReadFile(filepath.Join(home.Dir, name)) })
	if found := localTree(t, home.Dir); len(found) != len(l)+1 {
		t.Fatalf("home has other files too: %q", slices.Sorted(maps.Keys(found)))
	}
}

func requireEmpty(t *testing.T, home *lab.Ganesha) {
	t.Helper()
	ledger{}.verifyAtHome(t, home)
}

func TestClusterLosesNothingWithANodeAndItsDisk(t *testing.T) {
	t.Parallel()
	home := lab.NewGanesha(t, lab.GaneshaOptions{})
	c, l := newCluster(t, home.Endpoint, usual), ledger{}
	c.clientOf(c.members[0]).tree() // so that the edge knows home's top directory
	c.link.Reset()

	for _, victim := range c.members {
		l.scatter(c, c.members...)
		c.suffer(destroyed, victim, func() {
			l.verifyOn(c, c.without(victim)...)
			l.scatter(c, c.without(victim)[0])
		})
	}
	l.scatter(c, c.members...)
	c.kill(c.members...)
	c.start(c.members...)
	l.verifyOn(c, c.members...)
	requireEmpty(t, home)

	// The last to be destroyed is still away when home comes back.
	c.destroy(c.members[0])
	c.link.Mend()
	await(t, "the cluster to catch up unasked", func() bool {
		status, err := c.members[1].Status()
		return err == nil && isSettled(status)
	})
	l.verifyAtHome(t, home)
}

func TestClusterNodeThatWakesOverwritesNothing(t *testing.T) {
	t.Parallel()
	const files, fileSize = 3, 2 << 20
	home := lab.NewGanesha(t, lab.GaneshaOptions{})
	c, l := planCluster(t, home.Endpoint, wan.Options{RoundTrip: roundTrip, BytesPerSecond: 1e6, RateForEachClient: true, Window: 256 << 10}, unhurried), ledger{}
	c.start(c.found(3)...)
	victim := c.leader()
	other := c.without(victim)[0]
	fill := func(client *client, version uint64) {
		for i := range uint64(files) {
			check(t, l.put(client, fmt.Sprint("file-", i), 0, noise(version<<8|i, fileSize), nfs3wire.Unstable))
		}
	}
	near, far := c.clientOf(victim), c.clientOf(other)
	fill(near, 1)

	var flushing sync.WaitGroup
	defer flushing.Wait()
	flushing.Go(func() { _ = other.Flush() })
	address := netip.MustParseAddr(victim.Host)
	await(t, victim.Name()+" to write home", func() bool { return c.link.SentBy(address) > 64<<10 })
	c.pause(victim)
	if sent, _ := c.link.Bytes(); sent >= files*fileSize {
		t.Fatal("write-back was over before the pause")
	}

	// This write waits in the victim's socket, and is also sent to another node.
	late := make(chan error, 1)
	go func() {
		_, err := near.write(l["file-0"].handle, 0, []byte("older than the second version"), nfs3wire.FileSync)
		late <- err
	}()
	c.awaitLoss(victim)
	check(t, <-late)
	fill(far, 2)
	c.site(other).flush()
	l.verifyAtHome(t, home)
	before := localTree(t, home.Dir)

	c.resume(victim)
	c.awaitWhole()
	l.verifyOn(c, c.members...)
	c.site(victim).flush()
	requireSame(t, "home against itself before the node woke", localTree(t, home.Dir), before)
}
