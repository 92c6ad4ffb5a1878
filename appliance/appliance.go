// Package appliance is the nearside program: its configuration, its commands,
// and the wiring of a node.
package appliance

import (
	"os"

	"github.com/nearside/nearside/appliance/internal/cli"
)

// Main runs the command in args, which leave out the program's name. It
// returns the exit status: 0 for success, 1 for failure, 2 for a wrong call.
func Main(args []string) int { return cli.Run(args, os.Stdout, os.Stderr) }
