package catalog

import (
	"slices"

	"github.com/nearside/nearside/internal/fsys"
)

// TenureID names one unbroken spell of a node as a live member. A restart ends
// it, and so does a lease that runs out.
type TenureID struct {
	Node        fsys.NodeID
	Incarnation uint64
}

// Custody says which nodes keep what the edge wrote to a regular file.
type Custody struct {
	// Primary has the file's exclusive token: it orders the writes, and takes
	// them home. The token lapses with the tenure.
	Primary TenureID
	// Epoch rises with each new Primary, and fences off the earlier ones.
	Epoch uint64
	// Keepers, the primary among them, get every write.
	Keepers []Keeper
	Lapses  []Lapse
	// Cut says that a truncate may have shortened a copy since the file was clean.
	Cut bool
}

// Keeper is one copy of a file's unsent data.
type Keeper struct {
	// The Incarnation is the one in which the copy was made the same as the
	// primary's, or zero.
	TenureID
	// Whole says that the copy has every acknowledged write.
	Whole bool
}

// Lapse counts how often all that a node held of a file became void, because
// it missed a write or a revocation.
type Lapse struct {
	Node  fsys.NodeID
	Count uint64
}

// Keeper returns a node's entry, or nil.
func (c *Custody) Keeper(node fsys.NodeID) *Keeper {
	if i := slices.IndexFunc(c.Keepers, func(k Keeper) bool { return k.Node == node }); i >= 0 {
		return &c.Keepers[i]
	}
	return nil
}

// LapsesOf is a node's count.
func (c *Custody) LapsesOf(node fsys.NodeID) uint64 {
	for _, lapse := range c.Lapses {
		if lapse.Node == node {
			return lapse.Count
		}
	}
	return 0
}

// Drop takes a node off the keepers. What it holds stays valid, so it must be clean.
func (c *Custody) Drop(node fsys.NodeID) {
	c.Keepers = slices.DeleteFunc(c.Keepers, func(k Keeper) bool { return k.Node == node })
	if c.Primary.Node == node {
		c.Primary = TenureID{}
	}
}

// Void drops a node, and all that it holds of the file.
func (c *Custody) Void(node fsys.NodeID) {
	c.Drop(node)
	if i := slices.IndexFunc(c.Lapses, func(l Lapse) bool { return l.Node == node }); i >= 0 {
		c.Lapses[i].Count++
		return
	}
	c.Lapses = append(c.Lapses, Lapse{node, 1})
}
