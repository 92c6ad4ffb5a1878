package gateway

import (
	"context"
	"fmt"
	"path"
	"strings"
	"time"

	"github.com/nearside/nearside/internal/catalog"
	"github.com/nearside/nearside/internal/fsys"
	"github.com/nearside/nearside/queue"
)

// ErrHeld says that a Flush cannot end, because of an update that Held lists.
var ErrHeld = queue.ErrHeld

// Status is an export's state.
type Status struct {
	Connected, Paused bool
	// LinkCause says why the export is not connected.
	LinkCause     string
	QueuedUpdates int
	// Conflicts counts the held updates, both clashes and refusals.
	Conflicts               int
	DirtyBytes, CachedBytes int64
	// BytesFromHome and BytesToHome count the file data on this node's own
	// connections since the process started.
	BytesFromHome, BytesToHome int64
}

// Status reports the export's state in the whole cluster. It leaves out a node
// that takes more than a second to answer.
func (e *Export) Status() Status {
	link, _ := e.link.Status()
	usage := e.usage()
	s := Status{
		Connected: link.Up, Paused: link.Paused, DirtyBytes: usage.Dirty, CachedBytes: usage.Cached,
	}
	s.BytesFromHome, s.BytesToHome = e.home.Traffic()
	s.QueuedUpdates, s.Conflicts = e.queue.Counts()
	switch {
	case link.Cause != nil:
		s.LinkCause = link.Cause.Error()
	case !link.Up:
		s.LinkCause = "connecting"
	}
	return s
}

// HeldUpdate is an update that cannot go on. It is kept and tried again.
type HeldUpdate struct {
	// Path is as clients see it.
	Path, Operation, Cause string
	// Conflict says that it clashes with a change at home, or else home refused it.
	Conflict bool
	Since    time.Time
}

// Held lists up to limit held updates, oldest first.
func (e *Export) Held(limit int) []HeldUpdate {
	var held []HeldUpdate
	for _, u := range e.queue.Held(limit) {
		held = append(held, HeldUpdate{
			Path: path.Join(e.Path(), e.queue.PathOf(u)), Operation: u.Op.String(),
			Cause: u.Hold.Cause, Conflict: u.Hold.Conflict, Since: u.Since.Std(),
		})
	}
	return held
}

// Flush returns nil once home has, on stable storage, all that is queued now
// for a path below the export's top. It waits through an outage.
func (e *Export) Flush(ctx context.Context, relative string) error {
	file, parents := e.root, []fsys.FileID(nil)
	for name := range strings.FieldsFuncSeq(path.Clean("/"+relative), func(r rune) bool { return r == '/' }) {
		dir, err := e.inode(file)
		if err != nil {
			return err
		}
		entry, child, err := e.catalog.Child(catalog.Place{Dir: file, Name: name})
		if err != nil {
			return err
		}
		if child == nil && entry.Queued > 0 {
			break // its removal is among the directory's updates
		}
		if child == nil {
			return e.flushUncached(ctx, dir, name, relative)
		}
		file, parents = child.ID, append(parents, file)
	}
	return e.queue.Flush(ctx, file, parents)
}

// flushUncached has nothing to send, but tells a mistyped path from a cold one.
func (e *Export) flushUncached(ctx context.Context, dir *catalog.Inode, name, relative string) error {
	if dir.IsDir() {
		child, err := e.begin(ctx, fsys.Cred{}).find(catalog.Place{Dir: dir.ID, Name: name}, toTake)
		if err != nil {
			return err
		}
		if child != nil {
			return e.Flush(ctx, relative)
		}
	}
	return fmt.Errorf("%q: %w", path.Join(e.Path(), relative), fsys.ErrNotExist)
}

// Disconnect starts a planned outage, which lasts until Connect, also across
// restarts.
func (e *Export) Disconnect() error { return e.setPaused(true) }

// Connect ends a planned outage. It gives home a moment to answer.
func (e *Export) Connect() error {
	if err := e.setPaused(false); err != nil {
		return err
	}
	for limit := time.After(patience); ; {
		status, changed := e.link.Status()
		if status.Up || status.Cause != nil {
			return nil
		}
		select {
		case <-changed:
		case <-limit:
			return nil
		}
	}
}

func (e *Export) setPaused(paused bool) error {
	if err := e.catalog.Do(func(tx *catalog.Tx) error {
		tx.Export(e.id).Paused = paused
		return nil
	}); err != nil {
		return err
	}
	e.askOthers(context.Background(), func(ctx context.Context, node fsys.NodeID) {
		_, _, _ = e.calls.pause.Call(ctx, e.catalog.Mesh(), node, struct{}{}, nil, nil) // it will follow by itself
	})
	return e.applyPause()
}

func (e *Export) followPause(ctx context.Context) { e.whenever(ctx, e.pauses, e.applyPause) }

func (e *Export) applyPause() error {
	e.pausing.Lock()
	defer e.pausing.Unlock()
	record, err := e.catalog.Export(e.id)
	if err != nil {
		return err
	}
	if record.Paused {
		e.link.Pause(true) // first, so that it shows the true cause
	}
	e.home.Pause(record.Paused)
	e.link.Pause(record.Paused)
	return nil
}
