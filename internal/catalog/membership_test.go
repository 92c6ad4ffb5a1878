package catalog

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/nearside/nearside/internal/fsys"
)

func wantMembers(t *testing.T, n *node, want string) {
	t.Helper()
	if got := memberNames(t, n.Catalog); got != want {
		t.Fatalf("%s has the members %q, want %q", n.options.Name, got, want)
	}
}

func wantOneCluster(t *testing.T, want string, nodes ...*node) {
	t.Helper()
	counter := newCounter(t, nodes[0].Catalog)
	for i, n := range nodes {
		wantMembers(t, n, want)
		wantCount(t, n.Catalog, counter, int64(i))
		mustIncrement(t, n.Catalog, counter, 1)
		if n.Identity() != nodes[0].Identity() {
			t.Fatalf("%s has another identity", n.options.Name)
		}
	}
}

func TestFoundersMayStartInAnyOrder(t *testing.T) {
	t.Parallel()
	for _, order := range [][]int{{0, 1, 2}, {2, 0, 1}} {
		t.Run(fmt.Sprint(order), func(t *testing.T) {
			t.Parallel()
			s := newSite(t, 3)
			var waits []func()
			for _, i := range order {
				waits = append(waits, s.launch(s.nodes[i]))
				if len(waits) < len(order) {
					eventually(t, "it waits", func() bool {
						return strings.Contains(s.logged(), `"waiting for the cluster" node=`+s.nodes[i].options.Name)
					})
				}
			}
			for _, wait := range waits {
				wait()
			}
			wantOneCluster(t, "n0 n1 n2", s.nodes...)
			if n := strings.Count(s.logged(), "founding a new cluster"); n != 1 {
				t.Fatalf("%d nodes founded a cluster", n)
			}
			eventually(t, "gossip and Raft agree on the roster", func() bool {
				roster := s.nodes[0].Roster()
				return !slices.ContainsFunc(roster, func(m MemberStatus) bool { return !m.Alive }) &&
					slices.ContainsFunc(roster, func(m MemberStatus) bool { return m.Leader })
			})
		})
	}
}

func TestOnlyAMajorityFoundsWithoutTheRest(t *testing.T) {
	t.Parallel()
	s := newSite(t, 3)
	s.tuning.founding = 0
	s.isolate(s.nodes[0])
	late := s.launch(s.nodes[0])
	s.start(s.nodes[1:]...)
	wantOneCluster(t, "n1 n2", s.nodes[1:]...)
	s.heal()
	late()
	wantOneCluster(t, "n0 n1 n2", s.nodes...)
}

func TestAPledgeOutlastsTheFounderAndARestart(t *testing.T) {
	t.Parallel()
	s := newSite(t, 3)
	s.tuning.founding = 0
	for _, n := range s.nodes[1:] {
		check(t, os.MkdirAll(n.options.Dir, 0o700))
		pledged := nodeFile{path: nodeFilePath(n.options.Dir), Node: fsys.NodeID(random64()), Pledge: pledge{1, s.address(0)}}
		check(t, pledged.save())
	}
	wait := s.launch(s.nodes[1:]...)
	eventually(t, "both wait for the founder", func() bool { return strings.Count(s.logged(), "was chosen to found it") >= 2 })
	s.start(s.nodes[0]) // blank, so the pledges are void
	wait()
	wantOneCluster(t, "n0 n1 n2", s.nodes...)
}

func TestOpenGivesUpWithItsContext(t *testing.T) {
	t.Parallel()
	s := newSite(t, 3)
	ctx, cancel := context.WithTimeout(t.Context(), 300*time.Millisecond)
	defer cancel()
	if err := s.nodes[0].open(ctx); !errors.Is(err, context.DeadlineExceeded) {
		t.Fatalf("got %v", err)
	}
}

func TestALoneNodeGrowsIntoACluster(t *testing.T) {
	t.Parallel()
	s := newSite(t, 3)
	first, settings := s.nodes[0], s.nodes[0].options.Cluster
	first.options.Cluster = nil
	s.start(first)
	counter, identity := newCounter(t, first.Catalog), first.Identity()
	mustIncrement(t, first.Catalog, counter, 3)
	check(t, first.Close())

	first.options.Cluster = settings
	s.start(s.nodes...)
	wantOneCluster(t, "n0 n1 n2", s.nodes...)
	wantCount(t, s.nodes[2].Catalog, counter, 3)
	if s.nodes[2].Identity() != identity {
		t.Fatal("the identity changed")
	}
	check(t, first.Close())
	first.options.Cluster = nil
	wantError(t, first.refusal(), "belongs to a cluster")
}

