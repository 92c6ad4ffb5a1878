package catalog

import (
	"slices"

	"github.com/nearside/nearside/internal/fsys"
)

// A Watch notes which names in a directory change while home is being asked
// about them. Home's answer is too old for those.
type Watch struct {
	c   *Catalog
	dir fsys.FileID
	// c.listeners guards touched and allTouched.
	touched    map[string]struct{}
	allTouched bool
	// Since is the catalog's Index when the watch began.
	Since Index
}

// Watch starts a watch, which the caller must Close.
func (c *Catalog) Watch(dir fsys.FileID) *Watch {
	c.listeners.Lock()
	defer c.listeners.Unlock()
	w := &Watch{c: c, dir: dir, touched: map[string]struct{}{}, Since: c.Index()}
	c.watches[dir] = append(c.watches[dir], w)
	return w
}

// Close ends the watch.
func (w *Watch) Close() {
	w.c.listeners.Lock()
	defer w.c.listeners.Unlock()
	w.c.watches[w.dir] = slices.DeleteFunc(w.c.watches[w.dir], func(other *Watch) bool { return other == w })
	if len(w.c.watches[w.dir]) == 0 {
		delete(w.c.watches, w.dir)
	}
}

// Touched reports whether an earlier transaction changed name since w began.
func (tx *Tx) Touched(w *Watch, name string) bool {
	if _, inGroup := tx.earlier[entryKey(Place{w.dir, name})]; inGroup {
		return true
	}
	w.c.listeners.Lock()
	defer w.c.listeners.Unlock()
	_, touched := w.touched[name]
	return touched || w.allTouched
}

func (c *Catalog) touchWatches(applied news) {
	c.listeners.Lock()
	defer c.listeners.Unlock()
	if applied.reset {
		for _, watches := range c.watches {
			for _, watch := range watches {
				watch.allTouched = true
			}
		}
	}
	for _, w := range applied.writes {
		if w.key[0] == entryTable && len(c.watches) > 0 {
			at := w.key.place()
			for _, watch := range c.watches[at.Dir] {
				watch.touched[at.Name] = struct{}{}
			}
		}
	}
}
