package floating

import (
	"maps"
	"math/rand/v2"
	"net/netip"
	"slices"
	"testing"

	"github.com/nearside/nearside/internal/fsys"
)

func TestAssignIsEvenAgreedAndSteady(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 0))
	movedByJoins, leastByJoins := 0, 0
	for range 300 {
		addresses := make([]netip.Addr, 1+random.IntN(16))
		for i := range addresses {
			addresses[i] = netip.AddrFrom4([4]byte{192, 0, 2, byte(i)})
		}
		all := make([]fsys.NodeID, 2+random.IntN(6))
		for i := range all {
			all[i] = fsys.NodeID(random.Uint64())
		}
		before := assign(addresses, all, all)
		for dead := range all {
			able := all[dead:]
			holders := assign(addresses, all, able)
			loads := map[fsys.NodeID]int{}
			for _, address := range addresses {
				was, is := before[address], holders[address]
				if loads[is]++; !slices.Contains(able, is) || is != was && slices.Contains(able, was) {
					t.Fatalf("%s went from %d to %d, of %v", address, was, is, able)
				}
			}
			for _, node := range able {
				if over := loads[node] - len(addresses)/len(able); over != 0 && over != 1 {
					t.Fatalf("loads %v on %v", loads, able)
				}
			}
			if other := assign(reversed(addresses), reversed(all), reversed(able)); !maps.Equal(other, holders) {
				t.Fatalf("in another order, %v became %v", holders, other)
			}
		}
		for address, was := range assign(addresses, all[1:], all[1:]) {
			if before[address] != was {
				movedByJoins++
			}
			if before[address] == all[0] {
				leastByJoins++
			}
		}
		if holders := assign(addresses, all, nil); len(holders) > 0 {
			t.Fatalf("with no able node: %v", holders)
		}
	}
	// No choice that goes by the members alone is both even and the least in every case.
	if movedByJoins > leastByJoins*4/3 {
		t.Errorf("joins moved %d addresses, where %d had to move", movedByJoins, leastByJoins)
	}
}

func reversed[T any](list []T) []T {
	list = slices.Clone(list)
	slices.Reverse(list)
	return list
}
