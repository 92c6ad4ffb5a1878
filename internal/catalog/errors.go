package catalog

import (
	"context"
	"errors"
	"fmt"

	"github.com/nearside/nearside/internal/fsys"
	"github.com/nearside/nearside/internal/mesh"
)

var (
	// ErrClosed is returned by Do after Close. In a cluster, a Do that Close
	// cuts short may yet take effect.
	ErrClosed = errors.New("the catalog is closed")
	// ErrNoQuorum says that nothing was done. It matches fsys.ErrBusy.
	ErrNoQuorum error = busyError("this node is not in touch with a majority of the cluster")
	// ErrFenced says that a tenure is over. It matches fsys.ErrBusy.
	ErrFenced error = busyError("this node was marked down, and has lost its tokens")
)

type busyError string

func (e busyError) Error() string { return string(e) }
func (e busyError) Unwrap() error { return fsys.ErrBusy }

var (
	errLeft      = fmt.Errorf("%w: this node has left its cluster", ErrClosed)
	errRemoved   = errors.New("this node was removed from its cluster; to join again, delete its data directory")
	errInCluster = errors.New("this data directory belongs to a cluster of several nodes, so it cannot run without the cluster's settings")

	errNotLeader = errors.New("the cluster has no leader, or a new one")
	// errNotYet marks a refusal that time may lift.
	errNotYet = errors.New("not yet")
)

func init() {
	for name, err := range map[string]error{
		"Closed": ErrClosed, "NoQuorum": ErrNoQuorum, "Fenced": ErrFenced,
		"Removed": errRemoved, "NotLeader": errNotLeader, "NotYet": errNotYet,
	} {
		mesh.RegisterError("catalog."+name, err)
	}
}

// curable reports whether a node that is kept out should go on trying.
func curable(err error) bool { return passing(err) || errors.Is(err, errNotYet) }

// passing reports whether a call to the leader may do better if repeated.
func passing(err error) bool {
	return errors.Is(err, errNotLeader) || errors.Is(err, mesh.ErrUnreachable) || errors.Is(err, fsys.ErrBusy) ||
		errors.Is(err, context.Canceled) || errors.Is(err, context.DeadlineExceeded)
}
