package gateway

import (
	"context"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"net"
	"os"
	"slices"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/nearside/nearside/internal/catalog"
	"github.com/nearside/nearside/internal/custody"
	"github.com/nearside/nearside/internal/fsys"
	"github.com/nearside/nearside/remote"
	"github.com/nearside/nearside/remote/dir"
)

const both = catalog.Application | catalog.Gateway

// cluster is sites with one home. These tests stop nodes in good order; those of
// the real program kill, pause and partition them.
type cluster []*site

var lastNetwork atomic.Uint32

func startCluster(t *testing.T, home files, roles []catalog.Roles, tweaks ...tweak) cluster {
	t.Helper()
	first := newSite(t, tweaks...)
	for name, content := range home {
		first.putAtHome(name, content)
	}
	c, network := cluster{first}, lastNetwork.Add(1)
	var peers []string
	for i := range roles {
		probe, err := net.Listen("tcp", fmt.Sprintf("127.0.%d.%d:0", network%250+1, i+1))
		first.ok(err)
		peers = append(peers, probe.Addr().String())
		first.ok(probe.Close())
		if i > 0 {
			c = append(c, first.sibling())
		}
	}
	var starts errgroup.Group
	for i, s := range c {
		s.options.Name = string(rune('a' + i))
		s.options.Logger = slog.New(slog.NewTextHandler(t.Output(), nil)).With("self", s.options.Name)
		options := ClusterOptions{Copies: 2}
		if s.options.Cluster != nil {
			options = *s.options.Cluster
		}
		options.Listen, options.Peers, options.Secret, options.Roles = peers[i], peers, []byte(noise(1, 32)), roles[i]
		s.options.Cluster = &options
		starts.Go(s.tryStart)
	}
	first.ok(starts.Wait())
	for i, s := range c {
		if roles[i] != catalog.Witness {
			s.awaitLink(true)
		}
	}
	return c
}

func startThree(t *testing.T, home files, tweaks ...tweak) cluster {
	t.Helper()
	return startCluster(t, home, []catalog.Roles{both, both, both}, tweaks...)
}

func (s *site) sibling() *site {
	other := *s
	other.home = &riggedHome{Home: dir.New(s.homeDir), counts: map[string]int{}}
	other.options.DataDir, other.options.Exports = s.t.TempDir(), slices.Clone(s.options.Exports)
	other.options.Exports[0].Servers = []remote.Home{other.home}
	s.t.Cleanup(func() {
		other.stop()
		s.ok(other.home.Close())
	})
	return &other
}

func (c cluster) running() cluster {
	return slices.DeleteFunc(slices.Clone(c), func(s *site) bool { return s.halt == nil || s.Export == nil })
}

func (c cluster) rig(hook func(homeCall) error) {
	for _, s := range c {
		s.home.rig(hook)
	}
	for _, s := range c.running() {
		s.awaitLink(hook == nil)
	}
}

func (c cluster) fetched() (bytes int64) {
	for _, s := range c.running() {
		bytes += s.Status().BytesFromHome
	}
	return bytes
}

// awaitCopies waits until every dirty file has two whole copies on running nodes.
func (c cluster) awaitCopies() {
	s := c.running()[0]
	s.eventually("all dirty data has two copies", func() bool {
		enough := true
		err := custody.EachDirty(s.catalog, func(node *catalog.Inode) {
			view := s.catalog.LastView()
			live := slices.DeleteFunc(slices.Clone(node.Custody.Keepers), func(k catalog.Keeper) bool {
				return !k.Whole || !view.Live(k.TenureID)
			})
			enough = enough && len(live) >= 2
		})
		return err == nil && enough && len(s.others()) == len(c.running())-1
	})
}

func (s *site) wipe() {
	s.stop()
	s.options.DataDir = s.t.TempDir()
}

