package spread

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/nearside/nearside/internal/catalog"
	"github.com/nearside/nearside/internal/mesh"
	"github.com/nearside/nearside/remote"
)

func init() { mesh.RegisterError("remote.Unreachable", remote.ErrUnreachable) }

var errGatewayDown = errors.New("the gateway is down")

// members is what this node knows of the tenures in its cluster. Only confirm waits.
type members interface {
	// gateways names the others that are up, until changed is closed.
	gateways() (names map[catalog.TenureID]string, changed <-chan struct{})
	live(catalog.TenureID) bool
	own() catalog.TenureID
	// valid fails unless this node holds that tenure, and its lease runs.
	valid(catalog.TenureID) error
	// confirm gives a late lease some time, and brings the rest up to date.
	confirm(context.Context) error
}

// moment is a reading of one gateway's monotonic clock. Others only quote it.
type moment time.Duration

// changeID tells a node's changes apart, across its restarts too.
type changeID struct {
	Caller catalog.TenureID
	Serial uint64
}

// watchRequest waits until the gateway's streams differ from Known, or for a
// short while. It also extends the time limit of the changes that it names.
type watchRequest struct {
	Gateway catalog.TenureID
	Known   []condition
	Extend  []changeID
	Until   moment
}

type watchReply struct {
	Streams []condition
	Now     moment
}

type callRequest struct {
	Gateway   catalog.TenureID
	Server    int
	Arguments arguments
	Length    int    // of a read
	Listing   uint64 // names the listing in pageRequests
	Change    changeID
	Until     moment // after which a change is refused or aborted, unless extended
}

// abortRequest is answered once the gateway can send no more of a change.
type abortRequest struct {
	Gateway catalog.TenureID
	Change  changeID
	Until   moment // as in its callRequest
}

// pageRequest goes from a gateway to the node that asked it for a listing.
type pageRequest struct {
	Listing uint64
	Entries []remote.Entry
}

// cluster is one export's dealings with the other nodes.
type cluster struct {
	home    *Home
	mesh    *mesh.Mesh
	members members
	methods struct {
		watch mesh.Method[watchRequest, watchReply]
		call  mesh.Method[callRequest, result]
		abort mesh.Method[abortRequest, struct{}]
		page  mesh.Method[pageRequest, struct{}]
	}
	serial   atomic.Uint64 // of this node's changes
	listings sync.Map      // uint64 -> *listing
	gateway  *gateway
}

func (h *Home) join(export string, m *mesh.Mesh, known members) {
	c := &cluster{home: h, mesh: m, members: known}
	c.gateway = newGateway(c)
	// A path may be longer than a method's name.
	prefix := fmt.Sprintf("home %.8x ", sha256.Sum256([]byte(export)))
	methods := &c.methods
	methods.watch.Name, methods.watch.Urgent = prefix+"watch", true
	methods.abort.Name, methods.abort.Urgent = prefix+"abort", true
	methods.call.Name, methods.page.Name = prefix+"call", prefix+"page"

	h.cluster, h.lone = c, nil
	h.streams.edit(func() { h.streams.peersUnknown = true })
	methods.watch.Handle(m, c.gateway.watch)
	methods.call.Handle(m, c.gateway.call)
	methods.abort.Handle(m, c.gateway.abort)
	methods.page.Handle(m, c.takePage)
}

// watch keeps the other gateways' streams in the table until ctx ends.
func (c *cluster) watch(ctx context.Context) {
	t := c.home.streams
	peers := map[catalog.TenureID]*peer{}
	var watchers sync.WaitGroup
	defer watchers.Wait()
	for over := false; !over; {
		var names map[catalog.TenureID]string
		var changed <-chan struct{}
		if over = ctx.Err() != nil; !over {
			names, changed = c.members.gateways()
		}
		t.edit(func() {
			t.peersUnknown = over
			for tenure, p := range peers {
				if _, up := names[tenure]; !up {
					p.dismiss(errGatewayDown)
					delete(peers, tenure)
				}
			}
			for tenure, name := range names {
				if peers[tenure] == nil {
					p := newPeer(ctx, c, tenure, name)
					peers[tenure] = p
					watchers.Go(p.watch)
				}
			}
		})
		select {
		case <-changed:
		case <-ctx.Done():
		}
	}
}
