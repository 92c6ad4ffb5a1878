package catalog

import "github.com/nearside/nearside/internal/fsys"

// maxUnannounced entries may wait for slow observers. Then applying waits too.
const maxUnannounced = 4096

// Changes is what one log entry did to the queue and the chores.
type Changes struct {
	Updates  []*Update // new or changed, oldest first; shared
	Finished []Seq
	Chores   []DueChore
	Exports  []Export
	// Reset says that a snapshot was installed in place of some entries. The
	// observer must load all that it mirrors again.
	Reset bool
}

// DueChore is a chore for one file.
type DueChore struct {
	Chore  Chore
	Export fsys.ExportID
	File   fsys.FileID
}

// Observe calls observer for each later log entry, from any node, once and in
// order. It does so before a transaction on this node runs on top of the entry,
// and before a Do on this node that made it returns.
//
// The observer may read the catalog, which may be ahead of it. It must not call
// Do or Settle, nor wait for anyone who does.
func (c *Catalog) Observe(observer func(Changes)) {
	c.listeners.Lock()
	defer c.listeners.Unlock()
	c.observers = append(c.observers, observer)
}

// news is an entry or a snapshot that was applied.
type news struct {
	index  Index
	writes []write
	reset  bool
}

// publish needs c.applying. Observers are called from another goroutine, so
// that one which waits for a revoked key does not keep the entry out.
func (c *Catalog) publish(applied news) {
	c.touchWatches(applied)
	if c.cluster != nil {
		c.cluster.changeRevocations(func(rs revocations) revocations { return rs })
	}
	c.progress.raise()
	select {
	case c.news <- applied:
	case <-c.stopped.Done():
	}
}

func (c *Catalog) announce() {
	for {
		select {
		case applied := <-c.news:
			if err := c.tellObservers(applied); err != nil {
				_ = c.breakAt(applied.index, err)
				return
			}
			c.announced.Store(uint64(applied.index))
			c.progress.raise()
		case <-c.stopped.Done():
			return
		}
	}
}

func (c *Catalog) tellObservers(applied news) error {
	c.listeners.Lock()
	observers := c.observers
	c.listeners.Unlock()
	if len(observers) == 0 {
		return nil
	}
	changes, err := changesOf(applied)
	if err != nil {
		return err
	}
	for _, observer := range observers {
		observer(changes)
	}
	return nil
}

func changesOf(applied news) (Changes, error) {
	changes := Changes{Reset: applied.reset}
	for _, w := range applied.writes {
		switch table, deleted := w.key[0], len(w.value) == 0; {
		case table == updateTable && deleted:
			changes.Finished = append(changes.Finished, Seq(w.key.number(0)))
		case table == updateTable:
			u := &Update{}
			if err := decode(w.value, u); err != nil {
				return changes, err
			}
			changes.Updates = append(changes.Updates, u)
		case (table == garbageTable || table == looseTable) && !deleted:
			changes.Chores = append(changes.Chores, DueChore{Chore(table), fsys.ExportID(w.key.number(0)), fsys.FileID(w.key.number(1))})
		case table == exportTable:
			var export Export
			if err := decode(w.value, &export); err != nil {
				return changes, err
			}
			changes.Exports = append(changes.Exports, export)
		}
	}
	return changes, nil
}
