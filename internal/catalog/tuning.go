package catalog

import (
	"time"

	"github.com/nearside/nearside/internal/mesh"
)

// tuning holds what tests shorten or replace. All nodes must use the same lease.
type tuning struct {
	// lease is how long a node may read and act after asking the leader. It
	// asks ten times as often.
	lease time.Duration
	// election is how long a follower goes without a leader, at the least.
	election time.Duration
	// turn is how long a writer may keep the write token at its first try.
	turn time.Duration
	// patience is how long a caller waits for a quorum.
	patience time.Duration
	// founding is how long a majority of the founders waits for the rest.
	founding time.Duration
	// goodbye bounds each step of a clean Close.
	goodbye time.Duration

	// After snapshotAfter entries, the log is cut down to trailingEntries.
	snapshotAfter, trailingEntries uint64
	snapshotCheck                  time.Duration

	deriveKeys func(secret []byte) (*mesh.Keys, error)
	faults     mesh.Faults
}

var defaultTuning = tuning{
	lease:    3 * time.Second,
	election: 600 * time.Millisecond,
	turn:     500 * time.Millisecond,
	patience: 10 * time.Second,
	founding: 15 * time.Second,
	goodbye:  time.Second,

	snapshotAfter:   32768,
	trailingEntries: 4096,
	snapshotCheck:   10 * time.Second,

	deriveKeys: mesh.DeriveKeys,
}

const (
	// retryPause separates tries of a call that failed at once.
	retryPause = 25 * time.Millisecond
	// surveyPause separates a node's looks for its cluster.
	surveyPause = 200 * time.Millisecond
	// surveyLimit is how long each look waits for answers.
	surveyLimit = 2 * time.Second
)
