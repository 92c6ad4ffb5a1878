package catalog

import (
	"slices"

	"github.com/nearside/nearside/internal/fsys"
)

// Changes is what one log entry did to the queue and the chores.
type Changes struct {
	Updates  []*Update // new or changed, oldest first; shared
	Finished []Seq
	Chores   []DueChore
	Exports  []Export
}

// DueChore is a chore for one file.
type DueChore struct {
	Chore  Chore
	Export fsys.ExportID
	File   fsys.FileID
}

// Observe calls observer for each later log entry, in order, before the Do
// that made it returns. The observer must not call Do.
func (c *Catalog) Observe(observer func(Changes)) {
	c.listeners.Lock()
	defer c.listeners.Unlock()
	c.observers = append(c.observers, observer)
}

// A Watch notes which names in a directory change while home is being asked
// about them. Home's answer is too old for those.
type Watch struct {
	c       *Catalog
	dir     fsys.FileID
	touched map[string]struct{} // guarded by c.listeners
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
	return touched
}

// announce tells watches and observers of an entry that was just applied.
func (c *Catalog) announce(writes []write) error {
	c.listeners.Lock()
	defer c.listeners.Unlock()
	var changes Changes
	for _, w := range writes {
		switch table, deleted := w.key[0], len(w.value) == 0; {
		case table == entryTable:
			at := w.key.place()
			for _, watch := range c.watches[at.Dir] {
				watch.touched[at.Name] = struct{}{}
			}
		case table == updateTable && deleted:
			changes.Finished = append(changes.Finished, Seq(w.key.number(0)))
		case table == updateTable:
			u := &Update{}
			if err := decode(w.value, u); err != nil {
				return err
			}
			changes.Updates = append(changes.Updates, u)
		case (table == garbageTable || table == looseTable) && !deleted:
			changes.Chores = append(changes.Chores, DueChore{Chore(table), fsys.ExportID(w.key.number(0)), fsys.FileID(w.key.number(1))})
		case table == exportTable:
			var export Export
			if err := decode(w.value, &export); err != nil {
				return err
			}
			changes.Exports = append(changes.Exports, export)
		}
	}
	for _, observer := range c.observers {
		observer(changes)
	}
	return nil
}
