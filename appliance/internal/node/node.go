// Package node wires one appliance together: its data directory, homes,
// gateway and listeners.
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
	"github.com/nearside/nearside/gateway"
	"github.com/nearside/nearside/gateway/nfs3"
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

// Run serves until ctx ends or a part fails. It changes nothing on disk before
// it has its listeners, and leaves nothing running.
func Run(ctx context.Context, options Options) error {
	cfg := options.Config
	// Before binding, so that a second node hears of the first and not of a port.
	if err := datadir.CheckFree(cfg.DataDir); err != nil {
		return err
	}
	sockets, err := listen(ctx, cfg.Listen)
	if err != nil {
		return err
	}
	defer sockets.close()

	group, ctx := errgroup.WithContext(ctx)
	group.Go(func() error { return servePortmap(ctx, cfg.Listen.Portmap, sockets.nfs.port(), options.Logger) })
	group.Go(func() error { return openAndServe(ctx, sockets, options) })
	return group.Wait()
}

func openAndServe(ctx context.Context, sockets *listeners, options Options) (err error) {
	cfg := options.Config
	dir, err := datadir.Open(cfg.DataDir)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, dir.Close()) }()
	if err := createFirstHomes(cfg, dir, options.Logger); err != nil {
		return err
	}

	exports := make([]gateway.ExportOptions, len(cfg.Exports))
	for i, export := range cfg.Exports {
		exports[i] = exportOptions(export, options)
		defer func() { err = errors.Join(err, exports[i].Home.Close()) }()
	}
	g, err := gateway.Open(gateway.Options{DataDir: cfg.DataDir, CacheSize: cfg.CacheSize, Exports: exports, Logger: options.Logger})
	if errors.Is(err, gateway.ErrDifferentHome) {
		return fmt.Errorf("%w. If these are the same files at a new address, start once with --accept-home EXPORT; "+
			"if not, restore the old home or use a new data_dir", err)
	}
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, g.Close()) }()
	return serve(ctx, g, dir, sockets, options)
}

// exportOptions opens the export's home, which the caller must close.
func exportOptions(export config.Export, options Options) gateway.ExportOptions {
	return gateway.ExportOptions{
		Path:         export.Path,
		Home:         openHome(export.Home, options.Logger.With("export", export.Path)),
		HomeNames:    export.Home.Identities(),
		AcceptHome:   slices.Contains(options.AcceptHome, export.Path),
		ReadOnly:     export.Mode == config.ReadOnly,
		BlockOffline: export.Offline == config.OfflineBlock,
		RootSquash:   export.RootSquash,
		ValidityLag:  export.ValidityLag,
		SyncLag:      export.SyncLag,
		Clients:      export.Clients,
	}
}

func serve(ctx context.Context, g *gateway.Gateway, dir *datadir.Dir, sockets *listeners, options Options) error {
	cfg, logger := options.Config, options.Logger
	self := datadir.Node{NFS: sockets.nfs.reachableAddress(), Admin: sockets.admin.reachableAddress(), Token: rand.Text()}

	group, ctx := errgroup.WithContext(ctx)
	group.Go(func() error { return g.Run(ctx) })
	group.Go(func() error { return nfs3.NewServer(g, logger).Serve(ctx, sockets.nfs) })
	group.Go(func() error {
		return admin.Serve(ctx, sockets.admin, &control{name: cfg.Name, exports: g.Exports()}, self.Token, logger)
	})
	group.Go(func() error {
		if err := dir.Publish(self); err != nil {
			return fmt.Errorf("write the node's addresses: %w", err)
		}
		logger.Info("ready", "nfs", sockets.nfs.address(), "admin", sockets.admin.address(), "name", cfg.Name, "exports", exportPaths(cfg))
		if options.Ready != nil {
			options.Ready(self)
		}
		<-ctx.Done()
		return dir.Withdraw()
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
