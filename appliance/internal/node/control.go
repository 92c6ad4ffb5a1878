package node

import (
	"context"
	"errors"
	"fmt"
	"path"
	"strings"
	"sync"

	"github.com/nearside/nearside/appliance/internal/admin"
	"github.com/nearside/nearside/appliance/internal/human"
	"github.com/nearside/nearside/gateway"
	"github.com/nearside/nearside/internal/fsys"
)

// control carries out the admin API's calls on the gateway.
type control struct {
	name    string
	exports []*gateway.Export
}

func (c *control) Status() admin.Status {
	status := admin.Status{Members: []admin.Member{{Name: c.name, Alive: true, Leader: true}}}
	for _, export := range c.exports {
		state := export.Status()
		link := admin.Disconnected
		if state.Connected {
			link = admin.Connected
		}
		status.Exports = append(status.Exports, admin.ExportStatus{
			Path:          export.Path(),
			Link:          link,
			LinkCause:     state.LinkCause,
			Paused:        state.Paused,
			QueuedUpdates: state.QueuedUpdates,
			DirtyBytes:    state.DirtyBytes,
			CachedBytes:   state.CachedBytes,
			Conflicts:     state.Conflicts,
			BytesFromHome: state.BytesFromHome,
			BytesToHome:   state.BytesToHome,
		})
	}
	return status
}

func (c *control) Held(limit int) []admin.HeldUpdate {
	var list []admin.HeldUpdate
	for _, export := range c.exports {
		if len(list) >= limit {
			break
		}
		for _, held := range export.Held(limit - len(list)) {
			kind := admin.Refused
			if held.Conflict {
				kind = admin.Conflict
			}
			list = append(list, admin.HeldUpdate{Path: held.Path, Kind: kind, Operation: held.Operation, Cause: held.Cause, Since: held.Since})
		}
	}
	return list
}

// Flush flushes the export that holds target, or all the exports below it. One
// that fails does not stop the others.
func (c *control) Flush(ctx context.Context, target string) error {
	target = path.Clean("/" + target)
	var flushes sync.WaitGroup
	failures := make([]error, len(c.exports))
	found := false
	for i, export := range c.exports {
		within, inExport := relative(export.Path(), target)
		if _, holdsExport := relative(target, export.Path()); inExport || holdsExport {
			found = true
			flushes.Go(func() { failures[i] = flush(ctx, export, within) })
		}
	}
	if !found {
		return fmt.Errorf("%s is %w in any export; %s", target, admin.ErrNotFound, c.listExports())
	}
	flushes.Wait()
	return joinInLine(failures)
}

// relative returns the path from dir down to target, if there is one.
func relative(dir, target string) (string, bool) {
	rest, isBelow := strings.CutPrefix(target+"/", strings.TrimSuffix(dir, "/")+"/")
	if !isBelow {
		return "", false
	}
	return strings.TrimSuffix(rest, "/"), true
}

func flush(ctx context.Context, export *gateway.Export, within string) error {
	err := export.Flush(ctx, within)
	target := path.Join(export.Path(), within)
	switch {
	case err == nil:
		return nil
	case errors.Is(err, gateway.ErrHeld):
		return fmt.Errorf(`%w; "nearside conflicts list" shows all that is held`, err)
	case errors.Is(err, fsys.ErrNotExist), errors.Is(err, fsys.ErrNotDir):
		if !export.Status().Connected {
			return fmt.Errorf("%s is %w in the cache, and home is away", target, admin.ErrNotFound)
		}
		return fmt.Errorf("%s is %w", target, admin.ErrNotFound)
	case errors.Is(err, context.DeadlineExceeded):
		return timeoutError{export: export.Path(), state: export.Status()}
	default:
		return fmt.Errorf("flush %s: %w", target, err)
	}
}

// timeoutError says what a flush was still waiting for.
type timeoutError struct {
	export string
	state  gateway.Status
}

func (e timeoutError) Unwrap() error { return context.DeadlineExceeded }

func (e timeoutError) Error() string {
	text := fmt.Sprintf("timed out while %s still had %s and %s queued", e.export,
		human.Count(e.state.QueuedUpdates, "update"), human.Size(e.state.DirtyBytes))
	switch {
	case e.state.Paused:
		text += `; it is disconnected until "nearside connect"`
	case !e.state.Connected:
		text += fmt.Sprintf("; it is disconnected (%s)", e.state.LinkCause)
	}
	return text
}

func (c *control) SetPaused(name string, paused bool) error {
	var results []error
	for _, export := range c.exports {
		if name != "" && path.Clean("/"+name) != export.Path() {
			continue
		}
		change := export.Connect
		if paused {
			change = export.Disconnect
		}
		err := change()
		if err != nil {
			err = fmt.Errorf("%s: %w", export.Path(), err)
		}
		results = append(results, err)
	}
	if len(results) == 0 {
		return fmt.Errorf("the export %s is %w; %s", name, admin.ErrNotFound, c.listExports())
	}
	return joinInLine(results)
}

func (c *control) listExports() string {
	paths := make([]string, len(c.exports))
	for i, export := range c.exports {
		paths[i] = export.Path()
	}
	return "the node serves " + strings.Join(paths, ", ")
}

// joinInLine is errors.Join without line breaks, which the API would escape.
func joinInLine(errs []error) error {
	var joined error
	for _, err := range errs {
		switch {
		case joined == nil:
			joined = err
		case err != nil:
			joined = fmt.Errorf("%w; %w", joined, err)
		}
	}
	return joined
}
