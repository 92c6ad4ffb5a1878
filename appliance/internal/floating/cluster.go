package floating

import (
	"context"
	"maps"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/nearside/nearside/appliance/internal/clientconn"
	"github.com/nearside/nearside/internal/buffers"
	"github.com/nearside/nearside/internal/catalog"
	"github.com/nearside/nearside/internal/fsys"
	"github.com/nearside/nearside/internal/mesh"
)

const (
	tellTimeout = time.Second
	// retell mends a list that a former holder's late word has replaced.
	retell = 5 * time.Second
)

// report lists a holder's connections to one address.
type report struct {
	Address     string
	Connections [][2]string // server and client
}

var reportMethod = mesh.Method[report, struct{}]{Name: "floating.connections"}

// Run holds this node's share of the addresses until ctx ends, and then gives
// them up. serving returns the latest tenure in which the node took calls.
func (k *Keeper) Run(ctx context.Context, cat *catalog.Catalog, serving func() *catalog.Tenure) {
	reportMethod.Handle(cat.Mesh(), func(_ context.Context, _ fsys.NodeID, r report, _ []byte) (struct{}, *buffers.Buffer, error) {
		address, connections, err := r.parse()
		if err == nil {
			k.hear(address, connections)
		}
		return struct{}{}, nil, err
	})
	c := &cluster{catalog: cat, serving: serving}
	for _, s := range k.slots {
		c.addresses = append(c.addresses, s.address())
	}
	k.keep(ctx, c)
}

func reportOf(address netip.Addr, connections []clientconn.Ends) report {
	r := report{Address: address.String()}
	for _, ends := range connections {
		r.Connections = append(r.Connections, [2]string{ends.Server.String(), ends.Client.String()})
	}
	return r
}

func (r report) parse() (netip.Addr, []clientconn.Ends, error) {
	address, err := netip.ParseAddr(r.Address)
	connections := make([]clientconn.Ends, min(len(r.Connections), maxConnections))
	for i := 0; i < len(connections) && err == nil; i++ {
		if connections[i].Server, err = netip.ParseAddrPort(r.Connections[i][0]); err == nil {
			connections[i].Client, err = netip.ParseAddrPort(r.Connections[i][1])
		}
	}
	return address, connections, err
}

// cluster is the group of a Keeper that runs on a catalog.
type cluster struct {
	catalog   *catalog.Catalog
	serving   func() *catalog.Tenure
	addresses []netip.Addr

	// Only share uses these. mine follows from all and able.
	all, able []fsys.NodeID
	mine      []netip.Addr

	// Only tell uses these. Every node in toldTo has heard told.
	told   map[netip.Addr][]clientconn.Ends
	toldTo map[catalog.TenureID]time.Time
}

func (c *cluster) share() []netip.Addr {
	var all, able []fsys.NodeID
	for _, member := range c.catalog.LastView().Members {
		if member.Roles&catalog.Application == 0 {
			continue
		}
		if all = append(all, member.Node); member.Up && !member.Leaving {
			able = append(able, member.Node)
		}
	}
	if !slices.Equal(all, c.all) || !slices.Equal(able, c.able) {
		c.all, c.able, c.mine = all, able, nil
		for address, node := range assign(c.addresses, all, able) {
			if node == c.catalog.Self() {
				c.mine = append(c.mine, address)
			}
		}
	}
	return c.mine
}

func (c *cluster) valid() bool { return c.serving().Valid() == nil }

func (c *cluster) tell(ctx context.Context, connections map[netip.Addr][]clientconn.Ends) {
	if !maps.EqualFunc(connections, c.told, slices.Equal) {
		c.told, c.toldTo = connections, make(map[catalog.TenureID]time.Time)
	}
	if len(connections) == 0 {
		return
	}
	maps.DeleteFunc(c.toldTo, func(_ catalog.TenureID, at time.Time) bool { return time.Since(at) > retell })
	ctx, cancel := context.WithTimeout(ctx, tellTimeout)
	defer cancel()

	members := c.catalog.LastView().Members
	heard := make([]bool, len(members))
	var calls sync.WaitGroup
	for i, member := range members {
		if _, knows := c.toldTo[member.TenureID]; knows || !member.Up || member.Roles&catalog.Application == 0 || member.Node == c.catalog.Self() {
			continue
		}
		calls.Go(func() {
			for address, list := range connections {
				if _, _, err := reportMethod.Call(ctx, c.catalog.Mesh(), member.Node, reportOf(address, list), nil, nil); err != nil {
					return // it is told again in the next round
				}
			}
			heard[i] = true
		})
	}
	calls.Wait()
	for i, member := range members {
		if heard[i] {
			c.toldTo[member.TenureID] = time.Now()
		}
	}
}
