package cli

import (
	"errors"
	"fmt"
	"log/slog"
	"time"

	"github.com/spf13/cobra"

	"github.com/nearside/nearside/appliance/internal/admin"
	"github.com/nearside/nearside/appliance/internal/config"
	"github.com/nearside/nearside/appliance/internal/datadir"
	"github.com/nearside/nearside/appliance/internal/human"
	"github.com/nearside/nearside/appliance/internal/node"
)

func clusterCommand(s *settings) *cobra.Command {
	command := &cobra.Command{
		Use:     "cluster",
		Short:   "Show and change the cluster's members",
		Example: "  nearside cluster members",
		Args:    knownSubcommand,
		RunE: func(*cobra.Command, []string) error {
			return errors.New(`cluster needs a command: "members", "leave", "remove" or "recover"`)
		},
	}
	command.AddCommand(membersCommand(s), leaveCommand(s), removeCommand(s), recoverCommand(s))
	return command
}

func membersCommand(s *settings) *cobra.Command {
	command := &cobra.Command{
		Use:   "members",
		Short: "List the members, as this node sees them",
		Example: `  nearside cluster members
  nearside cluster members --json`,
		Args: noArguments,
		RunE: s.withAnyNode(func(command *cobra.Command, client *admin.Client, _ []string) error {
			status, err := client.Status(command.Context())
			if err != nil {
				return err
			}
			if s.json {
				return printJSON(command.OutOrStdout(), map[string]any{"members": status.Members})
			}
			return printCluster(command.OutOrStdout(), status)
		}),
	}
	s.addJSONFlag(command)
	return command
}

func leaveCommand(s *settings) *cobra.Command {
	timeout := durationFlag(10 * time.Minute)
	command := &cobra.Command{
		Use:   "leave",
		Short: "Hand this node's work to the others, and stop it for good",
		Long: `Hand what home lacks to the other nodes, take this node out of the cluster, and
stop it. The last node sends everything home instead. Its data_dir may then be
deleted. If the time runs out, the node stays a member and goes on serving.`,
		Example: `  nearside cluster leave
  nearside cluster leave --timeout 1h`,
		Args: noArguments,
		RunE: s.withNode(func(command *cobra.Command, client *admin.Client, _ []string) error {
			departure, err := client.Leave(command.Context(), time.Duration(timeout))
			if err != nil {
				return err
			}
			for deadline := time.Now().Add(stopTimeout); datadir.CheckFree(s.config.DataDir) != nil; time.Sleep(pollInterval) {
				if time.Now().After(deadline) {
					return fmt.Errorf("%s has left the cluster, but has not stopped in %v; end its process", departure.Left, stopTimeout)
				}
			}
			if s.json {
				return printJSON(command.OutOrStdout(), departure)
			}
			_, err = fmt.Fprintf(command.OutOrStdout(), "%s has left the cluster and stopped. %s may be deleted.\n", departure.Left, human.Text(s.config.DataDir))
			return err
		}),
	}
	command.Flags().Var(&timeout, "timeout", "stay a member after this long; 0 waits for ever")
	s.addJSONFlag(command)
	return command
}

func removeCommand(s *settings) *cobra.Command {
	var force bool
	command := &cobra.Command{
		Use:   "remove NAME",
		Short: "Take a dead node out of the cluster",
		Long: `Take a member that is down out of the cluster, so that it no longer counts toward
the majority. It is refused while that node has the only copy of unsent data.`,
		Example: `  nearside cluster remove edge-3
  nearside cluster remove edge-3 --force`,
		Args: func(_ *cobra.Command, args []string) error {
			if len(args) != 1 || args[0] == "" {
				return errors.New(`remove takes one name, as "nearside cluster members" shows it`)
			}
			return nil
		},
		RunE: s.withNode(func(command *cobra.Command, client *admin.Client, args []string) error {
			status, err := client.Remove(command.Context(), args[0], force)
			if err != nil {
				return err
			}
			if s.json {
				return printJSON(command.OutOrStdout(), status)
			}
			fmt.Fprintf(command.OutOrStdout(), "%s is removed.\n\n", human.Text(args[0]))
			return printCluster(command.OutOrStdout(), status)
		}),
	}
	command.Flags().BoolVar(&force, "force", false, "give up unsent data that only that node has")
	s.addJSONFlag(command)
	return command
}

const recoveryRisk = `Recovery is for a cluster that has lost a majority of its nodes for good. It makes
this stopped node the only member, with the catalog as it last heard of it.
Acknowledged changes that only the lost nodes had are gone. If they are in fact
alive, there will be two clusters that write to one home. Run it on one node
only, and empty the data_dir of every other before it starts again.`

func recoverCommand(s *settings) *cobra.Command {
	var accepted bool
	command := &cobra.Command{
		Use:     "recover",
		Short:   "Make this stopped node the only member, after a majority is lost",
		Long:    recoveryRisk,
		Example: "  nearside cluster recover --accept-loss",
		Args:    noArguments,
		RunE: action(func(command *cobra.Command, _ []string) error {
			if !accepted {
				fmt.Fprintf(command.ErrOrStderr(), "%s\n\n", recoveryRisk)
				return wrongCall{errors.New("nothing was changed; to go ahead, add --accept-loss")}
			}
			cfg, err := config.Load(s.configFile)
			if err != nil {
				return err
			}
			if err := node.Recover(cfg, slog.New(slog.NewTextHandler(command.ErrOrStderr(), nil))); err != nil {
				return err
			}
			_, err = fmt.Fprintf(command.OutOrStdout(), "%s is now the only member. Start it with \"nearside serve\"; other nodes join it with an empty data_dir.\n", human.Text(cfg.Name))
			return err
		}),
	}
	command.Flags().BoolVar(&accepted, "accept-loss", false, "confirm that the other nodes are gone for good, with what only they had")
	return command
}
