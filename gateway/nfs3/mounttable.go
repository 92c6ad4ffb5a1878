package nfs3

import (
	"cmp"
	"maps"
	"net/netip"
	"slices"
	"sync"

	"github.com/nearside/nearside/internal/xdr"
)

// maxMountTableBytes bounds the table by its size in a reply to DUMP.
const maxMountTableBytes = 256 << 10

type mountEntry struct {
	client netip.Addr
	dir    string
}

func (e mountEntry) encodedSize() int {
	return 4 + xdr.OpaqueSize(len(e.client.String())) + xdr.OpaqueSize(len(e.dir))
}

// mountTable is who says that they have mounted what. It is only for show, so
// it is not stored, and once it is full further mounts work but are not listed.
type mountTable struct {
	mu      sync.Mutex // guards the fields below
	entries map[mountEntry]bool
	bytes   int
}

func (t *mountTable) add(entry mountEntry) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.entries[entry] || t.bytes+entry.encodedSize() > maxMountTableBytes {
		return
	}
	if t.entries == nil {
		t.entries = make(map[mountEntry]bool)
	}
	t.entries[entry] = true
	t.bytes += entry.encodedSize()
}

func (t *mountTable) remove(entry mountEntry) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.removeLocked(entry)
}

func (t *mountTable) removeClient(client netip.Addr) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for entry := range t.entries {
		if entry.client == client {
			t.removeLocked(entry)
		}
	}
}

func (t *mountTable) removeLocked(entry mountEntry) {
	if t.entries[entry] {
		delete(t.entries, entry)
		t.bytes -= entry.encodedSize()
	}
}

func (t *mountTable) list() []mountEntry {
	t.mu.Lock()
	defer t.mu.Unlock()
	return slices.SortedFunc(maps.Keys(t.entries), func(a, b mountEntry) int {
		return cmp.Or(a.client.Compare(b.client), cmp.Compare(a.dir, b.dir))
	})
}
