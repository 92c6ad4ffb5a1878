package catalog

import (
	"context"
	"fmt"
	"math/rand/v2"
	"time"

	"github.com/nearside/nearside/internal/fsys"
	"github.com/nearside/nearside/internal/mesh"
)

// groupTable holds each node's last group: node -> groupID.
const groupTable = 'w'

const maxEntryBytes = mesh.MaxMessage - 1<<10

// groupID names one run of a group. It is written with the group's entry, so
// that a writer who heard no answer can look the outcome up.
type groupID uint64

func (g *groupID) fields(c *codec) { number(c, g) }

func groupKey(node fsys.NodeID) key { return makeKey(groupTable, uint64(node)) }

// commit runs a group under the cluster's write token, and again for as long
// as another entry gets in first.
func (n *cluster) commit(g *group) error {
	deadline := g.requests[0].deadline
	for try := 0; ; try++ {
		if done, err := n.tryCommit(g, try, deadline); done || err != nil {
			return err
		}
		deadline = time.Now().Add(n.tuning.patience)
	}
}

func (n *cluster) tryCommit(g *group, try int, deadline time.Time) (done bool, err error) {
	ctx, cancel := context.WithDeadlineCause(n.stopped, deadline, ErrNoQuorum)
	defer cancel()
	id := groupID(rand.Uint64())
	turn, err := askLeader(ctx, n, turnMethod, turnRequest{Group: id, Try: try})
	if err != nil {
		return false, err
	}
	if err := n.awaitApplied(ctx, turn.Index); err != nil {
		return false, err
	}
	base, writes, err := n.runOnSnapshot(g)
	if err != nil {
		return false, err
	}
	if len(writes) == 0 {
		return n.confirmBase(id, base)
	}
	writes[groupKey(n.self)] = encode(&id)
	return n.submit(id, newEntry(base, writes))
}

// runOnSnapshot shields the transactions from entries that arrive if the token
// lapses.
func (n *cluster) runOnSnapshot(g *group) (Index, map[key][]byte, error) {
	n.view.RLock()
	on := basis{n.db.NewSnapshot(), n.Index()}
	n.view.RUnlock()
	defer func() { _ = on.reader.Close() }()
	if err := n.awaitAnnounced(on.index); err != nil {
		return 0, nil, err
	}
	return on.index, g.run(n.Catalog, on), nil
}

// confirmBase reports whether a group that wrote nothing read the latest state.
func (n *cluster) confirmBase(id groupID, base Index) (bool, error) {
	ctx, cancel := n.patiently(n.stopped)
	defer cancel()
	reply, err := askLeader(ctx, n, commitMethod, commitRequest{Group: id, Entry: encode(&logEntry{base: base})})
	return reply.Accepted, err
}

// submit offers an entry until its fate is known. Offering it twice is safe:
// only one entry can follow its base.
func (n *cluster) submit(id groupID, entry *logEntry) (accepted bool, err error) {
	request := commitRequest{Group: id, Entry: encode(entry)}
	if len(request.Entry) > maxEntryBytes {
		return false, fmt.Errorf("a change of %d bytes to the catalog is over the limit of %d", len(request.Entry), maxEntryBytes)
	}
	for n.Index() == entry.base {
		reply, err := callLeader(n.stopped, n, commitMethod, request)
		switch {
		case err == nil && reply.Accepted:
			return true, n.applyCommitted(entry, reply.Index)
		case err == nil:
			err = n.awaitApplied(n.stopped, entry.base+1)
		default:
			err = pause(n.stopped, retryPause)
		}
		if err != nil {
			return false, err
		}
	}
	n.view.RLock()
	defer n.view.RUnlock()
	var last groupID
	if _, err := n.load(groupKey(n.self), &last); err != nil {
		n.stop(err)
		return false, err
	}
	return last == id, nil
}
