package spread

import (
	"cmp"
	"context"
	"slices"
	"sync"
	"time"

	"github.com/nearside/nearside/internal/fsys"
	"github.com/nearside/nearside/remote"
)

// top is the top directory that a server shows. Servers are used together only
// if even its handle is the same, since each must take the others' handles.
type top struct {
	Handle remote.Handle
	Volume uint64
	ID     fsys.FileID
}

func topOf(root remote.File) top { return top{root.Handle, root.Volume, root.Attr.ID} }

// followTop chooses a top directory if there is none, and follows the chosen one
// to a new handle once no server has the old. It needs an edit.
func (t *table) followTop() {
	alive := slices.DeleteFunc(slices.Clone(t.all), func(s *stream) bool { return !s.isAlive() })
	if t.top == (top{}) {
		t.top = elect(alive)
	} else if !slices.ContainsFunc(alive, func(s *stream) bool { return s.Top == t.top }) {
		renamed := slices.DeleteFunc(slices.Clone(alive), func(s *stream) bool { return s.Top.ID != t.top.ID || s.Top.Volume != t.top.Volume })
		t.top = cmp.Or(elect(renamed), t.top)
	}
	for _, s := range alive {
		if s.Top != t.top && !s.shunned {
			t.logger.Warn("a server is not used, since its top directory or its handles differ from the others'", "stream", s.String())
		}
		s.shunned = s.Top != t.top
	}
}

// elect returns what most servers show or, in a tie, what the first of them does.
func elect(voters []*stream) (winner top) {
	servers := map[top][]int{}
	for _, s := range voters {
		if !slices.Contains(servers[s.Top], s.server) {
			servers[s.Top] = append(servers[s.Top], s.server)
		}
	}
	for _, s := range voters {
		ours, best := servers[s.Top], servers[winner]
		if len(ours) > len(best) || len(ours) == len(best) && slices.Min(ours) < slices.Min(best) {
			winner = s.Top
		}
	}
	return winner
}

// Root asks every server, and from then on uses only those that agree with most.
func (h *Home) Root(ctx context.Context) (remote.File, error) {
	if h.lone != nil {
		r, err := h.do(ctx, arguments{Op: opRoot})
		return r.File, err
	}
	voters, err := h.voters(ctx)
	if err != nil {
		return remote.File{}, err
	}
	roots, errs := h.askForRoots(ctx, voters)
	if err := ctx.Err(); err != nil {
		return remote.File{}, err
	}
	var root remote.File
	t := h.streams
	t.edit(func() {
		var answered []*stream
		for i, s := range voters {
			if errs[i] == nil {
				s.Top, answered = topOf(roots[i]), append(answered, s)
			}
		}
		if len(answered) == 0 {
			err = errs[0]
			return
		}
		t.top = elect(answered)
		root = roots[slices.IndexFunc(roots, func(root remote.File) bool { return topOf(root) == t.top })]
	})
	return root, err
}

// voters returns the streams that are alive, of which there is at least one,
// after a short wait for those that have not been heard from.
func (h *Home) voters(ctx context.Context) (alive []*stream, failure error) {
	t := h.streams
	look := func() {
		alive = slices.DeleteFunc(slices.Clone(t.all), func(s *stream) bool { return !s.isAlive() })
		failure = t.failure
	}
	brief, cancel := context.WithTimeout(ctx, h.timing.stragglers)
	defer cancel()
	_ = t.until(brief, func() bool { return !t.expectsMore() })
	if err := t.until(ctx, func() bool { look(); return len(alive) > 0 || failure != nil }); err != nil {
		return nil, err
	}
	if len(alive) == 0 {
		return nil, failure
	}
	return alive, nil
}

func (h *Home) askForRoots(ctx context.Context, voters []*stream) ([]remote.File, []error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	roots, errs := make([]remote.File, len(voters)), make([]error, len(voters))
	var cutOff *time.Timer
	startClock := sync.OnceFunc(func() { cutOff = time.AfterFunc(h.timing.stragglers, cancel) })
	var asking sync.WaitGroup
	for i, s := range voters {
		asking.Go(func() {
			r, err := h.streams.do(ctx, s, &call{arguments: arguments{Op: opRoot}})
			if roots[i], errs[i] = r.File, err; err == nil {
				startClock()
			}
		})
	}
	asking.Wait()
	if cutOff != nil {
		cutOff.Stop()
	}
	return roots, errs
}
