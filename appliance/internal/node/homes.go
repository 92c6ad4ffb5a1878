package node

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"math"
	"os"
	"slices"
	"sync"
	"time"

	"github.com/nearside/nearside/appliance/internal/config"
	"github.com/nearside/nearside/appliance/internal/datadir"
	"github.com/nearside/nearside/appliance/internal/human"
	"github.com/nearside/nearside/internal/fsys"
	"github.com/nearside/nearside/remote"
	"github.com/nearside/nearside/remote/dir"
	"github.com/nearside/nearside/remote/nfs3"
)

// openHome opens a folder, or a home of one server.
func openHome(home config.Home) remote.Home {
	if home.Dir != "" {
		return dir.New(home.Dir)
	}
	server := home.Servers[0]
	return nfs3.New(nfs3.Options{Server: nfs3.Server{Host: server.Host, Path: server.Path, NFSPort: server.NFSPort, MountPort: server.MountPort}})
}

// needsCreating reports whether an export's home is a missing folder that is
// safe to create. Any other missing folder may be a disk that is not mounted,
// and an empty one in its place would say that every file had been removed.
func needsCreating(export config.Export, served []string) bool {
	if !export.Home.Beside || slices.Contains(served, export.Path) {
		return false
	}
	_, err := os.Lstat(export.Home.Dir)
	return errors.Is(err, fs.ErrNotExist)
}

// createFirstHomes creates the homes that need it, and sees to it that none is
// ever created a second time.
func createFirstHomes(cfg *config.Config, data *datadir.Dir, logger *slog.Logger) error {
	served, err := datadir.ServedExports(cfg.DataDir)
	if err != nil {
		return err
	}
	for _, export := range cfg.Exports {
		if !cfg.Has(config.Gateway) || !needsCreating(export, served) {
			continue
		}
		if err := datadir.MakeDir(export.Home.Dir); err != nil {
			return fmt.Errorf("create the home of %s: %w", export.Path, err)
		}
		logger.Info("created an empty home for a new export", "export", export.Path, "home", export.Home.Dir)
	}
	return data.MarkServed(exportPaths(cfg))
}

const (
	probeTimeout = 10 * time.Second
	maxProbes    = 32 // at once
)

// Probe is what one server of an export's home answered.
type Probe struct {
	Export string `json:"export"`
	Home   string `json:"home"`
	OK     bool   `json:"ok"`
	Detail string `json:"detail"` // what was found, or why not
}

// ProbeHomes asks every server of every home for its top directory. It changes
// nothing, and needs no running node.
func ProbeHomes(ctx context.Context, cfg *config.Config) []Probe {
	served, unreadable := datadir.ServedExports(cfg.DataDir)
	var homes []config.Home
	var probes []Probe
	for _, export := range cfg.Exports {
		for _, home := range eachServer(export.Home) {
			probe := Probe{Export: export.Path, Home: home.URLs()[0]}
			if unreadable == nil && needsCreating(export, served) {
				probe.OK, probe.Detail = true, "not there yet; serve will create it"
			}
			homes, probes = append(homes, home), append(probes, probe)
		}
	}
	var running sync.WaitGroup
	slots := make(chan struct{}, maxProbes)
	for i := range probes {
		if probes[i].OK {
			continue
		}
		slots <- struct{}{}
		running.Go(func() {
			defer func() { <-slots }()
			detail, err := probeHome(ctx, homes[i])
			if err != nil {
				detail = err.Error()
			}
			probes[i].OK, probes[i].Detail = err == nil, human.Text(detail)
		})
	}
	running.Wait()
	return probes
}

func eachServer(home config.Home) []config.Home {
	if home.Dir != "" {
		return []config.Home{home}
	}
	var homes []config.Home
	for one := range slices.Chunk(home.Servers, 1) {
		homes = append(homes, config.Home{Servers: one})
	}
	return homes
}

func probeHome(ctx context.Context, where config.Home) (detail string, err error) {
	ctx, cancel := context.WithTimeout(ctx, probeTimeout)
	defer cancel()
	home := openHome(where)
	defer func() {
		if errors.Is(err, context.DeadlineExceeded) {
			err = fmt.Errorf("no answer in %v", probeTimeout)
		}
		err = errors.Join(err, home.Close())
	}()

	root, err := home.Root(ctx)
	if err != nil {
		return "", err
	}
	if root.Attr.Kind != fsys.Directory {
		return "", fsys.ErrNotDir
	}
	start := time.Now()
	space, err := home.Space(ctx, root.Handle)
	if err != nil {
		return "", fmt.Errorf("ask for its free space: %w", err)
	}
	return fmt.Sprintf("answered in %v; %s free of %s; owner %d:%d, mode %04o", time.Since(start).Round(time.Microsecond),
		human.Size(int64(min(space.AvailableBytes, math.MaxInt64))), human.Size(int64(min(space.TotalBytes, math.MaxInt64))),
		root.Attr.UID, root.Attr.GID, root.Attr.Mode), nil
}
