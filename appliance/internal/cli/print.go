package cli

import (
	"cmp"
	"fmt"
	"io"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/nearside/nearside/appliance/internal/admin"
	"github.com/nearside/nearside/appliance/internal/human"
)

// The admin API has already made every name and cause harmless.

func newTable(w io.Writer) *tabwriter.Writer { return tabwriter.NewWriter(w, 0, 0, 2, ' ', 0) }

func printStatus(w io.Writer, status admin.Status) error {
	if len(status.Exports) == 0 {
		return printCluster(w, status)
	}
	table := newTable(w)
	fmt.Fprintln(table, "EXPORT\tLINK\tQUEUED\tDIRTY\tCACHED\tCONFLICTS\tFROM HOME\tTO HOME")
	for _, export := range status.Exports {
		fmt.Fprintf(table, "%s\t%s\t%d\t%s\t%s\t%d\t%s\t%s\n", export.Path, export.Link, export.QueuedUpdates,
			human.Size(export.DirtyBytes), human.Size(export.CachedBytes), export.Conflicts,
			human.Size(export.BytesFromHome), human.Size(export.BytesToHome))
	}
	for _, export := range status.Exports {
		if export.Link != admin.Connected {
			fmt.Fprintln(table, describeLink(export))
		}
		if export.Conflicts > 0 {
			fmt.Fprintf(table, "%s has held updates; see \"nearside conflicts list\".\n", export.Path)
		}
	}
	fmt.Fprintln(table)
	if err := table.Flush(); err != nil {
		return err
	}
	return printCluster(w, status)
}

func printCluster(w io.Writer, status admin.Status) error {
	table := newTable(w)
	fmt.Fprintln(table, "MEMBER\tALIVE\tLEADER\tSTATE\tROLES\tADDRESS")
	yesNo := map[bool]string{true: "yes", false: "no"}
	for _, member := range status.Members {
		state := "down"
		switch {
		case member.Up && member.Leaving:
			state = "leaving"
		case member.Up:
			state = "up"
		}
		fmt.Fprintf(table, "%s\t%s\t%s\t%s\t%s\t%s\n", member.Name, yesNo[member.Alive], yesNo[member.Leader],
			state, strings.Join(member.Roles, ","), cmp.Or(member.Address, "-"))
	}
	switch status.State {
	case admin.Starting:
		fmt.Fprintf(table, "\nNO QUORUM YET: %s serves nothing until a majority of its cluster answers. Its log says what it waits for.\n", status.Name)
	case admin.NoQuorum:
		fmt.Fprintf(table, "\nNO QUORUM: %s serves nothing until it reaches a majority again. What is shown may be out of date.\n", status.Name)
	}
	if status.Redundancy != nil {
		fmt.Fprintf(table, "\n%s\n", describeRedundancy(*status.Redundancy))
	}
	return table.Flush()
}

func describeRedundancy(r admin.Redundancy) string {
	state := fmt.Sprintf("copies is %d, with %s up to hold them", r.Copies, human.Count(r.Nodes, "node"))
	switch {
	case r.Refusing:
		return fmt.Sprintf("TOO FEW NODES: %s. No write is taken until more are up.", state)
	case r.Nodes < r.Copies:
		return fmt.Sprintf("TOO FEW NODES: %s. Writes go on with fewer copies, so the loss of a disk may lose what home lacks.", state)
	case r.FilesShort > 0:
		return fmt.Sprintf("TOO FEW COPIES of %s on this node, until copying ends: %s.", human.Count(r.FilesShort, "unsent file"), state)
	default:
		return fmt.Sprintf("Redundancy: %s.", state)
	}
}

func describeLink(export admin.ExportStatus) string {
	switch {
	case export.Link == admin.Connected:
		return export.Path + " is connected."
	case export.Paused:
		return export.Path + ` is disconnected until "nearside connect".`
	case export.LinkCause == "":
		return export.Path + " is trying to reach home."
	default:
		return fmt.Sprintf("%s is trying to reach home: %s", export.Path, export.LinkCause)
	}
}

// printLinks describes the link of one export, or of all if only is empty.
func printLinks(w io.Writer, status admin.Status, only string) {
	for _, export := range status.Exports {
		if only == "" || only == export.Path {
			fmt.Fprintln(w, describeLink(export))
		}
	}
}

// printOutages says why a flush of target may be about to wait.
func printOutages(w io.Writer, status admin.Status, target string) {
	for _, export := range status.Exports {
		concerned := target == "" || strings.HasPrefix(target+"/", strings.TrimSuffix(export.Path, "/")+"/")
		if concerned && export.Link != admin.Connected && export.QueuedUpdates > 0 {
			fmt.Fprintln(w, "Waiting:", describeLink(export))
		}
	}
}

func printConflicts(w io.Writer, conflicts admin.Conflicts) error {
	if len(conflicts.Updates) == 0 {
		_, err := fmt.Fprintln(w, "Nothing is held.")
		return err
	}
	table := newTable(w)
	fmt.Fprintln(table, "PATH\tKIND\tOPERATION\tSINCE\tCAUSE")
	for _, held := range conflicts.Updates {
		fmt.Fprintf(table, "%s\t%s\t%s\t%s\t%s\n", held.Path, held.Kind, held.Operation, held.Since.Format(time.RFC3339), held.Cause)
	}
	if conflicts.More {
		fmt.Fprintf(table, "These are the first %d; more are held.\n", len(conflicts.Updates))
	}
	return table.Flush()
}
