package gateway

import (
	"context"
	"sync"

	"github.com/nearside/nearside/internal/fsys"
	"github.com/nearside/nearside/remote"
)

// homeCall is one call to a riggedHome.
type homeCall struct {
	ctx  context.Context
	op   string
	name string // the name that it is about, if any; a rename's new one
	who  fsys.Cred
	run  func() error
}

// riggedHome is a real directory behind a hook that can watch, delay, refuse
// or lose any call.
type riggedHome struct {
	remote.Home
	mu     sync.Mutex
	hook   func(homeCall) error
	counts map[string]int
	// boot is mixed into write verifiers; unstable makes home ignore "stable".
	boot     byte
	unstable bool
}

func (h *riggedHome) rig(hook func(homeCall) error) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.hook = hook
}

// on rigs only the calls of one kind.
func (h *riggedHome) on(op string, hook func(homeCall) error) {
	h.rig(func(c homeCall) error {
		if c.op == op {
			return hook(c)
		}
		return c.run()
	})
}

func (h *riggedHome) count(ops ...string) (n int) {
	h.mu.Lock()
	defer h.mu.Unlock()
	for _, op := range ops {
		n += h.counts[op]
	}
	return n
}

func (h *riggedHome) reboot() {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.boot++
}

func (h *riggedHome) verifier(v fsys.Verifier) fsys.Verifier {
	h.mu.Lock()
	defer h.mu.Unlock()
	v[0] += h.boot
	return v
}

func (h *riggedHome) do(ctx context.Context, op, name string, who fsys.Cred, run func() error) error {
	h.mu.Lock()
	hook := h.hook
	h.counts[op]++
	h.mu.Unlock()
	if hook == nil {
		return run()
	}
	return hook(homeCall{ctx, op, name, who, run})
}

func (h *riggedHome) Ping(ctx context.Context) error {
	return h.do(ctx, "ping", "", root, func() error { return h.Home.Ping(ctx) })
}

func (h *riggedHome) Root(ctx context.Context) (f remote.File, err error) {
	err = h.do(ctx, "root", "", root, func() (err error) { f, err = h.Home.Root(ctx); return })
	return
}

func (h *riggedHome) Stat(ctx context.Context, who fsys.Cred, file remote.Handle) (f remote.File, err error) {
	err = h.do(ctx, "stat", "", who, func() (err error) { f, err = h.Home.Stat(ctx, who, file); return })
	return
}

func (h *riggedHome) Lookup(ctx context.Context, who fsys.Cred, dir remote.Handle, name string) (f remote.File, err error) {
	err = h.do(ctx, "lookup", name, who, func() (err error) { f, err = h.Home.Lookup(ctx, who, dir, name); return })
	return
}

// List reads the whole directory first, and then delivers each "page" of ten.
func (h *riggedHome) List(ctx context.Context, who fsys.Cred, dir remote.Handle, page func([]remote.Entry) error) error {
	var all []remote.Entry
	err := h.do(ctx, "list", "", who, func() error {
		return h.Home.List(ctx, who, dir, func(entries []remote.Entry) error { all = append(all, entries...); return nil })
	})
	for ; err == nil && len(all) > 0; all = all[min(10, len(all)):] {
		err = h.do(ctx, "page", "", who, func() error { return page(all[:min(10, len(all))]) })
	}
	return err
}

func (h *riggedHome) Read(ctx context.Context, who fsys.Cred, file remote.Handle, offset int64, buf []byte) (n int, f remote.File, err error) {
	err = h.do(ctx, "read", "", who, func() (err error) { n, f, err = h.Home.Read(ctx, who, file, offset, buf); return })
	return
}

func (h *riggedHome) Write(ctx context.Context, who fsys.Cred, file remote.Handle, offset int64, data []byte, stable bool) (r remote.Receipt, err error) {
	err = h.do(ctx, "write", "", who, func() (err error) {
		r, err = h.Home.Write(ctx, who, file, offset, data, stable && !h.unstable)
		r.Verifier = h.verifier(r.Verifier)
		return
	})
	return
}

func (h *riggedHome) Commit(ctx context.Context, who fsys.Cred, file remote.Handle) (v fsys.Verifier, err error) {
	err = h.do(ctx, "commit", "", who, func() (err error) { v, err = h.Home.Commit(ctx, who, file); return })
	return h.verifier(v), err
}

func (h *riggedHome) SetAttr(ctx context.Context, who fsys.Cred, file remote.Handle, change fsys.Change) (f remote.File, err error) {
	err = h.do(ctx, "setattr", "", who, func() (err error) { f, err = h.Home.SetAttr(ctx, who, file, change); return })
	return
}

func (h *riggedHome) Create(ctx context.Context, who fsys.Cred, dir remote.Handle, name string, spec fsys.Spec) (f remote.File, err error) {
	err = h.do(ctx, "create", name, who, func() (err error) { f, err = h.Home.Create(ctx, who, dir, name, spec); return })
	return
}

func (h *riggedHome) Link(ctx context.Context, who fsys.Cred, file, dir remote.Handle, name string) error {
	return h.do(ctx, "link", name, who, func() error { return h.Home.Link(ctx, who, file, dir, name) })
}

func (h *riggedHome) Rename(ctx context.Context, who fsys.Cred, fromDir remote.Handle, fromName string, toDir remote.Handle, toName string) error {
	return h.do(ctx, "rename", toName, who, func() error { return h.Home.Rename(ctx, who, fromDir, fromName, toDir, toName) })
}

func (h *riggedHome) Remove(ctx context.Context, who fsys.Cred, dir remote.Handle, name string, kind fsys.Kind) error {
	return h.do(ctx, "remove", name, who, func() error { return h.Home.Remove(ctx, who, dir, name, kind) })
}

func refuseAll(homeCall) error { return remote.ErrUnreachable }

func swallowAll(c homeCall) error {
	<-c.ctx.Done()
	return c.ctx.Err()
}

// gate stops the first call that reaches it, before or after home has run it.
type gate struct {
	once            sync.Once
	reached, opened chan struct{}
}

func newGate() *gate { return &gate{reached: make(chan struct{}), opened: make(chan struct{})} }

func (g *gate) stop(c homeCall) {
	first := false
	if g.once.Do(func() { first = true }); first {
		close(g.reached)
		select {
		case <-g.opened:
		case <-c.ctx.Done():
		}
	}
}

func (g *gate) before(c homeCall) error {
	g.stop(c)
	return c.run()
}

func (g *gate) after(c homeCall) error {
	defer g.stop(c)
	return c.run()
}
