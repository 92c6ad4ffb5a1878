package nfs3

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"golang.org/x/sync/errgroup"

	"github.com/nearside/nearside/internal/fsys"
	"github.com/nearside/nearside/internal/nfs3wire"
	"github.com/nearside/nearside/internal/oncrpc"
	"github.com/nearside/nearside/internal/xdr"
	"github.com/nearside/nearside/remote"
	"github.com/nearside/nearside/remote/internal/names"
)

const (
	// The first page is small, so that it arrives soon. The others are as large
	// as a READ.
	firstPageSize = 128 << 10
	minPageSize   = 8 << 10

	maxListRestarts = 3
	maxListPages    = 1 << 20
)

var errEndlessListing = errors.New("home's listing of the directory does not end")

// place is where a listing goes on. The zero value is its start.
type place struct {
	cookie   uint64
	verifier fsys.Verifier
}

type listedPage struct {
	entries []listedEntry
	next    place
	last    bool
}

// listedEntry is an entry as it came: its handle or attributes may be missing.
type listedEntry struct {
	name   string
	object object
	file   remote.File
}

// List fetches the next page while the caller deals with this one.
func (h *home) List(ctx context.Context, who fsys.Cred, dir remote.Handle, page func([]remote.Entry) error) error {
	o, err := parseHandle(dir)
	if err != nil {
		return err
	}
	ctx, cancel := context.WithCancel(ctx)
	pages := make(chan []listedEntry)
	var fetcher errgroup.Group
	defer func() {
		cancel()
		_ = fetcher.Wait()
	}()
	fetcher.Go(func() error {
		defer close(pages)
		return h.fetchListing(ctx, who, o, pages)
	})
	for listed := range pages {
		entries, err := h.completeEntries(ctx, who, o, listed)
		if err == nil && len(entries) > 0 {
			err = page(entries)
		}
		if err != nil {
			return err
		}
	}
	return fetcher.Wait()
}

// fetchListing starts again when home has lost its place. go-nfs says NOTDIR
// when an entry vanishes while it lists.
func (h *home) fetchListing(ctx context.Context, who fsys.Cred, dir object, pages chan<- []listedEntry) error {
	for restarts := 0; ; restarts++ {
		err := h.fetchPages(ctx, who, dir, pages)
		if hasStatus(err, nfs3wire.StatusNotDir) {
			file, statErr := h.stat(ctx, who, dir)
			if statErr != nil {
				return statErr
			}
			if file.Attr.Kind != fsys.Directory {
				return err
			}
		} else if !hasStatus(err, nfs3wire.StatusBadCookie) {
			return err
		}
		if restarts == maxListRestarts {
			return fmt.Errorf("the directory keeps changing while it is listed (%s): %w", err.Error(), fsys.ErrBusy)
		}
	}
}

func (h *home) fetchPages(ctx context.Context, who fsys.Cred, dir object, pages chan<- []listedEntry) error {
	info, err := h.infoFor(ctx, who, dir)
	if err != nil {
		return err
	}
	fullSize := max(info.read, minPageSize)
	size := min(fullSize, firstPageSize)
	visited := make(map[uint64]bool)
	for at := (place{}); !visited[at.cookie] && len(visited) < maxListPages; size = fullSize {
		visited[at.cookie] = true
		page, err := h.fetchPage(ctx, who, dir, at, size)
		if err != nil {
			return err
		}
		select {
		case pages <- page.entries:
		case <-ctx.Done():
			return ctx.Err()
		}
		if page.last {
			return nil
		}
		at = page.next
	}
	return errEndlessListing
}

func (h *home) fetchPage(ctx context.Context, who fsys.Cred, dir object, at place, size int) (listedPage, error) {
	s, err := h.session()
	if err != nil {
		return listedPage{}, err
	}
	plus := !s.lacksPlus.Load()
	var page listedPage
	var dirAttr fsys.Attr
	r := request{procedure: procReadDir, who: who, replySize: size, decode: func(d *xdr.Decoder) {
		dirAttr = decodePostOp(d).Attr
		page = decodePage(d, at.cookie, plus)
	}}
	r.args = xdr.AppendUint32(xdr.AppendFixed(xdr.AppendUint64(dir.args(), at.cookie), at.verifier[:]), uint32(size))
	if plus {
		r.procedure, r.args = procReadDirPlus, xdr.AppendUint32(r.args, uint32(size))
	}
	err = h.call(ctx, r)
	if plus && errors.Is(err, fsys.ErrNotSupported) {
		s.lacksPlus.Store(true)
		return h.fetchPage(ctx, who, dir, at, size)
	}
	if err != nil {
		return listedPage{}, err
	}
	return page, dir.check(dirAttr)
}

func decodePage(d *xdr.Decoder, cookie uint64, plus bool) listedPage {
	page := listedPage{next: place{cookie, nfs3wire.DecodeVerifier(d)}}
	for d.Bool() {
		d.Uint64() // the file id, which the attributes repeat
		entry := listedEntry{name: d.String(oncrpc.MaxPayload)}
		page.next.cookie = d.Uint64()
		if plus {
			entry.file = decodePostOp(d)
			if d.Bool() {
				entry.object = decodeObject(d)
			}
		}
		if names.Check(entry.name) == nil {
			page.entries = append(page.entries, entry)
		}
	}
	page.last = d.Bool()
	return page
}

// completeEntries fetches what the entries lack, and drops those that have been
// removed since they were listed.
func (h *home) completeEntries(ctx context.Context, who fsys.Cred, dir object, listed []listedEntry) ([]remote.Entry, error) {
	entries := make([]remote.Entry, len(listed))
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(maxParallel)
	for i, entry := range listed {
		entries[i].Name = entry.name
		if entry.object.handle != "" && entry.file.Attr.Kind != 0 {
			entries[i].File = entry.object.named(entry.file)
			continue
		}
		group.Go(func() (err error) {
			if entry.object.handle != "" {
				entries[i].File, err = h.stat(ctx, who, entry.object)
			}
			if entry.object.handle == "" || errors.Is(err, fsys.ErrStale) {
				entries[i].File, err = h.lookup(ctx, who, dir, entry.name)
			}
			if errors.Is(err, fsys.ErrNotExist) {
				return nil
			}
			return err
		})
	}
	if err := group.Wait(); err != nil {
		return nil, err
	}
	return slices.DeleteFunc(entries, func(entry remote.Entry) bool { return entry.File.Handle == "" }), nil
}
