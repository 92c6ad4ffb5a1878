package gateway

import (
	"context"
	"crypto/rand"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"time"

	"github.com/nearside/nearside/internal/catalog"
	"github.com/nearside/nearside/internal/custody"
	"github.com/nearside/nearside/internal/fsys"
)

const leaveCheckEvery = 100 * time.Millisecond

var (
	// ErrOnlyCopy says that removing a node would lose unsent data.
	ErrOnlyCopy = errors.New("the node has the only copy of unsent data")

	errDraining = fmt.Errorf("%w: the last node is leaving", fsys.ErrReadOnly)
)

// ClusterOptions makes a gateway one node of several.
type ClusterOptions struct {
	Listen string
	// Peers are the founders' addresses.
	Peers  []string
	Secret []byte
	Roles  catalog.Roles
	// Copies is how many nodes have a write before it is answered. With fewer
	// up, writes go on, unless RefuseDegraded makes them wait.
	Copies         int
	RefuseDegraded bool
	// Agreed holds the settings that all nodes must share, by name.
	Agreed map[string]string
}

func (o Options) forCatalog() *catalog.ClusterOptions {
	if o.Cluster == nil {
		return nil
	}
	c := o.Cluster
	return &catalog.ClusterOptions{Listen: c.Listen, Peers: c.Peers, Secret: c.Secret, Roles: c.Roles, Agreed: c.Agreed}
}

// Catalog is for following the members.
func (g *Gateway) Catalog() *catalog.Catalog { return g.catalog }

// Redundancy says how well unsent data is protected.
type Redundancy struct {
	// Copies are asked for; Nodes are up to hold them.
	Copies, Nodes int
	// FilesShort counts this node's dirty files that are still being copied.
	FilesShort int
}

// Redundancy never waits.
func (g *Gateway) Redundancy() Redundancy {
	r := Redundancy{Copies: g.copies, Nodes: len(custody.Holders(g.catalog.LastView()))}
	if g.custody != nil {
		r.FilesShort = g.custody.FilesShort()
	}
	return r
}

type verifier struct {
	of    <-chan struct{} // tells the view that it was made from
	value fsys.Verifier
}

// WriteVerifier changes whenever unstable writes may have been lost: when any
// node with a store stops or starts. It is the same on all nodes.
func (g *Gateway) WriteVerifier() (value fsys.Verifier) {
	view, err := g.catalog.View()
	if err != nil {
		_, _ = rand.Read(value[:]) // it cannot fail; the client will write again
		return value
	}
	if known := g.verifier.Load(); known != nil && known.of == view.Changed {
		return known.value
	}
	identity := g.catalog.Identity()
	tenures := identity[:]
	for _, m := range view.Members {
		if m.Up && m.Roles&catalog.Witness == 0 {
			tenures = binary.BigEndian.AppendUint64(binary.BigEndian.AppendUint64(tenures, uint64(m.Node)), m.Incarnation)
		}
	}
	sum := sha256.Sum256(tenures)
	value = fsys.Verifier(sum[:])
	g.verifier.Store(&verifier{view.Changed, value})
	return value
}

// Leave hands this node's unsent data to the others and takes it out of the
// cluster. The last node with a store takes no more changes and sends everything
// home instead. After a failure the node is a member as before.
func (g *Gateway) Leave(ctx context.Context) (err error) {
	g.leaving.Lock()
	defer g.leaving.Unlock()
	if err := g.catalog.SetLeaving(true); err != nil {
		return err
	}
	defer func() {
		if err != nil {
			g.draining.Store(false)
			err = errors.Join(err, g.catalog.SetLeaving(false))
		}
	}()
	for g.custody != nil {
		view, err := g.catalog.View()
		if err != nil {
			return err
		}
		if holders := custody.Holders(view); len(holders) == 1 && holders[0] == g.catalog.Self() {
			return g.drainAndLeave(ctx)
		}
		kept := 0
		if err := custody.EachDirty(g.catalog, func(node *catalog.Inode) {
			if node.Custody.Keeper(g.catalog.Self()) != nil {
				kept++
			}
		}); err != nil {
			return err
		}
		// With all nodes leaving at once, someone has to be last.
		if kept == 0 && !g.isLastToLeave(view) {
			break
		}
		select {
		case <-time.After(leaveCheckEvery):
		case <-ctx.Done():
			return fmt.Errorf("%d files' unsent data is still here: %w", kept, ctx.Err())
		}
		if slices.Contains(custody.Holders(view), g.catalog.Self()) {
			g.hurry() // no one is staying to take it
		}
	}
	return g.catalog.Leave(ctx)
}

func (g *Gateway) isLastToLeave(view catalog.View) bool {
	holders := custody.Holders(view)
	return len(holders) > 0 && holders[0] == g.catalog.Self()
}

func (g *Gateway) drainAndLeave(ctx context.Context) error {
	g.draining.Store(true)
	// Changes that got past the flag come before this.
	if err := g.catalog.Do(func(*catalog.Tx) error { return nil }); err != nil {
		return err
	}
	for _, e := range g.exports {
		if err := e.Flush(ctx, ""); err != nil {
			return fmt.Errorf("send %s home: %w", e.Path(), err)
		}
	}
	left := 0
	if err := g.catalog.EachUpdate(func(*catalog.Update) { left++ }); err != nil {
		return err
	}
	if left > 0 {
		return fmt.Errorf("%d updates belong to exports that are no longer configured", left)
	}
	return g.catalog.Leave(ctx)
}

// Remove takes a node that is down out of the cluster for good.
func (g *Gateway) Remove(ctx context.Context, name string, force bool) error {
	view, err := g.catalog.View()
	if err != nil {
		return err
	}
	at := slices.IndexFunc(view.Members, func(m catalog.Member) bool { return m.Name == name })
	if at >= 0 && !view.Members[at].Up && !force {
		files, doomed := 0, view.Members[at].Node
		if err := custody.EachDirty(g.catalog, func(node *catalog.Inode) {
			if !slices.ContainsFunc(node.Custody.Keepers, func(k catalog.Keeper) bool {
				return k.Whole && k.Node != doomed && view.Member(k.Node) != nil
			}) && node.Custody.Keeper(doomed) != nil {
				files++
			}
		}); err != nil {
			return err
		}
		if files > 0 {
			return fmt.Errorf("%w, of %d files", ErrOnlyCopy, files)
		}
	}
	return g.catalog.Remove(ctx, name)
}

// Recover makes a stopped node the only member of its cluster, after a majority
// has been lost for good.
func Recover(dataDir string, logger *slog.Logger) error {
	return catalog.Recover(catalogDir(dataDir), logger)
}
