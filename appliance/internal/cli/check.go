package cli

import (
	"errors"
	"fmt"
	"io"

	"github.com/spf13/cobra"
	"go.yaml.in/yaml/v3"

	"github.com/nearside/nearside/appliance/internal/config"
	"github.com/nearside/nearside/appliance/internal/human"
	"github.com/nearside/nearside/appliance/internal/node"
)

type checkReport struct {
	config.Report
	Warnings []string     `json:"warnings,omitempty"`
	Homes    []node.Probe `json:"homes,omitempty"`
}

func checkCommand(s *settings) *cobra.Command {
	var probe bool
	command := &cobra.Command{
		Use:   "check",
		Short: "Check the configuration and print it as it is in effect",
		Long: `Print the configuration with every default filled in, or every mistake in it.
It changes nothing and needs no running node.`,
		Example: `  nearside check
  nearside check --home --config /etc/nearside/appliance.yaml`,
		Args: noArguments,
		RunE: action(func(command *cobra.Command, _ []string) error {
			out := command.OutOrStdout()
			cfg, err := config.Load(s.configFile)
			if mistakes := new(config.Mistakes); s.json && errors.As(err, &mistakes) {
				return errors.Join(err, printJSON(out, mistakes))
			}
			if err != nil {
				return err
			}
			report := checkReport{Report: cfg.Report(), Warnings: cfg.Warnings}
			if probe {
				report.Homes = node.ProbeHomes(command.Context(), cfg)
			}
			if s.json {
				err = printJSON(out, report)
			} else {
				err = printCheck(out, command.ErrOrStderr(), report)
			}
			return errors.Join(err, failedProbes(report.Homes))
		}),
	}
	command.Flags().BoolVar(&probe, "home", false, "also ask each home for its top directory")
	s.addJSONFlag(command)
	return command
}

// printCheck keeps out a valid configuration, by making comments of the probes.
func printCheck(out, warnings io.Writer, report checkReport) error {
	encoder := yaml.NewEncoder(out)
	encoder.SetIndent(2)
	if err := errors.Join(encoder.Encode(report.Report), encoder.Close()); err != nil {
		return err
	}
	for _, probe := range report.Homes {
		verdict := "FAILED"
		if probe.OK {
			verdict = "ok"
		}
		fmt.Fprintf(out, "# %s: %s: %s: %s\n", probe.Export, human.Text(probe.Home), verdict, probe.Detail)
	}
	for _, warning := range report.Warnings {
		fmt.Fprintln(warnings, "warning:", warning)
	}
	return nil
}

func failedProbes(probes []node.Probe) error {
	var failures []error
	for _, probe := range probes {
		if !probe.OK {
			failures = append(failures, fmt.Errorf("the home of %s, %s, cannot be used: %s", probe.Export, probe.Home, probe.Detail))
		}
	}
	return errors.Join(failures...)
}