func TestEveryNodeSeesTheLastChange(t *testing.T) {
	content := []byte(noise(1, 6*mib))
	c := startThree(t, files{"f": string(content)})
	id := c[0].id("f")
	handle := c[0].AppendHandle(nil, id)
	for round := range 9 {
		writer := c[round%3]
		for _, reader := range c {
			reader.holds("f", string(content))
		}
		at, data := round*mib/2+round, noise(byte(round), 70000*round+1)
		writer.write(id, int64(at), data)
		copy(content[at:], data)
		writer.put(fmt.Sprint(round), data)
		for _, reader := range c {
			reader.holds(fmt.Sprint(round), data)
			if _, got, err := reader.gateway.Resolve(handle); err != nil || got != id || reader.attr("f") != writer.attr("f") {
				t.Fatalf("the nodes disagree on the file: %v", err)
			}
		}
		if round%2 == 0 {
			c[(round+1)%3].flush()
			writer.homeHolds("f", string(content))
		}
	}
	if fetched := c.fetched(); fetched != 6*mib {
		t.Fatalf("fetched %d bytes", fetched)
	}
}

func TestCapacityIsTheSumOfTheNodes(t *testing.T) {
	content := noise(1, 24*mib)
	c := startThree(t, files{"f": content})
	c[0].holds("f", content)
	c.rig(refuseAll)
	for _, s := range c {
		s.holds("f", content)
	}
}

func TestNodeThatMissedAWriteBackServesNoOldBytes(t *testing.T) {
	old, changed := noise(1, 8*mib), noise(2, 8*mib)
	c := startThree(t, files{"f": old})
	c[2].holds("f", old)
	c[2].stop()
	c[0].write(c[0].id("f"), 0, changed)
	c[0].flush()
	c[2].start()
	c[2].holds("f", changed)
}

func TestCleanFileIsReadWithoutItsKeeper(t *testing.T) {
	c := startThree(t, nil)
	id := c[0].put("f", "written")
	c[0].flush()
	node, err := c[0].inode(id)
	c[0].ok(err)
	reader := c[slices.IndexFunc(c, func(s *site) bool { return node.Custody.Keeper(s.catalog.Self()) == nil })]
	reader.calls.read.Name = "that no node answers"
	reader.holds("f", "written")
}

func TestAnyNodeCanBeLostDuringAnOutage(t *testing.T) {
	old := noise(9, 3*mib)
	c := startThree(t, files{"old": old})
	c[0].id("old")
	c.rig(refuseAll)
	want := files{}
	for round, victim := range c {
		for i, s := range c {
			name := fmt.Sprint("f", round, i)
			want[name] = noise(byte(3*round+i), 100+i*mib/2)
			s.put(name, want[name])
		}
		victim.write(victim.id("old"), int64(round), "x")
		victim.wipe()
		for name, content := range want {
			c.running()[0].holds(name, content)
		}
		c.awaitCopies()
		victim.start()
	}
	c.rig(nil)
	c[1].flush()
	want["old"] = "xxx" + old[3:]
	for name, content := range want {
		c[0].homeHolds(name, content)
	}
	c[0].eventually("no copy is left dirty", func() bool { return c[0].Status().DirtyBytes == 0 })
}

func TestAllGatewaysDrainOneDirectory(t *testing.T) {
	c := startThree(t, nil)
	for i := range 60 {
		c[0].put(fmt.Sprint(i), "x")
	}
	c[0].flush()
	total := 0
	for _, s := range c {
		if total += s.home.count("create"); s.home.count("create") == 0 {
			t.Errorf("%s made no file", s.options.Name)
		}
	}
	if total != 60 {
		t.Errorf("%d creates", total)
	}
}

func TestNodeWithoutALinkWorksThroughTheOthers(t *testing.T) {
	content := noise(1, 4*mib)
	c := startCluster(t, files{"f": content}, []catalog.Roles{catalog.Application, both, catalog.Gateway})
	c[1].home.rig(refuseAll)
	for _, s := range c[:2] {
		s.holds("f", content)
		for i := range 10 {
			s.put(fmt.Sprint(s.options.Name, i), content[:i<<18])
		}
		s.flush()
		s.homeHolds(s.options.Name+"9", content[:9<<18])
	}
	if c[0].home.count("ping", "read", "write") > 0 {
		t.Fatal("a node that is no gateway called home")
	}
}

