// Package node wires one appliance together: its data directory, homes,
// gateway, listeners and floating addresses.
package node

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"log/slog"
	"slices"

	"golang.org/x/sync/errgroup"

	"github.com/nearside/nearside/appliance/internal/admin"
	"github.com/nearside/nearside/appliance/internal/config"
	"github.com/nearside/nearside/appliance/internal/datadir"
	"github.com/nearside/nearside/appliance/internal/floating"
	"github.com/nearside/nearside/gateway"
	"github.com/nearside/nearside/remote"
)

// Options say how to run a node.
type Options struct {
	Config *config.Config
	// AcceptHome names the exports whose changed home the admin has confirmed.
	AcceptHome []string
	Logger     *slog.Logger
	// Ready, if set, is called once the node takes calls. It must not block.
	Ready func(datadir.Node)
}

// node holds the parts that exist before the gateway does.
type node struct {
	Options
	sockets *listeners
	keeper  *floating.Keeper // nil unless it may hold floating addresses
	dir     *datadir.Dir
	self    datadir.Node
	control *control
}

// Run serves until ctx ends, the node leaves its cluster, or a part fails. It
// changes nothing on disk before it has its listeners, and leaves nothing running.
func Run(ctx context.Context, options Options) (err error) {
	n, cfg := &node{Options: options}, options.Config
	// Before binding, so that a second node hears of the first and not of a port.
	if err := datadir.CheckFree(cfg.DataDir); err != nil {
		return err
	}
	if n.sockets, err = listen(ctx, cfg); err != nil {
		return err
	}
	defer n.sockets.close()
	if err := n.prepareAddresses(); err != nil {
		return fmt.Errorf("cluster.addresses: %w", err)
	}
	if n.dir, err = datadir.Open(cfg.DataDir); err != nil {
		return err
	}
	defer func() { err = errors.Join(err, n.dir.Close()) }()
	if err := createFirstHomes(cfg, n.dir, n.Logger); err != nil {
		return err
	}

	ctx, stop := context.WithCancel(ctx)
	defer stop()
	n.control = &control{config: cfg, logger: n.Logger, stop: stop}
	n.self = datadir.Node{Admin: n.sockets.admin.reachableAddress(), Token: rand.Text()}
	group, ctx := errgroup.WithContext(ctx)
	if cfg.Has(config.Application) {
		n.self.NFS = n.sockets.nfs.reachableAddress()
		group.Go(func() error { return servePortmap(ctx, cfg.Listen.Portmap, n.sockets.nfs.port(), n.Logger) })
	}
	group.Go(func() error { return admin.Serve(ctx, n.sockets.admin, n.control, n.self.Token, n.Logger) })
	var g *gateway.Gateway
	var homes []remote.Home
	group.Go(func() (err error) {
		var exports []gateway.ExportOptions
		exports, homes = n.exportOptions()
		if g, err = n.open(ctx, exports); g == nil {
			return err
		}
		return n.serve(ctx, g)
	})
	err = group.Wait() // the admin API's calls use the gateway too
	if g != nil {
		err = errors.Join(err, g.Close())
	}
	for _, home := range homes {
		err = errors.Join(err, home.Close())
	}
	return err
}

func (n *node) prepareAddresses() (err error) {
	cluster := n.Config.Cluster
	if cluster == nil || len(cluster.Addresses) == 0 || !n.Config.Has(config.Application) {
		return nil
	}
	n.keeper, err = floating.New(floating.Options{
		Addresses: cluster.Addresses, Interface: cluster.Interface, Clients: n.sockets.clients, Logger: n.Logger,
	})
	if err != nil {
		return err
	}
	return n.keeper.Prepare()
}

// exportOptions opens a gateway's homes, which the caller must close.
func (n *node) exportOptions() (exports []gateway.ExportOptions, homes []remote.Home) {
	for _, export := range n.Config.Exports {
		var servers []remote.Home
		if n.Config.Has(config.Gateway) {
			for _, server := range eachServer(export.Home) {
				servers = append(servers, openHome(server))
			}
		}
		homes = append(homes, servers...)
		exports = append(exports, gateway.ExportOptions{
			Path:         export.Path,
			Servers:      servers,
			HomeNames:    export.Home.Identities(),
			AcceptHome:   slices.Contains(n.AcceptHome, export.Path),
			ReadOnly:     export.Mode == config.ReadOnly,
			BlockOffline: export.Offline == config.OfflineBlock,
			RootSquash:   export.RootSquash,
			ValidityLag:  export.ValidityLag,
			SyncLag:      export.SyncLag,
			Clients:      export.Clients,
		})
	}
	return exports, homes
}

// open returns neither a gateway nor an error if ctx ends the wait for a quorum.
func (n *node) open(ctx context.Context, exports []gateway.ExportOptions) (*gateway.Gateway, error) {
	cfg := n.Config
	if cfg.Cluster != nil { // so that status can tell of the wait
		if err := n.publish(); err != nil {
			return nil, err
		}
	}
	g, err := gateway.Open(ctx, gateway.Options{
		Name: cfg.Name, DataDir: cfg.DataDir, CacheSize: cfg.CacheSize, Cluster: clusterOptions(cfg), Exports: exports, Logger: n.Logger,
	})
	switch {
	case errors.Is(err, gateway.ErrDifferentHome):
		return nil, fmt.Errorf("%w. If these are the same files at a new address, start once with --accept-home EXPORT; "+
			"if not, restore the old home or use a new data_dir", err)
	case errors.Is(err, context.Canceled) && ctx.Err() != nil:
		return nil, nil
	case err != nil && cfg.Cluster != nil && adviceOnListening(err) != "":
		return nil, fmt.Errorf("cluster.listen: %w%s", err, adviceOnListening(err))
	}
	return g, err
}

func (n *node) publish() error {
	if err := n.dir.Publish(n.self); err != nil {
		return fmt.Errorf("write the node's addresses: %w", err)
	}
	return nil
}

func (n *node) serve(ctx context.Context, g *gateway.Gateway) error {
	o, nfsAddress := &opened{gateway: g, tenure: g.Catalog().Tenure}, "off"
	group, ctx := errgroup.WithContext(ctx)
	// The floating addresses go first, so that no client comes back to a node that is stopping.
	serving, stopServing := context.WithCancel(context.WithoutCancel(ctx))
	defer stopServing()
	if n.Config.Has(config.Application) {
		f, err := newFront(g, n.sockets.clients, n.Logger)
		if err != nil {
			return err
		}
		o.tenure, nfsAddress = f.tenure.Load, n.sockets.nfs.address()
		group.Go(func() error { return f.run(serving) })
	}
	group.Go(func() error { return g.Run(serving) })
	group.Go(func() error {
		defer stopServing()
		if n.keeper != nil {
			n.keeper.Run(ctx, g.Catalog(), o.tenure)
		}
		<-ctx.Done()
		return nil
	})
	group.Go(func() error {
		n.control.opened.Store(o)
		if n.Config.Cluster == nil {
			if err := n.publish(); err != nil {
				return err
			}
		}
		n.Logger.Info("ready", "nfs", nfsAddress, "admin", n.sockets.admin.address(), "name", n.Config.Name, "exports", exportPaths(n.Config))
		if n.Ready != nil {
			n.Ready(n.self)
		}
		<-ctx.Done()
		return n.dir.Withdraw()
	})
	return group.Wait()
}

func exportPaths(cfg *config.Config) []string {
	paths := make([]string, len(cfg.Exports))
	for i, export := range cfg.Exports {
		paths[i] = export.Path
	}
	return paths
}
