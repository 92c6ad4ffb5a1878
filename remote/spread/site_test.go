package spread

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/nearside/nearside/internal/catalog"
	"github.com/nearside/nearside/internal/fsys"
	"github.com/nearside/nearside/internal/mesh"
	"github.com/nearside/nearside/remote"
	"github.com/nearside/nearside/remote/dir"
)

const mib = 1 << 20

var (
	anyone   fsys.Cred
	quiet    = slog.New(slog.DiscardHandler)
	meshKeys = sync.OnceValues(func() (*mesh.Keys, error) { return mesh.DeriveKeys([]byte("a secret")) })
)

// patient never gives up on a stream, or on a change, that a busy machine delays.
func patient() timing {
	waits := defaultTiming
	waits.probe, waits.retry = 50*time.Millisecond, 10*time.Millisecond
	waits.late, waits.dead, waits.change, waits.stragglers = time.Hour, time.Hour, time.Hour, time.Hour
	waits.patience = [directions]time.Duration{time.Hour, time.Hour}
	return waits
}

// site is nodes with a real mesh between them, whose tenures the test decides.
// Their home is one directory, which holds an empty "file".
type site struct {
	*testing.T
	top   string
	file  remote.Handle
	nodes []*node

	mu      sync.Mutex // guards the fields below, and each node's tenure and lease
	up      map[catalog.TenureID]*node
	changed chan struct{}
}

type node struct {
	*Home
	site    *site
	name    string
	mesh    *mesh.Mesh
	servers []*faulty
	tenure  catalog.TenureID
	lease   error
}

// newSite has a node for each count of servers, and returns once each can use
// every stream.
func newSite(t *testing.T, waits timing, serverCounts ...int) *site {
	s := &site{T: t, top: t.TempDir(), up: map[catalog.TenureID]*node{}, changed: make(chan struct{})}
	must(t, os.WriteFile(s.path(), nil, 0o600))
	keys, err := meshKeys()
	must(t, err)
	addresses, streams := map[fsys.NodeID]string{}, 0
	for i, count := range serverCounts {
		n := &node{site: s, name: fmt.Sprint("node", i), tenure: catalog.TenureID{Node: fsys.NodeID(i + 1), Incarnation: 1}}
		n.mesh, err = mesh.Listen(mesh.Options{Listen: "127.0.0.1:0", Keys: keys, Self: n.tenure.Node, Logger: quiet})
		must(t, err)
		t.Cleanup(func() { _ = n.mesh.Close() })
		must(t, n.mesh.Enter(mesh.ClusterID{1}))
		var options Options
		for range count {
			server := &faulty{Home: dir.New(s.top)}
			n.servers, options.Servers = append(n.servers, server), append(options.Servers, server)
		}
		n.Home = newHome(options, waits)
		n.join("/export", n.mesh, n)
		s.nodes, s.up[n.tenure], addresses[n.tenure.Node] = append(s.nodes, n), n, n.mesh.Address()
		streams += count
	}
	for _, n := range s.nodes {
		n.mesh.SetMembers(addresses)
		run(t, n.Home)
	}
	for _, n := range s.nodes {
		awaitUsable(t, n.Home, streams)
	}
	s.file = lookUp(t, s.nodes[0], "file")
	return s
}

func (s *site) path() string { return filepath.Join(s.top, "file") }

func (s *site) wantContents(want string) {
	s.Helper()
	if got, err := os.ReadFile(s.path()); err != nil || string(got) != want {
		s.Fatalf("home holds %d bytes, %.20q (%v), want %d, %.20q", len(got), got, err, len(want), want)
	}
}

func (s *site) edit(change func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	change()
	close(s.changed)
	s.changed = make(chan struct{})
}

// markDown ends n's tenure for everyone but n.
func (n *node) markDown() { n.site.edit(func() { delete(n.site.up, n.tenure) }) }

func (n *node) gateways() (map[catalog.TenureID]string, <-chan struct{}) {
	n.site.mu.Lock()
	defer n.site.mu.Unlock()
	names := map[catalog.TenureID]string{}
	for tenure, other := range n.site.up {
		if other != n && len(other.servers) > 0 {
			names[tenure] = other.name
		}
	}
	return names, n.site.changed
}

func (n *node) live(id catalog.TenureID) bool {
	n.site.mu.Lock()
	defer n.site.mu.Unlock()
	return n.site.up[id] != nil
}

func (n *node) own() catalog.TenureID {
	n.site.mu.Lock()
	defer n.site.mu.Unlock()
	return n.tenure
}

func (n *node) valid(id catalog.TenureID) error {
	n.site.mu.Lock()
	defer n.site.mu.Unlock()
	if id != n.tenure {
		return errOtherTenure
	}
	return n.lease
}

func (n *node) confirm(context.Context) error { return nil }

func run(t *testing.T, h *Home) {
	ctx, stop := context.WithCancel(context.Background())
	var running sync.WaitGroup
	running.Go(func() { h.Run(ctx) })
	t.Cleanup(func() { stop(); running.Wait() })
}

// awaitUsable waits until exactly count streams are working and in use.
func awaitUsable(t *testing.T, h *Home, count int) {
	t.Helper()
	ctx, cancel := context.WithTimeout(t.Context(), 30*time.Second)
	defer cancel()
	must(t, h.streams.until(ctx, func() bool {
		usable := h.streams.usable
		return len(usable) == count && (count == 0 || usable[0].Health == working)
	}))
}

func lookUp(t *testing.T, h remote.Home, name string) remote.Handle {
	t.Helper()
	root, err := h.Root(t.Context())
	must(t, err)
	file, err := h.Lookup(t.Context(), anyone, root.Handle, name)
	must(t, err)
	return file.Handle
}

// inPieces moves count pieces as the callers do, 48 at a time.
func inPieces(count int, move func(piece int) error) error {
	var group errgroup.Group
	group.SetLimit(48)
	for i := range count {
		group.Go(func() error { return move(i) })
	}
	return group.Wait()
}

func noise(size int) []byte {
	data := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{}).Read(data) // never fails
	return data
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func wantUnreachable(t *testing.T, err error, cause string) {
	t.Helper()
	if !errors.Is(err, remote.ErrUnreachable) || errors.Is(err, context.Canceled) || errors.Is(err, fsys.ErrBusy) || !strings.Contains(err.Error(), cause) {
		t.Fatalf("got %v, want only ErrUnreachable, naming %q", err, cause)
	}
}

func background(do func() error) <-chan error {
	outcome := make(chan error, 1)
	go func() { outcome <- do() }()
	return outcome
}

// receive waits far longer than anything should take.
func receive[T any](t *testing.T, from <-chan T) (v T) {
	t.Helper()
	select {
	case v = <-from:
	case <-time.After(30 * time.Second):
		t.Fatal("nothing happened")
	}
	return v
}
