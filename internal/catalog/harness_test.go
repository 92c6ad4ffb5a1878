package catalog

import (
	"bytes"
	"context"
	"errors"
	goflag "flag"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"runtime/debug"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/nearside/nearside/internal/fsys"
	"github.com/nearside/nearside/internal/mesh"
)

// longEnough only keeps a broken test from hanging.
const longEnough = 60 * time.Second

var errCrashed = errors.New("crashed by the test")

// racing says that the race detector is on, which makes nodes ten times slower.
var racing = func() bool {
	build, ok := debug.ReadBuildInfo()
	return ok && slices.Contains(build.Settings, debug.BuildSetting{Key: "-race", Value: "true"})
}()

// TestMain runs more tests at once than there are cores: they mostly wait.
func TestMain(m *testing.M) {
	if !racing {
		if err := goflag.Set("test.parallel", "6"); err != nil {
			panic(err)
		}
	}
	os.Exit(m.Run())
}

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func wantError(t testing.TB, err error, phrases ...string) {
	t.Helper()
	for _, phrase := range phrases {
		if err == nil || !strings.Contains(err.Error(), phrase) {
			t.Fatalf("got the error %v, want one with %q", err, phrase)
		}
	}
}

func eventually(t testing.TB, what string, met func() bool) {
	t.Helper()
	for deadline := time.Now().Add(longEnough); !met(); time.Sleep(5 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("timed out waiting until %s", what)
		}
	}
}

// persist repeats what a loaded machine may refuse for a while.
func persist(t testing.TB, work func() error) {
	t.Helper()
	var err error
	eventually(t, "the cluster answers", func() bool {
		err = work()
		return !errors.Is(err, ErrNoQuorum)
	})
	check(t, err)
}

var derived sync.Map // secret -> func() (*mesh.Keys, error)

func deriveOnce(secret []byte) (*mesh.Keys, error) {
	derive, _ := derived.LoadOrStore(string(secret), sync.OnceValues(func() (*mesh.Keys, error) { return mesh.DeriveKeys(secret) }))
	return derive.(func() (*mesh.Keys, error))()
}

// network holds back the traffic between addresses that are cut off from each
// other, and delivers it late, as TCP would.
type network struct {
	mu  sync.Mutex
	cut map[[2]netip.Addr]bool
}

func ipOf(address net.Addr) netip.Addr { return netip.MustParseAddrPort(address.String()).Addr() }

func (n *network) blocks(from, to net.Addr) bool {
	n.mu.Lock()
	defer n.mu.Unlock()
	return n.cut[[2]netip.Addr{ipOf(from), ipOf(to)}]
}

func (n *network) Stream(conn net.Conn) net.Conn              { return &faultyConn{Conn: conn, network: n} }
func (n *network) Packets(conn net.PacketConn) net.PacketConn { return faultyPackets{conn, n} }

type faultyConn struct {
	net.Conn
	network *network

	mu       sync.Mutex
	closed   bool
	deadline time.Time
}

func (c *faultyConn) Read(p []byte) (int, error) {
	n, err := c.Conn.Read(p)
	for c.network.blocks(c.RemoteAddr(), c.LocalAddr()) {
		c.mu.Lock()
		closed, deadline := c.closed, c.deadline
		c.mu.Unlock()
		if closed || !deadline.IsZero() && time.Now().After(deadline) {
			return 0, net.ErrClosed
		}
		time.Sleep(10 * time.Millisecond)
	}
	return n, err
}

func (c *faultyConn) SetDeadline(deadline time.Time) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.deadline = deadline
	return c.Conn.SetDeadline(deadline)
}

func (c *faultyConn) Close() error {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.closed = true
	return c.Conn.Close()
}

type faultyPackets struct {
	net.PacketConn
	network *network
}

func (p faultyPackets) WriteTo(packet []byte, to net.Addr) (int, error) {
	if p.network.blocks(p.LocalAddr(), to) {
		return len(packet), nil
	}
	return p.PacketConn.WriteTo(packet, to)
}

// site is a cluster in this process, with a loopback address for each node.
type site struct {
	t       testing.TB
	subnet  string
	peers   []string
	tuning  tuning
	network network
	nodes   []*node

	mu  sync.Mutex
	log bytes.Buffer
}

type node struct {
	*Catalog // nil until started
	site     *site
	options  Options
}

// newSite prepares some founders, and starts none.
func newSite(t testing.TB, founders int) *site {
	s := &site{t: t, subnet: fmt.Sprintf("127.%d.%d.", 128+rand.N(127), rand.N(256)), tuning: defaultTuning}
	s.tuning.lease, s.tuning.election, s.tuning.turn = time.Second, 250*time.Millisecond, 200*time.Millisecond
	s.tuning.patience, s.tuning.founding = 2*time.Second, longEnough
	if racing {
		s.tuning.lease, s.tuning.election, s.tuning.patience = 2*time.Second, defaultTuning.election, 4*time.Second
	}
	s.tuning.deriveKeys, s.tuning.faults = deriveOnce, &s.network
	s.network.cut = map[[2]netip.Addr]bool{}
	for i := range founders {
		s.peers = append(s.peers, s.address(i))
	}
	t.Cleanup(func() {
		if t.Failed() {
			t.Log("the nodes' log:\n" + s.logged())
		}
	})
	for range founders {
		s.add()
	}
	return s
}

