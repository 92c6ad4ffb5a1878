package queue

import (
	"sync"

	"github.com/nearside/nearside/internal/catalog"
	"github.com/nearside/nearside/internal/chunks"
	"github.com/nearside/nearside/internal/fsys"
)

// Data opens a regular file's data in the store. The caller releases it.
func (q *Queue) Data(node *catalog.Inode) (*chunks.File, error) {
	return q.store.File(chunks.Key{Export: q.export, File: node.ID}, chunks.Origin{Generation: node.Generation, Size: node.Size})
}

// Modify lets change write to or truncate a regular file, once a durable update
// is sure to take the result home. Most calls find one that has not started.
func (q *Queue) Modify(who fsys.Cred, id fsys.FileID, change func(*catalog.Inode, *chunks.File) error) error {
	writers := q.writersOf(id)
	writers.RLock()
	defer writers.RUnlock()
	node, err := q.inode(id)
	if err != nil {
		return err
	}
	if node.Gone || node.Queued.OpenData == 0 {
		err := q.catalog.Do(func(tx *catalog.Tx) error {
			if node = tx.Inode(id); node == nil || node.Gone {
				return fsys.ErrStale
			}
			Add(tx, catalog.Update{Op: catalog.OpData, Who: who, Since: now(), Object: id})
			return nil
		})
		if err != nil {
			return err
		}
	}
	data, err := q.Data(node)
	if err != nil {
		return err
	}
	defer data.Release()
	return change(node, data)
}

// DeleteData frees the data of a file that is gone.
func (q *Queue) DeleteData(id fsys.FileID) error {
	q.awaitWriters(id)
	return q.store.Delete(chunks.Key{Export: q.export, File: id})
}

func (q *Queue) writersOf(id fsys.FileID) *sync.RWMutex {
	return &q.writers[uint64(id)%uint64(len(q.writers))]
}

// awaitWriters returns once every Modify that saw an older catalog has ended.
func (q *Queue) awaitWriters(id fsys.FileID) {
	writers := q.writersOf(id)
	writers.Lock()
	defer writers.Unlock()
}
