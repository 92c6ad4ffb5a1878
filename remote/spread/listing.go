package spread

import (
	"context"
	"errors"
	"math/rand/v2"
	"slices"
	"sync"

	"github.com/nearside/nearside/internal/buffers"
	"github.com/nearside/nearside/internal/fsys"
	"github.com/nearside/nearside/remote"
)

// maxPage bounds the entries in one message.
const maxPage = 1024

var errListingOver = errors.New("the listing is no longer wanted")

// listing is one that a gateway makes for this node, and sends a page at a time.
type listing struct {
	mu   sync.Mutex                 // held while page runs
	page func([]remote.Entry) error // nil once the listing is over
}

// expectPages passes a listing's pages to page until stop returns.
func (c *cluster) expectPages(page func([]remote.Entry) error) (id uint64, stop func()) {
	// A count would start again at a restart, while a gateway may still be sending.
	id, l := rand.Uint64(), &listing{page: page}
	c.listings.Store(id, l)
	return id, func() {
		c.listings.Delete(id)
		l.mu.Lock()
		defer l.mu.Unlock()
		l.page = nil
	}
}

func (c *cluster) takePage(_ context.Context, _ fsys.NodeID, request pageRequest, _ []byte) (struct{}, *buffers.Buffer, error) {
	if found, ok := c.listings.Load(request.Listing); ok {
		l := found.(*listing)
		l.mu.Lock()
		defer l.mu.Unlock()
		if l.page != nil {
			return struct{}{}, nil, l.page(request.Entries)
		}
	}
	return struct{}{}, nil, errListingOver
}

func (c *cluster) sendPages(ctx context.Context, to fsys.NodeID, id uint64, entries []remote.Entry) error {
	for page := range slices.Chunk(entries, maxPage) {
		if _, _, err := c.methods.page.Call(ctx, c.mesh, to, pageRequest{id, page}, nil, nil); err != nil {
			return unreachable(err)
		}
	}
	return nil
}
