package custody

import (
	"slices"
	"sync"
	"time"

	"github.com/nearside/nearside/internal/catalog"
	"github.com/nearside/nearside/internal/fsys"
)

// Holders lists the nodes that can take on data: those that are up and not
// witnesses, without the leaving ones unless no others are left.
func Holders(view catalog.View) []fsys.NodeID {
	var staying, leaving []fsys.NodeID
	for _, m := range view.Members {
		switch {
		case !m.Up || m.Roles&catalog.Witness != 0:
		case m.Leaving:
			leaving = append(leaving, m.Node)
		default:
			staying = append(staying, m.Node)
		}
	}
	if staying == nil {
		return leaving
	}
	return staying
}

// Others lists the nodes besides self that are up and have a store, leaving or not.
func Others(view catalog.View, self fsys.NodeID) (ids []fsys.NodeID) {
	for _, m := range view.Members {
		if m.Up && m.Node != self && m.Roles&catalog.Witness == 0 {
			ids = append(ids, m.Node)
		}
	}
	return ids
}

func isUp(view catalog.View, node fsys.NodeID) bool {
	m := view.Member(node)
	return m != nil && m.Up
}

// Primary says which node has a file's token, or is next to take it. Zero
// means that the file is clean and any node may.
func Primary(node *catalog.Inode, view catalog.View) (fsys.NodeID, error) {
	c := &node.Custody
	if view.Live(c.Primary) {
		return c.Primary.Node, nil
	}
	var best fsys.NodeID
	bestScore, anyMember := 0, false
	for _, keeper := range c.Keepers {
		m := view.Member(keeper.Node)
		if m == nil || !keeper.Whole {
			continue
		}
		anyMember = true
		// One that never stopped also has the unstable writes, and remembers the calls.
		score := 1
		if !m.Leaving {
			score++
		}
		if view.Live(keeper.TenureID) {
			score += 2
		}
		if m.Up && score > bestScore {
			best, bestScore = keeper.Node, score
		}
	}
	switch {
	case best != 0 || node.Queued.Data == 0:
		return best, nil
	case anyMember:
		return 0, errKeepersDown
	}
	return 0, ErrLost
}

// Assign gives a file that tx has just made to this node and its mirrors. No
// node holds any of it, so all copies are alike.
func (s *Service) Assign(tx *catalog.Tx, node *catalog.Inode) {
	view := tx.View()
	for _, id := range s.candidates(node, view) {
		if len(node.Custody.Keepers) < s.Copies {
			node.Custody.Keepers = append(node.Custody.Keepers, catalog.Keeper{TenureID: view.Member(id).TenureID, Whole: true})
		}
	}
	if len(node.Custody.Keepers) > 0 {
		node.Custody.Primary = node.Custody.Keepers[0].TenureID
	}
}

// candidates lists the holders that are not keepers yet, best first. This node
// is best, since a write to it saves a message.
func (s *Service) candidates(node *catalog.Inode, view catalog.View) []fsys.NodeID {
	ids := slices.DeleteFunc(s.Rank(node.ID, Holders(view)), func(id fsys.NodeID) bool {
		return node.Custody.Keeper(id) != nil || s.peers.trouble(id) != nil
	})
	if at := slices.Index(ids, s.self); at > 0 {
		ids = slices.Insert(slices.Delete(ids, at, at+1), 0, s.self)
	}
	return ids
}

// census counts a file's keepers that can go on keeping it.
type census struct {
	wanted, present, whole int
	// unaligned counts those that are up and may differ from the primary.
	unaligned int
	// surplus are those to let go: down, leaving, or more than wanted.
	surplus []fsys.NodeID
}

func (s *Service) censusOf(node *catalog.Inode, view catalog.View) census {
	holders := Holders(view)
	c := census{wanted: min(s.Copies, len(holders))}
	primary := node.Custody.Primary.Node
	if slices.Contains(holders, primary) {
		c.present, c.whole = 1, 1
	}
	for _, keeper := range node.Custody.Keepers {
		switch {
		case keeper.Node == primary:
			continue
		case !slices.Contains(holders, keeper.Node) || c.whole >= c.wanted:
			c.surplus = append(c.surplus, keeper.Node)
			continue
		case keeper.Whole:
			c.whole++
		}
		if c.present++; !isAligned(keeper, view) {
			c.unaligned++
		}
	}
	return c
}

// isIrreplaceable reports whether a dirty file would stay short of a copy without a node's.
func (s *Service) isIrreplaceable(id fsys.NodeID, node *catalog.Inode, view catalog.View) bool {
	keeper, c := node.Custody.Keeper(id), s.censusOf(node, view)
	return node.Queued.Data > 0 && keeper != nil && keeper.Whole && !slices.Contains(c.surplus, id) &&
		c.present <= c.wanted && len(s.candidates(node, view)) == 0
}

func isAligned(keeper catalog.Keeper, view catalog.View) bool {
	return keeper.Whole && view.Live(keeper.TenureID)
}

const (
	// troubleLasts is how long a node that failed as a mirror is not asked again.
	troubleLasts = 2 * time.Second
	// roomLasts is how long a node's word on its room counts, since other
	// primaries fill it too.
	roomLasts = 100 * time.Millisecond
)

// peers is what this node last heard of the others' stores.
type peers struct {
	mu    sync.Mutex
	known map[fsys.NodeID]peer
}

type peer struct {
	room    int64
	heard   time.Time // of room
	failure error
	failed  time.Time
}

func (p *peers) update(id fsys.NodeID, change func(*peer)) peer {
	p.mu.Lock()
	defer p.mu.Unlock()
	known := p.known[id]
	if change != nil {
		if change(&known); p.known == nil {
			p.known = map[fsys.NodeID]peer{}
		}
		p.known[id] = known
	}
	return known
}

func (p *peers) room(id fsys.NodeID) int64 {
	if known := p.update(id, nil); time.Since(known.heard) < roomLasts {
		return known.room
	}
	return 0
}

func (p *peers) trouble(id fsys.NodeID) error {
	if known := p.update(id, nil); time.Since(known.failed) < troubleLasts {
		return known.failure
	}
	return nil
}
