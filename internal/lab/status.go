package lab

import (
	"encoding/json"
	"fmt"
	"slices"
)

// NodeStatus is what the status command says.
type NodeStatus struct {
	State      string
	Exports    []ExportStatus
	Members    []MemberStatus
	Redundancy struct {
		FilesShort int `json:"files_short"`
		Degraded   bool
	}
}

// Serving reports whether the node has a quorum and is not leaving.
func (s NodeStatus) Serving() bool { return s.State == "serving" }

// Whole reports whether the node serves in a cluster of so many nodes, sees them
// all up, and has all the copies of its unsent data.
func (s NodeStatus) Whole(nodes int) bool {
	return s.Serving() && len(s.Members) == nodes && s.Redundancy.FilesShort == 0 &&
		!slices.ContainsFunc(s.Members, func(m MemberStatus) bool { return !m.Up })
}

// ExportStatus is what the status command says of an export.
type ExportStatus struct {
	Link          string `json:"link"`
	QueuedUpdates int    `json:"queued_updates"`
	DirtyBytes    int64  `json:"dirty_bytes"`
	CachedBytes   int64  `json:"cached_bytes"`
	Conflicts     int    `json:"conflicts"`
	BytesToHome   int64  `json:"bytes_to_home"`
}

// MemberStatus is what the status command says of a node of the cluster.
type MemberStatus struct {
	Name       string
	Up, Leader bool
}

// NodeStatus runs the status command.
func (a *Appliance) NodeStatus() (status NodeStatus, err error) {
	output, err := a.Command("status", "--json")
	if err != nil {
		return status, err
	}
	if err := json.Unmarshal(output, &status); err != nil {
		return status, fmt.Errorf("nearside status printed %q: %w", output, err)
	}
	return status, nil
}

// Status returns the status of the one export.
func (a *Appliance) Status() (ExportStatus, error) {
	status, err := a.NodeStatus()
	if err != nil {
		return ExportStatus{}, err
	}
	if len(status.Exports) != 1 {
		return ExportStatus{}, fmt.Errorf("the status has not one export: %+v", status)
	}
	return status.Exports[0], nil
}