func TestTwoServersAndAWitness(t *testing.T) {
	for _, refuse := range []bool{false, true} {
		t.Run(fmt.Sprint("refuse ", refuse), func(t *testing.T) {
			c := startCluster(t, nil, []catalog.Roles{both, both, catalog.Witness}, func(o *Options, _ *ExportOptions) {
				o.Cluster = &ClusterOptions{Copies: 2, RefuseDegraded: refuse}
			})
			id := c[0].put("f", "before")
			c[0].stop()
			c[1].holds("f", "before")
			if got := c[1].gateway.Redundancy(); got.Nodes != 1 || got.Copies != 2 {
				t.Fatalf("redundancy %+v", got)
			}
			if err := c[1].tryWrite(id, 0, "DURING"); refuse {
				c[1].fails(err, fsys.ErrBusy)
				c[1].holds("f", "before")
			} else {
				c[1].ok(err)
			}
			c[0].start()
			c[1].write(id, 6, " after")
			c[:2].awaitCopies()
			c[1].stop()
			c[0].holds("f", map[bool]string{false: "DURING after", true: "before after"}[refuse])
		})
	}
}

func TestRepeatedCallIsNotAppliedTwice(t *testing.T) {
	c := startThree(t, files{"old": "x"})
	file, top := c[0].put("f", "0"), c[0].Root()
	calls := []func(context.Context, *site) error{
		func(ctx context.Context, s *site) error {
			_, _, err := s.Create(ctx, me, top, "d", fsys.Spec{Kind: fsys.Directory}, CreateMode{})
			return err
		},
		func(ctx context.Context, s *site) error { _, err := s.Remove(ctx, me, top, "old"); return err },
		func(ctx context.Context, s *site) error { _, _, err := s.Link(ctx, me, file, top, "g"); return err },
		func(ctx context.Context, s *site) error {
			_, _, err := s.Rename(ctx, me, top, "g", top, "h")
			return err
		},
		func(ctx context.Context, s *site) error {
			_, err := s.SetAttr(ctx, me, file, fsys.Change{Fields: fsys.FieldSize | fsys.FieldMode, Mode: 0o600}, nil)
			return err
		},
		func(ctx context.Context, s *site) error {
			_, _, err := s.Write(ctx, me, file, 0, []byte("first"), true)
			return err
		},
	}
	run := func(s *site) {
		for i, call := range calls {
			s.ok(call(WithCallID(s.ctx, fsys.CallID{byte(i + 1)}), s))
		}
	}
	run(c[0])
	c[1].put("old", "again")
	c[1].write(file, 0, "later")
	c[1].chmod("f", 0o640)
	c[0].stop()
	run(c[2])
	c[1].lists("", "d", "f", "h", "old")
	c[1].holds("f", "later")
	if mode := c[1].attr("f").Mode; mode != 0o640 {
		t.Fatalf("mode %o", mode)
	}
}

func TestVerifierIsSharedAndChangesWithTheNodes(t *testing.T) {
	c := startThree(t, nil)
	before := c[0].gateway.WriteVerifier()
	if c[1].gateway.WriteVerifier() != before {
		t.Fatal("two nodes have different verifiers")
	}
	c[2].restart()
	if c[0].gateway.WriteVerifier() == before {
		t.Fatal("a restart kept the verifier")
	}
}

