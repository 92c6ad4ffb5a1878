package nfs3

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"testing"
	"testing/synctest"
	"time"

	"github.com/nearside/nearside/gateway"
	"github.com/nearside/nearside/internal/fsys"
	wire "github.com/nearside/nearside/internal/nfs3wire"
	"github.com/nearside/nearside/internal/oncrpc"
)

func TestRetransmittedChangesGetTheFirstReply(t *testing.T) {
	s := newSite(t)
	c, reconnected := s.client(), s.client()
	root := c.mount("/vms")
	file := c.create(root, "f", 0o644)
	attrs := withMode(0o700)
	for _, message := range [][]byte{
		c.nfsMessage(wire.ProcSetAttr, file, attrs, true, c.stat(file).CTime),
		c.nfsMessage(wire.ProcCreate, root, "c", wire.CreateGuarded, attrs),
		c.nfsMessage(wire.ProcMkdir, root, "d", attrs),
		c.nfsMessage(wire.ProcSymlink, root, "s", attrs, "target"),
		c.nfsMessage(wire.ProcMknod, root, "p", int(fsys.FIFO), attrs),
		c.nfsMessage(wire.ProcLink, file, root, "l"),
		c.nfsMessage(wire.ProcRename, root, "l", root, "m"),
		c.nfsMessage(wire.ProcRemove, root, "m"),
		c.nfsMessage(wire.ProcRmdir, root, "d"),
	} {
		first := c.exchange(message)
		c.results(wire.OK, first)
		if again := reconnected.exchange(message); !bytes.Equal(again, first) {
			t.Errorf("call %x: first %x, then %x", message, first, again)
		}
	}
}

func TestOnlyTheSameCallIsADuplicate(t *testing.T) {
	s := newSite(t)
	c := s.client()
	root := c.mount("/vms")
	original := c.nfsMessage(wire.ProcMkdir, root, "d", withMode(0o755))
	sameXID := func(message []byte) []byte { return append(bytes.Clone(original[:4]), message[4:]...) }
	c.results(wire.OK, c.exchange(original))
	c.results(wire.StatusExist, s.clientFrom("127.0.0.2").exchange(original))
	c.expect(wire.StatusExist, wire.ProcMkdir, root, "d", withMode(0o755))
	c.results(wire.StatusExist, c.exchange(sameXID(c.nfsMessage(wire.ProcMkdir, root, "d", withMode(0o700)))))
	c.results(wire.StatusExist, c.exchange(sameXID(c.as(nil).nfsMessage(wire.ProcMkdir, root, "d", withMode(0o755)))))

	file, data := c.create(root, "f", 0o644), make([]byte, 8192)
	for last := range byte(2) {
		data[len(data)-1] = last
		c.results(wire.OK, c.exchange(sameXID(c.nfsMessage(wire.ProcWrite, file, uint64(0), len(data), wire.Unstable, data))))
	}
	want(t, "the second write landed", c.contents(file) == string(data), true)
}

func TestALateWriteDoesNotUndoANewerOne(t *testing.T) {
	s := newSite(t)
	old, reconnected := s.client(), s.client()
	file := old.create(old.mount("/vms"), "f", 0o644)
	delayed := old.nfsMessage(wire.ProcWrite, file, uint64(0), 3, wire.FileSync, "old")
	reconnected.results(wire.OK, reconnected.exchange(delayed))
	reconnected.write(file, 0, []byte("new"), wire.FileSync)
	old.results(wire.OK, old.exchange(delayed))
	want(t, "contents", reconnected.contents(file), "new")
}

func TestAChangeOutlivesItsConnection(t *testing.T) {
	s := newSite(t, gateway.ExportOptions{Path: "/vms", BlockOffline: true})
	s.putAtHome("cold/f", nil)
	c, export, cache := s.client(), s.gateway.Exports()[0], s.server.changes
	cold := c.lookup(c.mount("/vms"), "cold")
	check(t, export.Disconnect())
	running := func(holds func(*cacheEntry) bool) func() bool {
		return func() bool {
			cache.mu.Lock()
			defer cache.mu.Unlock()
			for _, entry := range cache.entries {
				return entry.results == nil && holds(entry)
			}
			return false
		}
	}

	remove := c.nfsMessage(wire.ProcRemove, cold, "f")
	c.send(remove)
	eventually(t, "the call waits for home", running(func(*cacheEntry) bool { return true }))
	check(t, errors.Join(c.conn.SetLinger(0), c.conn.Close()))
	c = s.client()
	c.send(remove)
	eventually(t, "the duplicate waits for it", running(func(entry *cacheEntry) bool { return entry.ended != nil }))
	check(t, export.Connect())
	c.results(wire.OK, c.receive())
	c.expect(wire.StatusNoEnt, wire.ProcLookup, cold, "f")
}

// cachedRunner calls through a cache to a procedure that counts its runs.
type cachedRunner struct {
	cache *replyCache
	runs  int
}

func (r *cachedRunner) call(ctx context.Context, xid uint32, work func() error) wire.Status {
	c := &call{Request: &oncrpc.Request{XID: xid}, procedure: &procedure{run: func(c *call, ctx context.Context) {
		r.runs++
		c.appendStatus(ctx, work())
	}}}
	c.runOnce(ctx, ctx, r.cache, nil)
	c.Args.Reset(c.Reply)
	return wire.Status(c.Args.Uint32())
}

func succeed() error { return nil }

func TestADuplicateWaitsForTheFirstAndRunsOnlyAfterJukebox(t *testing.T) {
	for outcome, runs := range map[error]int{fsys.ErrExist: 1, fsys.ErrBusy: 2, fmt.Errorf("fetch: %w", context.Canceled): 2} {
		synctest.Test(t, func(t *testing.T) {
			r := cachedRunner{cache: newReplyCache(4, 4)}
			finish, answer := make(chan error), make(chan wire.Status)
			go r.call(t.Context(), 1, func() error { return <-finish })
			synctest.Wait()
			go func() { answer <- r.call(t.Context(), 1, func() error { return fsys.ErrExist }) }()
			synctest.Wait()
			want(t, "runs at once", r.runs, 1)
			finish <- outcome
			want(t, "the duplicate's status", <-answer, wire.StatusExist)
			want(t, "runs", r.runs, runs)
		})
	}
}

func TestTheReplyCacheIsBounded(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := cachedRunner{cache: newReplyCache(4, 1)}
		for _, xid := range []uint32{1, 2, 3, 4, 5, 6, 3, 4, 5, 6} {
			r.call(t.Context(), xid, succeed)
		}
		want(t, "runs", r.runs, 6)
		want(t, "entries", len(r.cache.entries), 4)
		time.Sleep(replyLifetime)
		r.call(t.Context(), 6, func() error {
			want(t, "a call past the limit", r.call(t.Context(), 7, succeed), wire.StatusJukebox)
			return nil
		})
		want(t, "runs after expiry", r.runs, 7)
	})
}

func TestOutliveIsBounded(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		stopping := make(chan struct{})
		for _, grace := range []time.Duration{time.Minute, 0} {
			ctx, disconnect := context.WithTimeout(t.Context(), time.Hour)
			lasting, cancel := outlive(ctx, stopping, time.Minute)
			start := time.Now()
			if grace == 0 {
				close(stopping)
			}
			<-lasting.Done()
			want(t, "lifetime", time.Since(start), time.Hour+grace)
			cancel()
			disconnect()
		}
	})
}
