// Package floating moves addresses between the nodes of a cluster, so that a
// host that mounts one address always reaches a live node.
//
// Every node works out the same holders from the catalog's view. A holder has
// its addresses only while its tenure is valid, and the kernel takes them from a
// process that is killed or paused. A new holder announces the address to the
// subnet and makes the old holder's clients connect again at once.
package floating

import (
	"context"
	"log/slog"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/nearside/nearside/appliance/internal/clientconn"
)

const (
	tick = 50 * time.Millisecond
	// maxConnections to one address are told to other nodes. Clients beyond that
	// find the new holder when they next retransmit.
	maxConnections = 2048
)

// Options say which addresses float.
type Options struct {
	Addresses []netip.Prefix
	// Interface gets the addresses. If it is empty, each goes on the interface
	// whose subnet holds it.
	Interface string
	Clients   *clientconn.Listener
	Logger    *slog.Logger
}

// Keeper holds this node's share of the addresses.
type Keeper struct {
	mu    sync.Mutex // guards the slots' fields
	slots []*slot
}

// New checks that this process can hold the addresses, and changes nothing.
func New(options Options) (*Keeper, error) {
	if err := checkPrivileges(); err != nil {
		return nil, err
	}
	k := new(Keeper)
	for _, prefix := range options.Addresses {
		port, err := findPort(prefix, options.Interface)
		if err != nil {
			return nil, err
		}
		k.slots = append(k.slots, &slot{port: port, clients: options.Clients, logger: options.Logger.With("address", prefix.Addr())})
	}
	return k, nil
}

// Prepare removes the addresses that a killed node left. Call it before Run.
func (k *Keeper) Prepare() error {
	for _, s := range k.slots {
		if err := s.port.prepare(); err != nil {
			return err
		}
	}
	return nil
}

// group is what a Keeper needs of its cluster.
type group interface {
	// share returns this node's addresses.
	share() []netip.Addr
	// valid reports whether it may have them now. It may run beside the others.
	valid() bool
	// tell passes on what each address's connections are, as far as it can.
	tell(ctx context.Context, connections map[netip.Addr][]clientconn.Ends)
}

// keep removes this node's addresses, and resets their connections, when ctx ends.
func (k *Keeper) keep(ctx context.Context, g group) {
	// Telling may wait for a dead node, and renewals must not.
	var teller sync.WaitGroup
	defer teller.Wait()
	teller.Go(func() {
		repeat(ctx, 2*tick, func() { g.tell(ctx, k.connections(g)) })
	})
	repeat(ctx, tick, func() {
		valid := g.valid() // first, so that the share is never from before the tenure
		k.follow(g.share(), valid)
	})
	k.follow(nil, false)
}

func repeat(ctx context.Context, period time.Duration, do func()) {
	ticker := time.NewTicker(period)
	defer ticker.Stop()
	for ctx.Err() == nil {
		do()
		select {
		case <-ticker.C:
		case <-ctx.Done():
		}
	}
}

func (k *Keeper) follow(mine []netip.Addr, valid bool) {
	k.mu.Lock()
	defer k.mu.Unlock()
	now, dropped := time.Now(), false
	var kept []*slot
	for _, s := range k.slots {
		isMine := slices.Contains(mine, s.address())
		if isMine {
			s.owned = now
		}
		if valid && (isMine || s.lingers(now)) {
			kept = append(kept, s)
			continue
		}
		dropped = dropped || s.held
		s.drop()
		// After the drop, so that no client connects here again.
		if !isMine && !s.renewed.IsZero() {
			s.clients.ResetTo(s.address())
			s.renewed = time.Time{}
		}
	}
	for _, s := range kept {
		s.hold(now, dropped) // a subnet's first address may have taken the others with it
	}
}

// connections lists those to the addresses that this node holds.
func (k *Keeper) connections(g group) map[netip.Addr][]clientconn.Ends {
	lists := make(map[netip.Addr][]clientconn.Ends)
	k.mu.Lock()
	for _, s := range k.slots {
		if s.held {
			list := slices.Concat(s.clients.To(s.address()), s.stranded)
			lists[s.address()] = list[:min(len(list), maxConnections)]
		}
	}
	k.mu.Unlock()
	// The end of a tenure resets every connection, perhaps unheard by the clients.
	// The other nodes must keep the lists from before.
	if !g.valid() {
		return nil
	}
	return lists
}

// hear takes in what another node told, and may change the list.
func (k *Keeper) hear(address netip.Addr, connections []clientconn.Ends) {
	k.mu.Lock()
	defer k.mu.Unlock()
	for _, s := range k.slots {
		if s.address() == address {
			s.hear(connections, time.Now())
		}
	}
}
