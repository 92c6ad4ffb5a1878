package cli

import (
	"context"
	"fmt"
	"log/slog"
	"os"
	"os/signal"
	"path"
	"slices"
	"syscall"
	"time"

	"github.com/spf13/cobra"

	"github.com/nearside/nearside/appliance/internal/config"
	"github.com/nearside/nearside/appliance/internal/demo"
	"github.com/nearside/nearside/appliance/internal/node"
)

func serveCommand(s *settings) *cobra.Command {
	var acceptHome []string
	var level slog.Level
	command := &cobra.Command{
		Use:   "serve",
		Short: "Run a node",
		Long: `Serve the configured exports over NFSv3 until SIGTERM or SIGINT, logging to
standard error. Stopping does not wait for home: what is queued stays in
data_dir, and is sent after the next start.`,
		Example: `  nearside serve
  nearside serve --config /etc/nearside/appliance.yaml
  nearside serve --accept-home /vms`,
		Args: noArguments,
		RunE: action(func(command *cobra.Command, _ []string) error {
			cfg, err := config.Load(s.configFile)
			if err != nil {
				return err
			}
			for i, name := range acceptHome {
				acceptHome[i] = path.Clean("/" + name)
				if !slices.ContainsFunc(cfg.Exports, func(export config.Export) bool { return export.Path == acceptHome[i] }) {
					return wrongCall{fmt.Errorf("--accept-home: %s has no export %q", s.configFile, name)}
				}
			}
			logger := slog.New(slog.NewTextHandler(command.ErrOrStderr(), &slog.HandlerOptions{Level: level}))
			for _, warning := range cfg.Warnings {
				logger.Warn(warning)
			}
			err = untilSignal(command.Context(), func(ctx context.Context) error {
				return node.Run(ctx, node.Options{Config: cfg, AcceptHome: acceptHome, Logger: logger})
			})
			if err == nil {
				logger.Info("stopped")
			}
			return err
		}),
	}
	command.Flags().StringArrayVar(&acceptHome, "accept-home", nil, "confirm that the changed home of `EXPORT` holds the same files (repeatable)")
	command.Flags().TextVar(&level, "log-level", slog.LevelInfo, "log from this `LEVEL` up: debug, info, warn or error")
	return command
}

func demoCommand() *cobra.Command {
	var stay bool
	var nodes int
	command := &cobra.Command{
		Use:   "demo",
		Short: "Show a cache, an outage and a recovery on this machine",
		Long: `Start a home, a 30 ms link and an appliance on loopback. Through NFS, read cold
and warm, cut the link, keep writing, mend it, and compare home byte for byte.
With --nodes it runs a cluster, and destroys a node while the link is cut.
It needs no root and no configuration, and removes its files when it ends.`,
		Example: `  nearside demo
  nearside demo --nodes 3
  nearside demo --stay`,
		Args: noArguments,
		RunE: action(func(command *cobra.Command, _ []string) error {
			if nodes != 1 && (nodes < demo.MinNodes || nodes > demo.MaxNodes) {
				return wrongCall{fmt.Errorf("--nodes must be 1, or from %d to %d: a smaller cluster has no majority once a node is lost", demo.MinNodes, demo.MaxNodes)}
			}
			return untilSignal(command.Context(), func(ctx context.Context) error {
				return demo.Run(ctx, command.OutOrStdout(), nodes, stay)
			})
		}),
	}
	command.Flags().IntVar(&nodes, "nodes", 1, "run a cluster of `N` nodes, and destroy one")
	command.Flags().BoolVar(&stay, "stay", false, "keep serving afterwards, and print the mount command")
	return command
}

// stopTimeout ends a stop that hangs in the kernel, on a dead disk or mount.
const stopTimeout = 20 * time.Second

// untilSignal runs work with a context that SIGTERM or SIGINT ends. A second
// signal kills the process. It is for the last thing that a process does.
func untilSignal(ctx context.Context, work func(context.Context) error) error {
	signal.Ignore(syscall.SIGPIPE) // the loss of the log's reader is no reason to die
	signals := []os.Signal{syscall.SIGTERM, syscall.SIGINT}
	if !signal.Ignored(syscall.SIGHUP) { // as it is under nohup
		signals = append(signals, syscall.SIGHUP)
	}
	ctx, restoreSignals := signal.NotifyContext(ctx, signals...)
	defer restoreSignals()

	done := make(chan error, 1)
	go func() { done <- work(ctx) }()
	select {
	case err := <-done:
		return err
	case <-ctx.Done():
		restoreSignals()
	}
	select {
	case err := <-done:
		return err
	case <-time.After(stopTimeout):
		return fmt.Errorf("gave up on a clean stop after %v; the next start recovers as from a crash", stopTimeout)
	}
}
