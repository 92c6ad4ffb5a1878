package nfs3

import (
	"bytes"
	"context"
	"crypto/sha256"
	"hash/crc32"
	"sync"
	"time"

	"github.com/nearside/nearside/gateway"
	"github.com/nearside/nearside/internal/fsys"
	"github.com/nearside/nearside/internal/nfs3wire"
	"github.com/nearside/nearside/internal/oncrpc"
	"github.com/nearside/nearside/internal/xdr"
)

const (
	maxKeptReplies  = 1 << 16
	maxRunningCalls = 1 << 14
	// replyLifetime covers several of a client's retransmission timeouts.
	replyLifetime = 10 * time.Minute
	// orphanGrace is how long a change goes on after its connection has closed.
	orphanGrace = time.Minute
	// maxChangeArgs is more than any valid change needs. It bounds the memory
	// that changes hold after their connections have closed.
	maxChangeArgs = 8 << 10
)

// runOnce runs the call under work, unless it repeats one that has run or is
// running: then it gives that one's results, waiting until ctx ends.
//
// This also keeps a WRITE from overtaking a newer one. The client hears of
// neither copy while the other could still land, and a copy that arrives late
// is not run. A repeat of a call that another node ran is left to the gateway.
func (c *call) runOnce(ctx, work context.Context, cache *replyCache, args []byte) {
	id := callIDOf(c.Request, args)
	entry, first, err := cache.claim(ctx, id)
	switch {
	case err != nil:
		c.refuse(ctx, err)
	case !first:
		c.Reply = append(c.Reply, entry.results...)
	default:
		start := len(c.Reply)
		c.procedure.run(c, gateway.WithCallID(work, id))
		if c.malformed() || c.status == nfs3wire.StatusJukebox {
			cache.abandon(entry)
		} else {
			cache.keep(entry, c.Reply[start:])
		}
	}
}

// outlive returns a context that ends a grace period after ctx, or with ctx once
// stopping is closed. A client that lost its connection sends its calls again,
// and should find each of them either finished or still running.
func outlive(ctx context.Context, stopping <-chan struct{}, grace time.Duration) (context.Context, context.CancelFunc) {
	lasting, cancel := context.WithCancel(context.WithoutCancel(ctx))
	stop := context.AfterFunc(ctx, func() {
		select {
		case <-time.After(grace):
		case <-stopping:
		case <-lasting.Done():
		}
		cancel()
	})
	return lasting, func() {
		stop()
		cancel()
	}
}

// hashedWriteArgs covers a WRITE's arguments up to its data.
const hashedWriteArgs = 4 + nfs3wire.MaxHandleSize + 8 + 4 + 4 + 4

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// callIDOf tells a retransmission from a new call, alike on every node and after
// a restart, so its form must not change. It leaves out the client's port and our
// address, which may change when the client reconnects.
func callIDOf(r *oncrpc.Request, args []byte) fsys.CallID {
	hashed := len(args)
	if r.Procedure == nfs3wire.ProcWrite { // its data only gets a CRC, which is far cheaper
		hashed = min(hashed, hashedWriteArgs)
	}
	var space [512]byte
	client := r.Client.Addr().As16()
	text := append(space[:0], client[:]...)
	for _, word := range [...]uint32{
		r.XID, r.Procedure, uint32(r.Cred.UID), uint32(r.Cred.GID), uint32(len(r.Cred.Groups)),
		uint32(len(args)), crc32.Checksum(args[hashed:], castagnoli),
	} {
		text = xdr.AppendUint32(text, word)
	}
	for _, gid := range r.Cred.Groups {
		text = xdr.AppendUint32(text, uint32(gid))
	}
	sum := sha256.Sum256(append(text, args[:hashed]...))
	return fsys.CallID(sum[:])
}

// replyCache is a duplicate request cache. It is not stored. When it is full,
// the oldest reply goes.
type replyCache struct {
	maxKept, maxRunning int

	mu      sync.Mutex // guards the fields below, and entries that are running
	entries map[fsys.CallID]*cacheEntry
	running int
	kept    []*cacheEntry // a ring
	oldest  int           // its start
}

type cacheEntry struct {
	key     fsys.CallID
	ended   chan struct{} // made by the first duplicate that waits
	results []byte        // nil while the call runs, and then never changed
	expires time.Time
}

func newReplyCache(maxKept, maxRunning int) *replyCache {
	return &replyCache{maxKept: maxKept, maxRunning: maxRunning, entries: make(map[fsys.CallID]*cacheEntry)}
}

// claim returns an entry with results, or else, with first set, one for the
// caller to keep or abandon once it has run the call.
func (c *replyCache) claim(ctx context.Context, key fsys.CallID) (entry *cacheEntry, first bool, err error) {
	c.mu.Lock()
	for entry = c.entries[key]; entry != nil && entry.results == nil; entry = c.entries[key] {
		if entry.ended == nil {
			entry.ended = make(chan struct{})
		}
		ended := entry.ended
		c.mu.Unlock()
		select {
		case <-ended:
		case <-ctx.Done():
			return nil, false, ctx.Err()
		}
		c.mu.Lock()
	}
	defer c.mu.Unlock()
	if entry != nil && time.Until(entry.expires) > 0 {
		return entry, false, nil
	}
	if c.running == c.maxRunning {
		return nil, false, fsys.ErrBusy
	}
	c.running++
	entry = &cacheEntry{key: key}
	c.entries[key] = entry
	return entry, true, nil
}

// keep remembers a copy of a call's results.
func (c *replyCache) keep(entry *cacheEntry, results []byte) {
	results, expires := bytes.Clone(results), time.Now().Add(replyLifetime)
	c.mu.Lock()
	defer c.mu.Unlock()
	entry.results, entry.expires = results, expires
	c.end(entry)
	if len(c.kept) < c.maxKept {
		c.kept = append(c.kept, entry)
		return
	}
	if old := c.kept[c.oldest]; c.entries[old.key] == old {
		delete(c.entries, old.key)
	}
	c.kept[c.oldest] = entry
	c.oldest = (c.oldest + 1) % c.maxKept
}

// abandon forgets a call that did nothing, so that a duplicate will run.
func (c *replyCache) abandon(entry *cacheEntry) {
	c.mu.Lock()
	defer c.mu.Unlock()
	delete(c.entries, entry.key)
	c.end(entry)
}

func (c *replyCache) end(entry *cacheEntry) {
	c.running--
	if entry.ended != nil {
		close(entry.ended)
	}
}
