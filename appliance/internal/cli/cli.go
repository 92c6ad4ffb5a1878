// Package cli is nearside's command line.
package cli

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"runtime"
	"runtime/debug"
	"strings"

	"github.com/spf13/cobra"

	"github.com/nearside/nearside/appliance/internal/config"
	"github.com/nearside/nearside/appliance/internal/human"
)

// The exit statuses.
const (
	exitSuccess   = 0
	exitFailure   = 1
	exitWrongCall = 2
)

// wrongCall marks a mistake in the command line that only shows once the
// command runs.
type wrongCall struct{ error }

// failure marks the error of a command that was called rightly. Any other
// error comes from parsing the command line.
type failure struct{ error }

// Run runs one command and returns its exit status.
func Run(args []string, stdout, stderr io.Writer) int {
	root := newRoot()
	root.SetArgs(append([]string{}, args...)) // cobra takes nil to mean os.Args
	root.SetOut(stdout)
	root.SetErr(stderr)
	command, err := root.ExecuteC()
	var failed failure
	switch {
	case err == nil:
		return exitSuccess
	case errors.As(err, &failed):
		printError(stderr, failed.error)
		return exitFailure
	default:
		printError(stderr, err)
		fmt.Fprintf(stderr, "Run \"%s --help\" for usage.\n", command.CommandPath())
		return exitWrongCall
	}
}

func printError(w io.Writer, err error) {
	var mistakes *config.Mistakes
	if errors.As(err, &mistakes) {
		fmt.Fprintln(w, mistakes) // with no prefix, so that editors can follow file:line
		return
	}
	for line := range strings.SplitSeq(err.Error(), "\n") {
		fmt.Fprintln(w, "nearside:", human.Text(line))
	}
}

// action makes a command's errors count as failures.
func action(run func(*cobra.Command, []string) error) func(*cobra.Command, []string) error {
	return func(command *cobra.Command, args []string) error {
		err := run(command, args)
		if err == nil || errors.As(err, new(wrongCall)) {
			return err
		}
		return failure{err}
	}
}

// settings are the flags that several commands share.
type settings struct {
	configFile string
	json       bool
	config     *config.Config // once a command has looked for its node
}

func (s *settings) addJSONFlag(command *cobra.Command) {
	command.Flags().BoolVar(&s.json, "json", false, "print JSON")
}

func printJSON(w io.Writer, report any) error {
	encoder := json.NewEncoder(w)
	encoder.SetIndent("", "  ")
	encoder.SetEscapeHTML(false)
	return encoder.Encode(report)
}

func newRoot() *cobra.Command {
	s := new(settings)
	root := &cobra.Command{
		Use:   "nearside",
		Short: "A caching NFS gateway",
		Long: `nearside serves a distant NFS home at local speed, and keeps working while the
link is down. Exit status is 0 for success, 1 for failure and 2 for a wrong call.`,
		Example: `  nearside demo
  nearside serve --config /etc/nearside/appliance.yaml
  nearside status`,
		Version:       version(),
		Args:          knownSubcommand,
		RunE:          func(command *cobra.Command, _ []string) error { return command.Help() },
		SilenceErrors: true,
		SilenceUsage:  true,
	}
	root.SetVersionTemplate("nearside {{.Version}}\n")
	root.PersistentFlags().StringVarP(&s.configFile, "config", "c", "appliance.yaml", "the configuration `FILE`")
	root.AddCommand(
		serveCommand(s), demoCommand(), checkCommand(s), statusCommand(s), flushCommand(s),
		disconnectCommand(s), connectCommand(s), conflictsCommand(s), clusterCommand(s),
	)
	root.SetHelpCommand(helpCommand())
	return root
}

// knownSubcommand checks the arguments of a command that only groups others.
func knownSubcommand(command *cobra.Command, args []string) error {
	if len(args) == 0 {
		return nil
	}
	command.SuggestionsMinimumDistance = 2
	if near := command.SuggestionsFor(args[0]); len(near) > 0 {
		return fmt.Errorf("unknown command %q; did you mean %q?", args[0], near[0])
	}
	return fmt.Errorf("unknown command %q", args[0])
}

func noArguments(command *cobra.Command, args []string) error {
	if len(args) > 0 {
		return fmt.Errorf("%s takes no arguments, but got %q", command.Name(), args[0])
	}
	return nil
}

// helpCommand replaces cobra's, for which an unknown topic is a success.
func helpCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "help [COMMAND]",
		Short: "Describe a command",
		RunE: func(command *cobra.Command, args []string) error {
			topic, rest, err := command.Root().Find(args)
			if err := errors.Join(err, knownSubcommand(topic, rest)); err != nil {
				return err
			}
			topic.InitDefaultHelpFlag()
			topic.InitDefaultVersionFlag()
			return topic.Help()
		},
	}
}

// version is what the Go tool recorded: a tag, or a commit and its time.
func version() string {
	name := "(devel)"
	if build, ok := debug.ReadBuildInfo(); ok && build.Main.Version != "" {
		name = build.Main.Version
	}
	return fmt.Sprintf("%s %s %s/%s", name, runtime.Version(), runtime.GOOS, runtime.GOARCH)
}