func TestNewAndLaggingNodesCatchUpBySnapshot(t *testing.T) {
	t.Parallel()
	s := newSite(t, 3)
	s.tuning.trailingEntries = 2
	s.start(s.nodes...)
	lagging := s.follower()
	writer, counter := s.others(lagging)[0], newCounter(t, lagging.Catalog)
	wantCount(t, lagging.Catalog, counter, 0) // now it is cached

	var resets atomic.Int32
	lagging.Observe(func(c Changes) {
		if c.Reset {
			resets.Add(1)
		}
	})
	watch := lagging.Watch(counter)
	defer watch.Close()
	s.isolate(lagging)
	writer.awaitDown(lagging) // or entries would be waiting for it in the network
	mustIncrement(t, writer.Catalog, counter, 20)
	for _, n := range s.others(lagging) {
		eventually(t, "there is a snapshot", func() bool { return n.log.raft.Snapshot().Error() == nil })
	}
	s.heal()
	wantCount(t, lagging.Catalog, counter, 20)
	persist(t, func() error {
		return lagging.Do(func(tx *Tx) error {
			if resets.Load() == 0 || !tx.Touched(watch, "any name") {
				return errors.New("the snapshot went unannounced")
			}
			return nil
		})
	})

	unlisted := s.add()
	s.start(unlisted)
	wantCount(t, unlisted.Catalog, counter, 20)
	if snapshots, err := unlisted.log.snapshots.List(); err != nil || len(snapshots) == 0 {
		t.Fatalf("the new node has no snapshot: %v", err)
	}
	wantOneCluster(t, "n0 n1 n2 n3", s.nodes...)
}

func TestAWipedNodeReplacesItsFormerSelf(t *testing.T) {
	t.Parallel()
	s := startSite(t, 3)
	for range 2 {
		wiped := s.leader()
		old := wiped.Self()
		wiped.wipe()
		s.start(wiped)
		wantOneCluster(t, "n0 n1 n2", s.nodes...)
		if wiped.Self() == old || slices.Contains(wiped.log.voters(), old) || len(wiped.log.voters()) != 3 {
			t.Fatalf("%x became %x, and the voters are %x", old, wiped.Self(), wiped.log.voters())
		}
	}
}

func TestNewNodesThatAreRefused(t *testing.T) {
	t.Parallel()
	s := newSite(t, 2)
	for _, n := range s.nodes {
		n.options.Cluster.Agreed = map[string]string{"export /vms": "read-write"}
	}
	s.start(s.nodes...)

	n := s.add()
	n.options.Cluster.Agreed = map[string]string{"export /vms": "read-only"}
	wantError(t, n.refusal(), `"export /vms"`, `"read-only"`, `"read-write"`)
	n.options.Cluster.Agreed = nil
	wantError(t, n.refusal(), `"export /vms"`, "has none")

	n.options.Cluster.Agreed, n.options.Name = s.nodes[0].options.Cluster.Agreed, "n1"
	wantError(t, n.refusal(), `already named "n1"`)

	n.options.Name, n.options.Cluster.Secret = "n2", []byte("some other secret")
	wantError(t, n.refusal(), "different cluster secrets")
	eventually(t, "the members log it too", func() bool { return strings.Contains(s.logged(), `different cluster secret" node=n0`) })

	stranger := s.add()
	settings := stranger.options.Cluster
	stranger.options.Cluster = nil
	s.start(stranger)
	check(t, stranger.Close())
	stranger.options.Cluster = settings
	wantError(t, stranger.refusal(), "another cluster")
	wantOneCluster(t, "n0 n1", s.nodes[:2]...)
}

func TestTheNumberOfMembersIsLimited(t *testing.T) {
	var members membership
	for i := range maxMembers + 1 {
		next := memberRecord{Member: Member{TenureID: TenureID{Node: fsys.NodeID(i + 1)}, Name: fmt.Sprint(i), Address: fmt.Sprint(i)}}
		if _, err := members.replacedBy(&next); (err != nil) != (i == maxMembers) {
			t.Fatalf("with %d members: %v", i, err)
		}
		members = append(members, next)
	}
}

func TestSettingsChangeOnlyWhenAllStop(t *testing.T) {
	t.Parallel()
	s := startSite(t, 3)
	edited := map[string]string{"export /new": "read-write"}
	check(t, s.nodes[0].Close())
	s.nodes[0].options.Cluster.Agreed = edited
	wantError(t, s.nodes[0].refusal(), `"export /new"`)
	for _, n := range s.nodes {
		n.crash()
		n.options.Cluster.Agreed = edited
	}
	s.start(s.nodes...)
	wantOneCluster(t, "n0 n1 n2", s.nodes...)
}

func TestAddressAndRolesMayChange(t *testing.T) {
	t.Parallel()
	s := startSite(t, 3)
	moved := s.nodes[1]
	moved.crash()
	moved.options.Cluster.Listen, moved.options.Cluster.Roles = s.address(9), Witness
	wantError(t, moved.refusal(), "cannot become a witness")
	moved.options.Cluster.Roles = Gateway
	s.start(moved)
	wantOneCluster(t, "n0 n1 n2", s.nodes...)
	if m := s.nodes[0].LastView().Member(moved.self); m.Address != s.address(9) || m.Roles != Gateway {
		t.Fatalf("the member is %+v", m)
	}
}

