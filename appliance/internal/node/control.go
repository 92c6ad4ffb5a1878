package node

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"path"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/nearside/nearside/appliance/internal/admin"
	"github.com/nearside/nearside/appliance/internal/config"
	"github.com/nearside/nearside/appliance/internal/human"
	"github.com/nearside/nearside/gateway"
	"github.com/nearside/nearside/internal/catalog"
	"github.com/nearside/nearside/internal/fsys"
)

// control carries out the admin API's calls on the gateway.
type control struct {
	config  *config.Config
	logger  *slog.Logger
	stop    func()                 // stops the node
	opened  atomic.Pointer[opened] // nil while the node waits for a quorum
	leaving sync.Mutex             // held during a leave, and for good after one
}

type opened struct {
	gateway *gateway.Gateway
	tenure  func() *catalog.Tenure // the latest in which the node has served
}

func (c *control) exports() ([]*gateway.Export, error) {
	if c.config.Has(config.Witness) {
		return nil, fmt.Errorf("exports are %w on a witness; ask another node", admin.ErrNotFound)
	}
	if o := c.opened.Load(); o != nil {
		return o.gateway.Exports(), nil
	}
	return nil, admin.ErrStarting
}

func (c *control) Status() admin.Status {
	o := c.opened.Load()
	if o == nil {
		return startingStatus(c.config)
	}
	exports := o.gateway.Exports()
	states := make([]gateway.Status, len(exports))
	var asking sync.WaitGroup // each may wait for a dead node
	for i, export := range exports {
		asking.Go(func() { states[i] = export.Status() })
	}
	asking.Wait()
	status := c.clusterStatus(o)
	status.Exports = []admin.ExportStatus{}
	for i, export := range exports {
		state := states[i]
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

func (c *control) Held(limit int) ([]admin.HeldUpdate, error) {
	exports, err := c.exports()
	var list []admin.HeldUpdate
	for _, export := range exports {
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
	return list, err
}

// Flush flushes the export that holds target, or all the exports below it. One
// that fails does not stop the others.
func (c *control) Flush(ctx context.Context, target string) error {
	exports, err := c.exports()
	if err != nil {
		return err
	}
	target = path.Clean("/" + target)
	var flushes sync.WaitGroup
	failures := make([]error, len(exports))
	found := false
	for i, export := range exports {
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
		return fmt.Errorf("%w while %s", errTimedOut, describeBacklog(export.Path(), export.Status()))
	default:
		return fmt.Errorf("flush %s: %w", target, err)
	}
}

// errTimedOut is context.DeadlineExceeded in an admin's words.
var errTimedOut timedOut

type timedOut struct{}

func (timedOut) Error() string { return "timed out" }
func (timedOut) Unwrap() error { return context.DeadlineExceeded }

// describeBacklog says what a call was still waiting for.
func describeBacklog(export string, state gateway.Status) string {
	text := fmt.Sprintf("%s still had %s and %s queued", export, human.Count(state.QueuedUpdates, "update"), human.Size(state.DirtyBytes))
	switch {
	case state.Paused:
		text += `; it is disconnected until "nearside connect"`
	case !state.Connected:
		text += fmt.Sprintf("; it is disconnected (%s)", state.LinkCause)
	}
	return text
}

func (c *control) SetPaused(name string, paused bool) error {
	exports, err := c.exports()
	if err != nil {
		return err
	}
	var results []error
	for _, export := range exports {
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
	return "the node serves " + strings.Join(exportPaths(c.config), ", ")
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