func startSite(t testing.TB, founders int) *site {
	s := newSite(t, founders)
	s.start(s.nodes...)
	return s
}

func (s *site) address(i int) string { return fmt.Sprintf("%s%d:7049", s.subnet, i+1) }

func (s *site) Write(line []byte) (int, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.log.Write(line)
}

func (s *site) logged() string {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.log.String()
}

// add prepares one more node.
func (s *site) add() *node {
	name := fmt.Sprintf("n%d", len(s.nodes))
	n := &node{site: s, options: Options{
		Dir: filepath.Join(s.t.TempDir(), "catalog"), Name: name, tuning: &s.tuning,
		Logger:  slog.New(slog.NewTextHandler(s, nil)).With("node", name),
		Cluster: &ClusterOptions{Listen: s.address(len(s.nodes)), Peers: s.peers, Secret: []byte("what all the nodes of a test know")},
	}}
	s.nodes = append(s.nodes, n)
	s.t.Cleanup(n.crash)
	return n
}

func (n *node) open(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, longEnough)
	defer cancel()
	c, err := Open(ctx, n.options)
	if err == nil {
		n.Catalog = c
	}
	return err
}

func (n *node) refusal() error { return n.open(n.site.t.Context()) }

// launch starts nodes, and returns a function that waits until they are up.
func (s *site) launch(nodes ...*node) (wait func()) {
	results := make([]error, len(nodes))
	var opening sync.WaitGroup
	for i, n := range nodes {
		opening.Go(func() { results[i] = n.open(s.t.Context()) })
	}
	s.t.Cleanup(opening.Wait)
	return func() {
		s.t.Helper()
		opening.Wait()
		check(s.t, errors.Join(results...))
	}
}

func (s *site) start(nodes ...*node) {
	s.t.Helper()
	s.launch(nodes...)()
}

// crash stops a node without a word to the others.
func (n *node) crash() {
	if n.Catalog != nil {
		n.stop(errCrashed)
		check(n.site.t, n.Close())
	}
}

func (n *node) wipe() {
	n.crash()
	check(n.site.t, os.RemoveAll(n.options.Dir))
}

func (n *node) running() bool { return n.Catalog != nil && n.stopped.Err() == nil }

func (n *node) ip() netip.Addr { return netip.MustParseAddrPort(n.options.Cluster.Listen).Addr() }

func (s *site) sever(a, b *node) {
	s.network.mu.Lock()
	defer s.network.mu.Unlock()
	s.network.cut[[2]netip.Addr{a.ip(), b.ip()}] = true
	s.network.cut[[2]netip.Addr{b.ip(), a.ip()}] = true
}

func (s *site) isolate(n *node) {
	for _, other := range s.others(n) {
		s.sever(n, other)
	}
}

func (s *site) heal() {
	s.network.mu.Lock()
	defer s.network.mu.Unlock()
	clear(s.network.cut)
}

func (s *site) others(n *node) []*node {
	return slices.DeleteFunc(slices.Clone(s.nodes), func(other *node) bool { return other == n })
}

func (s *site) leader() (leader *node) {
	s.t.Helper()
	eventually(s.t, "there is a leader", func() bool {
		for _, n := range s.nodes {
			if n.running() && n.cluster.reign.Load() != nil {
				leader = n
			}
		}
		return leader != nil
	})
	return leader
}

func (s *site) follower() *node { return s.others(s.leader())[0] }

// awaitDown waits until n has heard that another is marked down.
func (n *node) awaitDown(other *node) {
	n.site.t.Helper()
	eventually(n.site.t, other.options.Name+" is down", func() bool { return !n.LastView().Member(other.self).Up })
}

func memberNames(t testing.TB, c *Catalog) string {
	t.Helper()
	var view View
	persist(t, func() (err error) {
		view, err = c.View()
		return err
	})
	var names []string
	for _, m := range view.Members {
		names = append(names, m.Name)
	}
	return strings.Join(names, " ")
}

// A counter is an inode's size.
func newCounter(t testing.TB, c *Catalog) (id fsys.FileID) {
	t.Helper()
	persist(t, func() error {
		return c.Do(func(tx *Tx) error {
			id = tx.NewInode(1, fsys.Attr{Kind: fsys.Regular}).ID
			return nil
		})
	})
	return id
}

func increment(c *Catalog, id fsys.FileID) (now int64, err error) {
	err = c.Do(func(tx *Tx) error {
		tx.Inode(id).Size++
		now = tx.Inode(id).Size
		return nil
	})
	return now, err
}

func mustIncrement(t testing.TB, c *Catalog, id fsys.FileID, times int) {
	t.Helper()
	for range times {
		persist(t, func() error {
			_, err := increment(c, id)
			return err
		})
	}
}

func wantCount(t testing.TB, c *Catalog, id fsys.FileID, want int64) {
	t.Helper()
	var counter *Inode
	persist(t, func() (err error) {
		counter, err = c.Inode(id)
		return err
	})
	if counter == nil || counter.Size != want {
		t.Fatalf("the counter is %+v, want a size of %d", counter, want)
	}
}