func TestLeavingUnderLoadAndLastOfAll(t *testing.T) {
	c := startThree(t, nil)
	c.rig(refuseAll)
	want := files{}
	for i := range 24 {
		want[fmt.Sprint(i)] = noise(byte(i), i<<14)
		c[i%3].put(fmt.Sprint(i), want[fmt.Sprint(i)])
	}
	log, written := c[0].put("log", ""), 0
	var stop atomic.Bool
	defer stop.Store(true)
	writer := inBackground(func() (err error) {
		for ; err == nil && !stop.Load(); written++ {
			err = c[2].tryWrite(log, int64(written), "x")
		}
		return err
	})
	for _, s := range c[:2] {
		s.ok(s.gateway.Leave(s.ctx))
		s.wipe()
	}
	stop.Store(true)
	last := c[2]
	last.ok(writer())

	brief, cancel := context.WithTimeout(last.ctx, 300*time.Millisecond)
	defer cancel()
	last.fails(last.gateway.Leave(brief), context.DeadlineExceeded)
	last.put("still a member", "")
	last.mend()
	last.ok(last.gateway.Leave(last.ctx))
	last.fails(last.tryWrite(log, 0, "too late"), fsys.ErrReadOnly)
	for name, content := range want {
		last.homeHolds(name, content)
	}
	if size := last.homeInfo("log").Size(); size != int64(written) {
		t.Fatalf("home has %d of %d bytes", size, written)
	}
}

func TestRemovingTheOnlyCopyNeedsForceAndGivesNoWrongBytes(t *testing.T) {
	c := startThree(t, files{"f": "home"}, func(o *Options, _ *ExportOptions) { o.Cluster = &ClusterOptions{Copies: 1} })
	s, id := c[1], c[0].id("f")
	c[0].write(id, 0, "EDGE")
	c[0].put("new", "EDGE")
	c[0].mv("new", "renamed")
	c[0].stop()
	_, err := s.tryRead(id, 0, 4)
	s.fails(err, fsys.ErrBusy)
	s.fails(s.gateway.Remove(s.ctx, "a", false), ErrOnlyCopy)
	s.ok(s.gateway.Remove(s.ctx, "a", true))
	_, err = s.tryRead(id, 0, 4)
	s.fails(err, custody.ErrLost)
	s.fails(s.Flush(s.ctx, ""), ErrHeld)
	s.rm("f")
	s.rm("renamed")
	s.flush()
	s.homeLists("")
}

func TestFullClusterSlowsWritersAndThenRefuses(t *testing.T) {
	c := startThree(t, nil)
	want := noise(1, 40*mib)
	id := c[0].put("f", "")
	c[1].write(id, 0, want)
	c[2].flush()
	c[0].homeHolds("f", want)
	c.rig(refuseAll)
	c[0].fails(c[1].tryWrite(id, 0, noise(2, 20*mib)), fsys.ErrNoSpace)
	c[2].reads("f", 0, noise(2, 12*mib))
}

// TestRandomOperationsOverThreeNodes restarts and wipes nodes as it goes.
func TestRandomOperationsOverThreeNodes(t *testing.T) {
	for seed := range max(*seeds/2, 1) {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			lags := []time.Duration{20 * time.Millisecond, 0, never}
			c := startThree(t, modelFiles(), syncLag(lags[seed%3]), validityLag(lags[(seed/2+2)%3]), blockOffline)
			w := twin{c[0], rand.New(rand.NewPCG(seed, 3)), t.TempDir()}
			w.ok(os.CopyFS(w.model, os.DirFS(w.homeDir)))
			for i, s := range c {
				s.home.rig(flaky(seed + uint64(i)))
			}
			for step := range *steps {
				if step%100 == 50 {
					c.awaitCopies()
					victim := c[w.random.IntN(3)]
					if victim.stop(); step%200 == 50 {
						victim.wipe()
					}
				}
				if i := slices.IndexFunc(c, func(s *site) bool { return s.halt == nil }); i >= 0 && step%100 == 80 {
					c[i].start()
				}
				w.site = c.running()[w.random.IntN(len(c.running()))]
				w.step()
			}
			w.flush()
			w.compareHome()
			for _, w.site = range c.running() {
				w.compareEdge()
			}
			w.eventually("nothing is dirty", func() bool { return w.Status().DirtyBytes == 0 })
		})
	}
}