func TestAWitnessKeepsTheQuorum(t *testing.T) {
	t.Parallel()
	s := newSite(t, 3)
	s.nodes[2].options.Cluster.Roles = Witness
	for _, n := range s.nodes[:2] {
		n.options.Cluster.Agreed = map[string]string{"export /vms": "read-write"}
	}
	s.start(s.nodes...)
	s.nodes[0].crash()
	wantOneCluster(t, "n0 n1 n2", s.nodes[1:]...)
}

func TestNodesLeaveDownToTheLast(t *testing.T) {
	t.Parallel()
	s := startSite(t, 3)
	counter := newCounter(t, s.nodes[0].Catalog)
	for _, pick := range []func() *node{s.leader, s.follower} {
		leaving := pick()
		persist(t, func() error { return leaving.SetLeaving(true) })
		if view, err := s.others(leaving)[0].View(); err == nil && !view.Member(leaving.self).Leaving {
			t.Fatal("the others do not see it leaving")
		}
		persist(t, func() error { return leaving.Leave(t.Context()) })
		check(t, leaving.Close())
		wantError(t, leaving.refusal(), "has left its cluster")
		s.nodes = s.others(leaving)
		mustIncrement(t, s.nodes[0].Catalog, counter, 1)
	}
	last := s.nodes[0]
	check(t, last.Leave(t.Context()))
	eventually(t, "Raft has forgotten the others", func() bool { return len(last.log.servers()) == 1 })
	check(t, last.Close())
	last.options.Cluster = nil
	s.start(last)
	wantCount(t, last.Catalog, counter, 2)
}

func TestRemove(t *testing.T) {
	t.Parallel()
	s := startSite(t, 3)
	a, b, lost := s.nodes[0], s.nodes[1], s.nodes[2]
	wantError(t, a.Remove(t.Context(), "n9"), "no member named")
	wantError(t, a.Remove(t.Context(), "n0"), "is this node")
	wantError(t, a.Remove(t.Context(), "n1"), "is up")

	s.isolate(lost)
	a.awaitDown(lost)
	wantError(t, a.Leave(t.Context()), "no quorum", "n2")
	persist(t, func() error { return a.Remove(t.Context(), "n2") })
	wantOneCluster(t, "n0 n1", a, b)

	s.heal()
	ctx, cancel := context.WithTimeout(t.Context(), longEnough)
	defer cancel()
	wantError(t, lost.Wait(ctx), "was removed")
	lost.crash()
	wantError(t, lost.refusal(), "was removed")
	lost.wipe()
	s.start(lost)
	wantOneCluster(t, "n0 n1 n2", s.nodes...)
}

func TestRecover(t *testing.T) {
	t.Parallel()
	s := startSite(t, 3)
	survivor := s.follower()
	counter, identity := newCounter(t, survivor.Catalog), survivor.Identity()
	mustIncrement(t, survivor.Catalog, counter, 5)
	for _, n := range s.nodes {
		n.crash()
	}
	for range 2 { // once more does no harm
		check(t, Recover(survivor.options.Dir, survivor.options.Logger))
	}
	s.start(survivor)
	wantMembers(t, survivor, survivor.options.Name)
	wantCount(t, survivor.Catalog, counter, 5)
	if next := newCounter(t, survivor.Catalog); survivor.Identity() != identity || next < counter+recoveryGap {
		t.Fatalf("the identity changed, or file %d may have been given out before", next)
	}
	for _, old := range s.others(survivor) {
		wantError(t, old.refusal(), "was recovered without this node")
		old.wipe()
	}
	s.start(s.others(survivor)...)
	wantOneCluster(t, "n0 n1 n2", s.nodes...)
	wantCount(t, s.nodes[0].Catalog, counter, 5)

	wantError(t, Recover(filepath.Join(t.TempDir(), "none"), nil), "no node to recover")
}

func TestTheOldGroupStopsOnceItSeesTheRecoveredNode(t *testing.T) {
	t.Parallel()
	s := startSite(t, 3)
	survivor, old := s.nodes[0], s.nodes[1:]
	s.isolate(survivor)
	survivor.crash()
	check(t, Recover(survivor.options.Dir, nil))
	s.start(survivor)
	newCounter(t, old[0].Catalog)
	s.heal()
	ctx, cancel := context.WithTimeout(t.Context(), longEnough)
	defer cancel()
	for _, n := range old {
		wantError(t, n.Wait(ctx), "was recovered without this node")
	}
	wantOneCluster(t, "n0", survivor)
}
