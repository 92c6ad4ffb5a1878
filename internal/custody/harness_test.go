package custody

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/nearside/nearside/internal/buffers"
	"github.com/nearside/nearside/internal/catalog"
	"github.com/nearside/nearside/internal/chunks"
	"github.com/nearside/nearside/internal/fsys"
)

const (
	capacity = 4 << 20
	// longEnough only keeps a broken test from hanging.
	longEnough = 5 * time.Minute
)

// TestMain runs more tests at once than there are cores: they mostly wait.
func TestMain(m *testing.M) {
	if err := flag.Set("test.parallel", "12"); err != nil {
		panic(err)
	}
	os.Exit(m.Run())
}

// node is a catalog, a store and a Service, with no queue and no home. It makes
// repairs only when a test asks.
type node struct {
	*Service // nil for a witness
	t        *testing.T
	ctx      context.Context
	options  catalog.Options
	halt     func()
	// fault sees each of a primary's steps before this node takes it, and may refuse it.
	fault atomic.Pointer[func(mirrorOp) error]
}

// startNodes founds a cluster that keeps two copies, and returns the nodes with a
// store first. They rank in that order for every file.
func startNodes(t *testing.T, stores, witnesses int) []*node {
	t.Helper()
	t.Parallel()
	ctx, cancel := context.WithTimeout(t.Context(), longEnough)
	t.Cleanup(cancel)
	subnet := fmt.Sprintf("127.%d.%d.", 64+rand.N(64), rand.N(256))
	var peers []string
	for i := range stores + witnesses {
		peers = append(peers, fmt.Sprintf("%s%d:7049", subnet, i+1))
	}
	var nodes []*node
	for i, address := range peers {
		name, roles := string(rune('a'+i)), catalog.Application|catalog.Gateway
		if i >= stores {
			roles = catalog.Witness
		}
		n := &node{t: t, ctx: ctx, options: catalog.Options{
			Dir: filepath.Join(t.TempDir(), "catalog"), Name: name,
			Logger:  slog.New(slog.NewTextHandler(t.Output(), nil)).With("self", name),
			Cluster: &catalog.ClusterOptions{Listen: address, Peers: peers, Secret: []byte(strings.Repeat("s", 32)), Roles: roles},
		}}
		nodes = append(nodes, n)
	}
	t.Cleanup(func() { stop(nodes...) })
	start(nodes...)
	nodes[0].awaitUp(stores + witnesses)
	return nodes
}

func start(nodes ...*node) {
	var starts errgroup.Group
	for _, n := range nodes {
		starts.Go(n.open)
	}
	nodes[0].ok(starts.Wait())
}

func stop(nodes ...*node) {
	var stops sync.WaitGroup
	for _, n := range nodes {
		if n.halt != nil {
			stops.Go(n.halt)
			n.halt = nil
		}
	}
	stops.Wait()
}

func (n *node) open() error {
	c, err := catalog.Open(n.ctx, n.options)
	if err != nil {
		return err
	}
	n.halt = func() { _ = c.Close() }
	if n.options.Cluster.Roles == catalog.Witness {
		return nil
	}
	store, err := chunks.Open(chunks.Options{Dir: filepath.Join(n.options.Dir, "..", "chunks"), Capacity: capacity, Logger: n.options.Logger})
	if err != nil {
		return err
	}
	s := newService(Options{
		Catalog: c, Store: store, Capacity: capacity, Copies: 2, Cover: cover, Logger: n.options.Logger,
		Rank: func(_ fsys.FileID, ids []fsys.NodeID) []fsys.NodeID { return ids },
	})
	changeMethod.Handle(s.mesh, s.serveChange)
	revokeMethod.Handle(s.mesh, s.serveRevoke)
	tidyMethod.Handle(s.mesh, s.serveTidy)
	mirrorMethod.Handle(s.mesh, func(ctx context.Context, from fsys.NodeID, op mirrorOp, payload []byte) (mirrorReply, *buffers.Buffer, error) {
		if fault := n.fault.Load(); fault != nil {
			if err := (*fault)(op); err != nil {
				return mirrorReply{}, nil, err
			}
		}
		return s.serveMirror(ctx, from, op, payload)
	})
	n.Service, n.halt = s, func() {
		s.Stop()
		err := c.Close()
		s.Close()
		if err := errors.Join(err, store.Close()); err != nil {
			n.t.Error(err)
		}
	}
	return nil
}

func cover(tx *catalog.Tx, _ fsys.Cred, file fsys.FileID) error {
	if queued := &tx.Inode(file).Queued; queued.OpenData == 0 {
		u := catalog.Update{Op: catalog.OpData, Object: file}
		tx.AddUpdate(&u)
		queued.OpenData, queued.Data, queued.Updates = u.Seq, queued.Data+1, queued.Updates+1
	}
	return nil
}

func (n *node) rig(fault func(mirrorOp) error) { n.fault.Store(&fault) }

func (n *node) ok(err error) {
	n.t.Helper()
	if err != nil {
		n.t.Fatal(err)
	}
}

func (n *node) eventually(what string, holds func() bool) {
	n.t.Helper()
	for ; !holds(); time.Sleep(2 * time.Millisecond) {
		if n.ctx.Err() != nil {
			n.t.Fatalf("still waiting until %s", what)
		}
	}
}

func (n *node) awaitUp(members int) {
	n.t.Helper()
	n.eventually(fmt.Sprint(members, " members are up"), func() bool {
		view, err := n.Catalog.View()
		return err == nil && len(slices.DeleteFunc(slices.Clone(view.Members), func(m catalog.Member) bool { return !m.Up })) == members
	})
}

// put makes a file of which n is the primary.
func (n *node) put(content string) (id fsys.FileID) {
	n.t.Helper()
	n.ok(n.Catalog.Do(func(tx *catalog.Tx) error {
		file := tx.NewInode(1, fsys.Attr{Kind: fsys.Regular, Links: 1})
		id, file.Names = file.ID, 1
		n.Assign(tx, file)
		return nil
	}))
	if content != "" {
		n.ok(n.write(id, 0, content))
	}
	return id
}

func (n *node) change(id fsys.FileID, offset int64) Change {
	return Change{Kind: Write, File: id, Offset: offset, Stable: true, From: n.Catalog.Tenure().TenureID}
}

func (n *node) write(id fsys.FileID, offset int64, content string) error {
	_, err := n.Apply(n.ctx, n.change(id, offset), []byte(content))
	return err
}

func (n *node) record(id fsys.FileID) *catalog.Inode {
	n.t.Helper()
	file, err := n.inode(id)
	n.ok(err)
	return file
}

func (n *node) copyOf(id fsys.FileID) *chunks.File {
	n.t.Helper()
	data, err := n.Open(n.record(id))
	n.ok(err)
	return data
}

// keeps checks that n could take over a file, and what it would then hold.
func (n *node) keeps(id fsys.FileID, want string) {
	n.t.Helper()
	if keeper := n.record(id).Custody.Keeper(n.self); keeper == nil || !keeper.Whole {
		n.t.Fatalf("%s has no whole copy: %+v", n.options.Name, n.record(id).Custody)
	}
	data, buf := n.copyOf(id), make([]byte, len(want)+1)
	defer data.Release()
	length, _, err := data.Read(buf, 0)
	if n.ok(err); string(buf[:length]) != want {
		n.t.Fatalf("%s keeps %.20q (%d bytes), want %.20q", n.options.Name, buf[:length], length, want)
	}
}
