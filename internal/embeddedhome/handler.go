package embeddedhome

import (
	"context"
	"crypto/rand"
	"errors"
	"io/fs"
	"net"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/go-git/go-billy/v5"
	"github.com/hashicorp/golang-lru/v2/simplelru"
	nfs "github.com/willscott/go-nfs"
	"golang.org/x/sys/unix"
)

const (
	// Past these limits the least recently used handle goes stale, and the
	// least recently used listing gives BAD_COOKIE.
	maxHandles  = 1 << 20
	maxListings = 64
)

type handle [16]byte

type listing struct {
	path    string
	entries []fs.FileInfo
}

// handler stands in for go-nfs's CachingHandler, which goes through its whole
// cache on every call.
type handler struct {
	files       *files
	lastListing atomic.Uint64

	mu       sync.Mutex // guards the fields below
	paths    *simplelru.LRU[handle, string]
	handles  map[string]handle
	listings *simplelru.LRU[uint64, listing]
}

func newHandler(files *files) *handler {
	h := &handler{files: files, handles: make(map[string]handle)}
	// NewLRU refuses only a size that is not positive.
	h.paths, _ = simplelru.NewLRU(maxHandles, func(_ handle, path string) { delete(h.handles, path) })
	h.listings, _ = simplelru.NewLRU[uint64, listing](maxListings, nil)
	return h
}

func (h *handler) Mount(context.Context, net.Conn, nfs.MountRequest) (nfs.MountStatus, billy.Filesystem, []nfs.AuthFlavor) {
	return nfs.MountStatusOk, h.files, []nfs.AuthFlavor{nfs.AuthFlavorUnix, nfs.AuthFlavorNull}
}

func (h *handler) Change(billy.Filesystem) billy.Change { return h.files }

func (h *handler) FSStat(_ context.Context, _ billy.Filesystem, space *nfs.FSStat) error {
	var stat unix.Statfs_t
	if err := unix.Statfs(h.files.Root(), &stat); err != nil {
		return err
	}
	block := uint64(stat.Bsize)
	space.TotalSize, space.FreeSize, space.AvailableSize = stat.Blocks*block, stat.Bfree*block, stat.Bavail*block
	space.TotalFiles, space.FreeFiles, space.AvailableFiles = stat.Files, stat.Ffree, stat.Ffree
	return nil
}

func (h *handler) HandleLimit() int { return maxHandles }

func (h *handler) ToHandle(_ billy.Filesystem, steps []string) []byte {
	path := strings.Join(steps, "/")
	h.mu.Lock()
	defer h.mu.Unlock()
	id, known := h.handles[path]
	if !known {
		_, _ = rand.Read(id[:]) // never fails
		h.handles[path] = id
	}
	h.paths.Add(id, path)
	return id[:]
}

var errUnknownHandle = errors.New("unknown handle")

func (h *handler) FromHandle(id []byte) (billy.Filesystem, []string, error) {
	if len(id) != len(handle{}) {
		return nil, nil, errUnknownHandle
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	path, known := h.paths.Get(handle(id))
	switch {
	case !known:
		return nil, nil, errUnknownHandle
	case path == "":
		return h.files, nil, nil
	default:
		return h.files, strings.Split(path, "/"), nil
	}
}

// InvalidateHandle is given only what ToHandle returned.
func (h *handler) InvalidateHandle(_ billy.Filesystem, id []byte) error {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.paths.Remove(handle(id))
	return nil
}

// VerifierFor keeps a listing, so that its later pages need not read it again.
func (h *handler) VerifierFor(path string, entries []fs.FileInfo) uint64 {
	verifier := h.lastListing.Add(1)
	h.mu.Lock()
	defer h.mu.Unlock()
	h.listings.Add(verifier, listing{path, entries})
	return verifier
}

func (h *handler) DataForVerifier(path string, verifier uint64) []fs.FileInfo {
	h.mu.Lock()
	defer h.mu.Unlock()
	if kept, ok := h.listings.Get(verifier); ok && kept.path == path {
		return kept.entries
	}
	return nil
}
