// Package admin is the HTTP API through which commands reach a running node:
// its messages, its server and its client.
package admin

import (
	"context"
	"errors"
	"time"
)

// ErrNotFound matches a Node's error for an export, a path or a member that is not there.
var ErrNotFound = errors.New("not found")

// Node is what the API acts on. Paths are as clients see them, and may hold
// any bytes. An empty path or export stands for all exports.
type Node interface {
	Status() Status
	// Held lists at most limit updates that wait for an admin.
	Held(limit int) ([]HeldUpdate, error)
	// Flush returns nil once all that was queued under path is stable at home.
	Flush(ctx context.Context, path string) error
	// SetPaused begins or ends a planned outage.
	SetPaused(export string, paused bool) error
	// Leave takes the node out of its cluster and then stops it. It is undone
	// if ctx ends first.
	Leave(ctx context.Context) error
	// Remove takes a member that is down out of the cluster.
	Remove(ctx context.Context, name string, force bool) error
}

// Status is the state of a node.
type Status struct {
	Name    string         `json:"name"`
	State   State          `json:"state"`
	Exports []ExportStatus `json:"exports"`
	Members []Member       `json:"members"`
	// Redundancy is nil on a lone node, on a witness, and while Starting.
	Redundancy *Redundancy `json:"redundancy,omitempty"`
}

// Link says whether home can be used.
type Link string

// The states of a link.
const (
	Connected    Link = "connected"
	Disconnected Link = "disconnected"
)

// ExportStatus is the state of one export.
type ExportStatus struct {
	Path          string `json:"path"`
	Link          Link   `json:"link"`
	LinkCause     string `json:"link_cause"` // why it is disconnected
	Paused        bool   `json:"paused"`     // by the disconnect command
	QueuedUpdates int    `json:"queued_updates"`
	DirtyBytes    int64  `json:"dirty_bytes"`
	CachedBytes   int64  `json:"cached_bytes"`
	Conflicts     int    `json:"conflicts"`
	BytesFromHome int64  `json:"bytes_from_home"`
	BytesToHome   int64  `json:"bytes_to_home"`
}

// HoldKind says why an update is held.
type HoldKind string

// An update clashed with a change at home, or home would not take it.
const (
	Conflict HoldKind = "conflict"
	Refused  HoldKind = "refused"
)

// HeldUpdate is an update that is kept but not applied.
type HeldUpdate struct {
	Path string `json:"path"`
	// RawPath is set by the server where it had to put escapes in Path.
	RawPath   []byte    `json:"path_base64,omitempty"`
	Kind      HoldKind  `json:"kind"`
	Operation string    `json:"operation"`
	Cause     string    `json:"cause"`
	Since     time.Time `json:"since"`
}

// Conflicts lists the held updates.
type Conflicts struct {
	Updates []HeldUpdate `json:"conflicts"`
	More    bool         `json:"more"` // there are more than the API lists
}

// failure is the body of every answer but 200.
type failure struct {
	Error string `json:"error"`
}
