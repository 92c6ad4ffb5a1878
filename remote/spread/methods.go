package spread

import (
	"context"
	"errors"
	"slices"

	"github.com/nearside/nearside/internal/fsys"
	"github.com/nearside/nearside/remote"
)

// route makes a call on the first stream that answers it, and says which did.
func (h *Home) route(ctx context.Context, c *call) (result, *stream, error) {
	if h.lone != nil {
		r, err := h.lone.doAlone(ctx, c)
		return r, h.lone.stream, err
	}
	var tried []*stream
	var failure error
	for firstIsAlive := false; ; c.repeated = true {
		if err := mayStart(ctx, c); err != nil {
			return result{}, nil, err
		}
		r, s, err := h.attempt(ctx, c, tried)
		switch {
		case errors.Is(err, errAllTried) && firstIsAlive:
			tried, firstIsAlive = tried[1:], false
			continue
		case errors.Is(err, errAllTried):
			return result{}, nil, failure
		case errors.Is(err, errAvoided), errors.Is(err, errOvertaken):
			firstIsAlive = true
		case s == nil, !errors.Is(err, remote.ErrUnreachable), c.Op.changesNames():
			return r, s, err
		}
		tried, failure = append(tried, s), err
	}
}

func mayStart(ctx context.Context, c *call) error {
	if err := ctx.Err(); err != nil || !c.Op.changes() {
		return err
	}
	return remote.CheckPermit(ctx)
}

// attempt makes a call on a stream that is not in tried. It returns no stream
// if it found none.
func (h *Home) attempt(ctx context.Context, c *call, tried []*stream) (result, *stream, error) {
	switch c.Op {
	case opRead:
		return h.transfer(ctx, c, reading, tried)
	case opWrite:
		return h.transfer(ctx, c, writing, tried)
	}
	usable, err := h.streams.await(ctx)
	if err != nil {
		return result{}, nil, err
	}
	i := slices.IndexFunc(usable, func(s *stream) bool { return !slices.Contains(tried, s) })
	if i < 0 {
		return result{}, nil, errAllTried
	}
	r, err := h.streams.do(ctx, usable[i], c)
	return r, usable[i], err
}

func (h *Home) do(ctx context.Context, a arguments) (result, error) {
	r, _, err := h.route(ctx, &call{arguments: a})
	return r, err
}

// Ping succeeds while any stream answers its gateway's pings.
func (h *Home) Ping(ctx context.Context) error {
	if h.lone == nil {
		return h.streams.ping(ctx)
	}
	if err := h.streams.suspended(); err != nil {
		return err
	}
	return h.lone.client.Ping(ctx)
}

// Space implements remote.Home.
func (h *Home) Space(ctx context.Context, root remote.Handle) (fsys.Space, error) {
	r, err := h.do(ctx, arguments{Op: opSpace, Dir: root})
	return r.Space, err
}

// Stat implements remote.Home.
func (h *Home) Stat(ctx context.Context, who fsys.Cred, file remote.Handle) (remote.File, error) {
	r, err := h.do(ctx, arguments{Op: opStat, Who: who, File: file})
	return r.File, err
}

// Lookup implements remote.Home.
func (h *Home) Lookup(ctx context.Context, who fsys.Cred, dir remote.Handle, name string) (remote.File, error) {
	r, err := h.do(ctx, arguments{Op: opLookup, Who: who, Dir: dir, Name: name})
	return r.File, err
}

// errPageRefused stands in for the error of a listing's reader, which says
// nothing of the stream.
var errPageRefused = errors.New("the listing's reader gave up")

// List starts again from the top if its stream fails. It may call page on
// other goroutines, one at a time.
func (h *Home) List(ctx context.Context, who fsys.Cred, dir remote.Handle, page func([]remote.Entry) error) error {
	var refusal error
	c := &call{arguments: arguments{Op: opList, Who: who, Dir: dir}, page: func(entries []remote.Entry) error {
		if refusal == nil {
			refusal = page(entries)
		}
		if refusal != nil {
			return errPageRefused
		}
		return nil
	}}
	_, _, err := h.route(ctx, c)
	if refusal != nil {
		return refusal
	}
	return err
}

// ReadLink implements remote.Home.
func (h *Home) ReadLink(ctx context.Context, who fsys.Cred, file remote.Handle) (string, error) {
	r, err := h.do(ctx, arguments{Op: opReadLink, Who: who, File: file})
	return r.Target, err
}

// Read takes all of buf from one stream. Concurrent reads use many.
func (h *Home) Read(ctx context.Context, who fsys.Cred, file remote.Handle, offset int64, buf []byte) (int, remote.File, error) {
	r, _, err := h.route(ctx, &call{arguments: arguments{Op: opRead, Who: who, File: file, Offset: offset}, data: buf})
	return r.Count, r.File, err
}

// Write sends all of data on one stream. Concurrent writes use many. Only a
// Commit on this node, with the same handle, vouches for an unstable write.
func (h *Home) Write(ctx context.Context, who fsys.Cred, file remote.Handle, offset int64, data []byte, stable bool) (remote.Receipt, error) {
	r, s, err := h.route(ctx, &call{arguments: arguments{Op: opWrite, Who: who, File: file, Offset: offset, Stable: stable}, data: data})
	if err == nil && !stable && h.lone == nil {
		r.Receipt.Verifier = h.unstable.note(file, s, r.Receipt)
	}
	return r.Receipt, err
}

// SetAttr implements remote.Home.
func (h *Home) SetAttr(ctx context.Context, who fsys.Cred, file remote.Handle, change fsys.Change) (remote.File, error) {
	r, err := h.do(ctx, arguments{Op: opSetAttr, Who: who, File: file, Spec: fsys.Spec{Attrs: change}})
	return r.File, err
}

// Create implements remote.Home.
func (h *Home) Create(ctx context.Context, who fsys.Cred, dir remote.Handle, name string, spec fsys.Spec) (remote.File, error) {
	r, err := h.do(ctx, arguments{Op: opCreate, Who: who, Dir: dir, Name: name, Spec: spec})
	return r.File, err
}

// Link implements remote.Home.
func (h *Home) Link(ctx context.Context, who fsys.Cred, file, dir remote.Handle, name string) error {
	_, err := h.do(ctx, arguments{Op: opLink, Who: who, File: file, Dir: dir, Name: name})
	return err
}

// Rename implements remote.Home.
func (h *Home) Rename(ctx context.Context, who fsys.Cred, fromDir remote.Handle, fromName string, toDir remote.Handle, toName string) error {
	_, err := h.do(ctx, arguments{Op: opRename, Who: who, Dir: fromDir, Name: fromName, ToDir: toDir, ToName: toName})
	return err
}

// Remove implements remote.Home.
func (h *Home) Remove(ctx context.Context, who fsys.Cred, dir remote.Handle, name string, kind fsys.Kind) error {
	_, err := h.do(ctx, arguments{Op: opRemove, Who: who, Dir: dir, Name: name, Spec: fsys.Spec{Kind: kind}})
	return err
}
