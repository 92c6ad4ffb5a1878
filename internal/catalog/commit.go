package catalog

import (
	"context"
	"fmt"
	"maps"
	"slices"
)

// A group takes no more transactions once it has this many writes.
const groupWrites = 4096

type request struct {
	change func(*Tx) error
	err    error
	done   chan struct{}
}

// Do runs change as a transaction, after all earlier ones. If change returns
// nil, Do returns once its writes survive power loss and readers see them;
// otherwise nothing is written.
//
// Transactions run one at a time, so change must be quick. It should have no
// effect outside the Tx but to set its caller's results.
func (c *Catalog) Do(change func(*Tx) error) error {
	r := &request{change: change, done: make(chan struct{})}
	select {
	case c.requests <- r:
		<-r.done
		return r.err
	case <-c.stopped.Done():
		return context.Cause(c.stopped)
	}
}

// commitRequests gives all the transactions that are waiting one log entry.
func (c *Catalog) commitRequests() {
	for c.stopped.Err() == nil {
		select {
		case first := <-c.requests:
			c.commitGroup(first)
		case <-c.stopped.Done():
		}
	}
}

func (c *Catalog) commitGroup(next *request) {
	var group []*request
	writes := map[key][]byte{}
	for next != nil {
		next.err = c.run(next.change, writes)
		group, next = append(group, next), nil
		if len(writes) < groupWrites {
			select {
			case next = <-c.requests:
			default:
			}
		}
	}
	err := c.commit(writes)
	for _, r := range group {
		if err != nil {
			r.err = err // even a refusal may rest on writes that were lost
		}
		close(r.done)
	}
}

func (c *Catalog) commit(writes map[key][]byte) error {
	if len(writes) == 0 {
		return nil
	}
	entry := logEntry{writes: make([]write, 0, len(writes))}
	for _, k := range slices.Sorted(maps.Keys(writes)) {
		entry.writes = append(entry.writes, write{k, writes[k]})
	}
	if err := c.log.commit(&entry); err != nil {
		// The entry may yet be in the log, so no later one can be built safely.
		c.stop(fmt.Errorf("write the catalog's log: %w", err))
		return context.Cause(c.stopped)
	}
	return nil
}
