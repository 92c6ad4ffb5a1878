package cli

import (
	"context"
	"errors"
	"fmt"
	"path"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/nearside/nearside/appliance/internal/admin"
	"github.com/nearside/nearside/appliance/internal/config"
	"github.com/nearside/nearside/appliance/internal/datadir"
	"github.com/nearside/nearside/appliance/internal/human"
)

const (
	// startPatience is how long a command waits for a node that is starting.
	startPatience = 10 * time.Second
	pollInterval  = 20 * time.Millisecond
)

type nodeAction func(*cobra.Command, *admin.Client, []string) error

// withNode is withAnyNode for a command that needs the node to have its cluster.
func (s *settings) withNode(run nodeAction) func(*cobra.Command, []string) error {
	return s.withAnyNode(func(command *cobra.Command, client *admin.Client, args []string) error {
		for deadline := time.Now().Add(startPatience); s.config.Cluster != nil && time.Now().Before(deadline); time.Sleep(pollInterval) {
			if status, err := client.Status(command.Context()); err != nil || status.State != admin.Starting {
				break
			}
		}
		return run(command, client, args)
	})
}

// withAnyNode makes the action of a command that talks to the running node.
func (s *settings) withAnyNode(run nodeAction) func(*cobra.Command, []string) error {
	return action(func(command *cobra.Command, args []string) error {
		cfg, err := config.Load(s.configFile)
		if err != nil {
			return err
		}
		s.config = cfg
		found, err := datadir.Find(cfg.DataDir)
		for deadline := time.Now().Add(startPatience); errors.Is(err, datadir.ErrNotReady) && time.Now().Before(deadline); {
			time.Sleep(pollInterval)
			found, err = datadir.Find(cfg.DataDir)
		}
		if errors.Is(err, datadir.ErrNotRunning) {
			return fmt.Errorf(`%w; start one with "nearside serve --config %s"`, err, s.configFile)
		}
		if err != nil {
			return err
		}
		return run(command, admin.NewClient(found.Admin, found.Token), args)
	})
}

func statusCommand(s *settings) *cobra.Command {
	command := &cobra.Command{
		Use:   "status",
		Short: "Show each export's link, queue and cache, and the cluster",
		Long:  "Show each export's link, queue and cache, and the cluster. It succeeds whenever\nthe node answers, also while a home is away or the cluster has no quorum.",
		Example: `  nearside status
  nearside status --json`,
		Args: noArguments,
		RunE: s.withAnyNode(func(command *cobra.Command, client *admin.Client, _ []string) error {
			status, err := client.Status(command.Context())
			if err != nil {
				return err
			}
			if s.json {
				return printJSON(command.OutOrStdout(), status)
			}
			return printStatus(command.OutOrStdout(), status)
		}),
	}
	s.addJSONFlag(command)
	return command
}

// durationFlag takes the same spellings as the configuration.
type durationFlag time.Duration

func (d *durationFlag) String() string { return time.Duration(*d).String() }
func (d *durationFlag) Type() string   { return "duration" }

func (d *durationFlag) Set(text string) error {
	parsed, err := human.ParseDuration(text)
	*d = durationFlag(parsed)
	return err
}

// optionalPath allows one argument. An empty one, as from an unset shell
// variable, must not come to mean every export.
func optionalPath(command *cobra.Command, args []string) error {
	switch {
	case len(args) > 1:
		return fmt.Errorf("%s takes one argument at most, but got %d", command.Name(), len(args))
	case len(args) == 1 && !strings.HasPrefix(args[0], "/"):
		return fmt.Errorf("%q must start with a slash: give the path as clients see it, such as /vms", args[0])
	}
	return nil
}

func pathIn(args []string) string {
	if len(args) == 0 {
		return ""
	}
	return path.Clean(args[0])
}

func flushCommand(s *settings) *cobra.Command {
	timeout := durationFlag(10 * time.Minute)
	command := &cobra.Command{
		Use:   "flush [PATH]",
		Short: "Send what is queued home now, and wait until it is stable there",
		Long: `Succeed only once all that was queued at the call is stable at home. PATH, as
clients see it, narrows this to a file, or to a directory and all under it.
A flush waits through an outage. It fails if an update it waits for is held.`,
		Example: `  nearside flush
  nearside flush /vms/web/disk.vmdk --timeout 1h`,
		Args: optionalPath,
		RunE: s.withNode(func(command *cobra.Command, client *admin.Client, args []string) error {
			target := pathIn(args)
			before, err := client.Status(command.Context())
			if err != nil {
				return err
			}
			printOutages(command.ErrOrStderr(), before, target)
			after, err := client.Flush(command.Context(), target, time.Duration(timeout))
			if err != nil {
				return err
			}
			if s.json {
				return printJSON(command.OutOrStdout(), after)
			}
			if target != "" {
				target = " for " + human.Text(target)
			}
			_, err = fmt.Fprintf(command.OutOrStdout(), "All that was queued%s is stable at home.\n", target)
			return err
		}),
	}
	command.Flags().Var(&timeout, "timeout", "fail after this long; 0 waits for ever")
	s.addJSONFlag(command)
	return command
}

func disconnectCommand(s *settings) *cobra.Command {
	return s.linkCommand((*admin.Client).Disconnect, &cobra.Command{
		Use:   "disconnect [EXPORT]",
		Short: "Stop using home, for a planned outage",
		Long: `Stop using the home of one export, or of all, until "nearside connect". Clients
go on as in any outage. It lasts through a restart, and does not flush first.`,
		Example: `  nearside disconnect
  nearside disconnect /vms`,
	})
}

func connectCommand(s *settings) *cobra.Command {
	return s.linkCommand((*admin.Client).Connect, &cobra.Command{
		Use:   "connect [EXPORT]",
		Short: "End a planned outage",
		Long: `Use the home of one export, or of all, again after "nearside disconnect". What is
queued is then sent unasked; "nearside flush" waits for it.`,
		Example: `  nearside connect
  nearside connect /vms`,
	})
}

func (s *settings) linkCommand(change func(*admin.Client, context.Context, string) (admin.Status, error), command *cobra.Command) *cobra.Command {
	command.Args = optionalPath
	command.RunE = s.withNode(func(command *cobra.Command, client *admin.Client, args []string) error {
		status, err := change(client, command.Context(), pathIn(args))
		if err != nil {
			return err
		}
		if s.json {
			return printJSON(command.OutOrStdout(), status)
		}
		printLinks(command.OutOrStdout(), status, pathIn(args))
		return nil
	})
	s.addJSONFlag(command)
	return command
}

func conflictsCommand(s *settings) *cobra.Command {
	list := &cobra.Command{
		Use:   "list",
		Short: "List the updates that are held, and why",
		Long: `List the updates that clash with a change at home, or that home refused. Each
is kept at the edge, and nothing at home is overwritten.`,
		Example: `  nearside conflicts list
  nearside conflicts list --json`,
		Args: noArguments,
		RunE: s.withNode(func(command *cobra.Command, client *admin.Client, _ []string) error {
			conflicts, err := client.Conflicts(command.Context())
			if err != nil {
				return err
			}
			if s.json {
				return printJSON(command.OutOrStdout(), conflicts)
			}
			return printConflicts(command.OutOrStdout(), conflicts)
		}),
	}
	s.addJSONFlag(list)
	command := &cobra.Command{
		Use:     "conflicts",
		Short:   "Show conflicts and refused updates",
		Example: "  nearside conflicts list",
		Args:    knownSubcommand,
		RunE:    func(*cobra.Command, []string) error { return errors.New(`conflicts needs a command: "list"`) },
	}
	command.AddCommand(list)
	return command
}
