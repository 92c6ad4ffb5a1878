package floating

import (
	"cmp"
	"hash/fnv"
	"net/netip"
	"slices"

	"github.com/nearside/nearside/internal/fsys"
	"github.com/nearside/nearside/layout"
)

// assign gives each address to one of the able nodes, which are among all. No
// able node gets two more than another.
//
// It deals the addresses to all nodes first, and then deals again only those of
// nodes that are not able. So one node's death or return moves nothing else.
func assign(addresses []netip.Addr, all, able []fsys.NodeID) map[netip.Addr]fsys.NodeID {
	holders := make(map[netip.Addr]fsys.NodeID, len(addresses))
	deal(holders, addresses, all)
	for address, node := range holders {
		if !slices.Contains(able, node) {
			delete(holders, address)
		}
	}
	deal(holders, addresses, able)
	return holders
}

// deal is rendezvous hashing with bounded loads: each address without a holder
// goes to the best of its nodes that has room.
func deal(holders map[netip.Addr]fsys.NodeID, addresses []netip.Addr, nodes []fsys.NodeID) {
	if len(nodes) == 0 {
		return
	}
	share, spare := len(addresses)/len(nodes), len(addresses)%len(nodes)
	loads := make(map[fsys.NodeID]int, len(nodes))
	give := func(address netip.Addr, node fsys.NodeID) {
		holders[address] = node
		if loads[node]++; loads[node] > share {
			spare--
		}
	}
	for address, node := range holders {
		give(address, node)
	}
	byKey := func(a, b netip.Addr) int { return cmp.Or(cmp.Compare(keyOf(a), keyOf(b)), a.Compare(b)) }
	addresses = slices.SortedFunc(slices.Values(addresses), byKey)
	// Every first choice comes before any second choice, so that an address
	// that is turned away does not push out another in its turn.
	for choice := range nodes {
		for _, address := range addresses {
			if holders[address] != 0 {
				continue
			}
			if node := keyOf(address).Rank(nodes)[choice]; loads[node] < share || loads[node] == share && spare > 0 {
				give(address, node)
			}
		}
	}
}

func keyOf(address netip.Addr) layout.Key {
	hash := fnv.New64a()
	_, _ = hash.Write(address.AsSlice())
	return layout.Key(hash.Sum64())
}
