package catalog

import (
	"context"
	"fmt"
	"time"

	"github.com/cockroachdb/pebble/v2"
)

// A group takes no more transactions once it has this many writes, or members.
const groupWrites = 4096

type request struct {
	change   func(*Tx) error
	deadline time.Time // for finding a quorum
	err      error
	done     chan struct{}
}

// basis is the state that a group of transactions reads.
type basis struct {
	reader pebble.Reader
	index  Index
}

// Do runs change as a transaction, after all earlier ones on any node. If Do
// returns nil, the writes survive power loss and readers everywhere see them.
// After any other result but ErrClosed or a broken catalog, nothing was written.
//
// Transactions run one at a time, so change must be quick. It may be run more
// than once, and should have no effect outside the Tx but to set its caller's
// results.
//
// Without a quorum, Do fails with ErrNoQuorum after about ten seconds. But if
// the quorum is lost while the writes are on their way, Do waits for as long as
// it takes to learn what became of them.
func (c *Catalog) Do(change func(*Tx) error) error {
	r := &request{change: change, done: make(chan struct{})}
	var expired <-chan time.Time
	if c.cluster != nil {
		r.deadline, expired = time.Now().Add(c.tuning.patience), time.After(c.tuning.patience)
	}
	select {
	case c.requests <- r:
		<-r.done
		return r.err
	case <-expired:
		return ErrNoQuorum
	case <-c.stopped.Done():
		return context.Cause(c.stopped)
	}
}

// group is the transactions that share one log entry.
type group struct{ requests []*request }

func (c *Catalog) commitRequests() {
	for c.stopped.Err() == nil {
		select {
		case first := <-c.requests:
			g := &group{[]*request{first}}
			if c.cluster == nil {
				g.finish(c, c.commitAlone(g))
			} else {
				g.finish(c, c.cluster.commit(g))
			}
		case <-c.stopped.Done():
		}
	}
}

// run runs the group's transactions, and takes in those that are waiting.
func (g *group) run(c *Catalog, on basis) map[key][]byte {
	writes := map[key][]byte{}
	for i := 0; i < len(g.requests); i++ {
		g.requests[i].err = c.run(g.requests[i].change, on, writes)
		if i == len(g.requests)-1 && max(len(writes), len(g.requests)) < groupWrites {
			select {
			case next := <-c.requests:
				g.requests = append(g.requests, next)
			default:
			}
		}
	}
	return writes
}

func (g *group) finish(c *Catalog, err error) {
	if err == nil {
		_ = c.awaitAnnounced(c.Index()) // it is committed, even if the catalog stops now
	}
	for _, r := range g.requests {
		if err != nil {
			r.err = err // even a refusal may rest on writes that were lost
		}
		close(r.done)
	}
}

func (c *Catalog) commitAlone(g *group) error {
	base := c.Index()
	writes := g.run(c, basis{c.db, base})
	if len(writes) == 0 {
		return nil
	}
	future := c.log.raft.Apply(encode(newEntry(base, writes)), 0)
	if err := outcomeOf(future, future.Error()); err != nil {
		// The entry may yet be in the log, so no later one can be built safely.
		c.stop(fmt.Errorf("write the catalog's log: %w", err))
		return context.Cause(c.stopped)
	}
	return nil
}
