package custody

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/nearside/nearside/internal/buffers"
	"github.com/nearside/nearside/internal/catalog"
	"github.com/nearside/nearside/internal/chunks"
	"github.com/nearside/nearside/internal/fsys"
	"github.com/nearside/nearside/internal/mesh"
)

// failoverWait is how long a call looks for a file's primary before its client
// is told to try again.
const failoverWait = 20 * time.Second

// AtPrimary runs call for the node that has or should take a file's token, and
// again for as long as that turns out to be another.
func (s *Service) AtPrimary(ctx context.Context, id fsys.FileID, call func(primary fsys.NodeID) error) error {
	var deadline time.Time
	for pause := time.Millisecond; ; pause = min(2*pause, 200*time.Millisecond) {
		node, view, err := s.look(id)
		if err != nil {
			return err
		}
		primary, err := Primary(node, view)
		if err != nil {
			return err
		}
		if primary == 0 {
			if holders := Holders(view); slices.Contains(holders, s.self) || len(holders) == 0 {
				primary = s.self
			} else {
				primary = s.Rank(id, holders)[0]
			}
		}
		err = call(primary)
		if moved := errors.Is(err, ErrElsewhere) || errors.Is(err, mesh.ErrUnreachable); !moved {
			return err
		}
		if deadline.IsZero() {
			deadline = time.Now().Add(failoverWait)
		} else if time.Now().After(deadline) {
			return fmt.Errorf("%w: %s", fsys.ErrBusy, err.Error())
		}
		if err := s.pause(ctx, view, pause); err != nil {
			return err
		}
	}
}

func (s *Service) look(id fsys.FileID) (*catalog.Inode, catalog.View, error) {
	view, err := s.Catalog.View()
	if err != nil {
		return nil, view, err
	}
	node, err := s.inode(id)
	return node, view, err
}

func (s *Service) pause(ctx context.Context, view catalog.View, atMost time.Duration) error {
	select {
	case <-view.Changed:
	case <-time.After(atMost):
	case <-ctx.Done():
		return ctx.Err()
	case <-s.background.Done():
		return fsys.ErrBusy
	}
	return nil
}

// ForCaller turns the end of this node's tenure into a reason for the node that
// asked to look elsewhere.
func ForCaller(err error) error {
	if errors.Is(err, catalog.ErrFenced) || errors.Is(err, catalog.ErrNoQuorum) {
		return ErrElsewhere
	}
	return err
}

var attrMethod = mesh.Method[fsys.FileID, fsys.Attr]{Name: "custody.attr"}

// Attr is a file's attributes as clients see them.
func (s *Service) Attr(ctx context.Context, node *catalog.Inode) (attr fsys.Attr, err error) {
	if node.Queued.Data == 0 {
		return node.Attr, nil
	}
	err = s.AtPrimary(ctx, node.ID, func(primary fsys.NodeID) (err error) {
		if primary == s.self {
			attr, err = s.localAttr(ctx, node.ID)
		} else {
			attr, _, err = attrMethod.Call(ctx, s.mesh, primary, node.ID, nil, nil)
		}
		return err
	})
	if errors.Is(err, ErrLost) {
		return node.Attr, nil // enough to list and remove it
	}
	return attr, err
}

func (s *Service) serveAttr(ctx context.Context, _ fsys.NodeID, id fsys.FileID, _ []byte) (fsys.Attr, *buffers.Buffer, error) {
	attr, err := s.localAttr(ctx, id)
	return attr, nil, ForCaller(err)
}

func (s *Service) localAttr(ctx context.Context, id fsys.FileID) (attr fsys.Attr, err error) {
	if node, err := s.inode(id); err != nil {
		return attr, err
	} else if node.Queued.Data == 0 {
		return node.Attr, nil
	}
	return s.Read(ctx, id, fsys.Range{}, func(*catalog.Inode, *chunks.File, int64) error { return nil })
}

// Read lets read look at a range of a file that this node keeps, while no
// write to it is under way, and returns the file's attributes. The file is no
// longer than size as far as clients know.
func (s *Service) Read(ctx context.Context, id fsys.FileID, r fsys.Range, read func(node *catalog.Inode, data *chunks.File, size int64) error) (attr fsys.Attr, err error) {
	h, err := s.hold(ctx, id, toRead)
	if err != nil {
		return attr, err
	}
	defer h.release()
	if r.Len() == 0 {
		r = fsys.Range{Start: wholeFile.End - 1, End: wholeFile.End} // only a truncate reaches here
	}
	err = h.ranges.with(ctx, r, shared, func() error {
		state := h.state(h.data)
		if err := read(h.node, h.data, state.Size); err != nil {
			return err
		}
		node, err := h.check()
		if err == nil {
			attr = AttrWith(node, state)
		}
		return err
	})
	return attr, err
}
