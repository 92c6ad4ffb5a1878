package custody

import (
	"context"
	"errors"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/nearside/nearside/internal/catalog"
	"github.com/nearside/nearside/internal/chunks"
	"github.com/nearside/nearside/internal/fsys"
	"github.com/nearside/nearside/internal/mesh"
)

var errDisk = errors.New("the test broke the disk")

func TestMirrorThatFailsIsReplacedBeforeTheAnswer(t *testing.T) {
	nodes := startNodes(t, 3, 0)
	a, b, c := nodes[0], nodes[1], nodes[2]
	id := a.put("one")
	b.keeps(id, "one")
	b.rig(func(mirrorOp) error { return errDisk })
	c.ok(c.write(id, 3, " two"))
	c.keeps(id, "one two")
	b.eventually("the void copy is freed", func() bool { return b.Store.Usage(1).Dirty == 0 })
}

func TestCopyOutlastsARebootUnlessItMissesSomething(t *testing.T) {
	nodes := startNodes(t, 2, 1)
	a, b := nodes[0], nodes[1]
	idle, written, sent := a.put("idle"), a.put("old"), a.put("sent")
	stop(b)
	a.awaitUp(2)
	a.repairAll(a.ctx)
	a.ok(a.write(written, 0, "new"))
	pass, err := a.BeginPass(a.ctx, sent)
	a.ok(err)
	pass.Close()
	start(b)
	b.keeps(idle, "idle")
	if b.record(written).Custody.Keeper(b.self) != nil || b.record(sent).Custody.Keeper(b.self) != nil {
		t.Fatal("a copy that is behind still counts")
	}

	var again sync.WaitGroup
	reached := make(chan struct{})
	reach := sync.OnceFunc(func() { close(reached) })
	b.rig(func(mirrorOp) error { reach(); return mesh.ErrUnreachable })
	again.Go(func() { _, _ = a.repair(a.ctx, idle) })
	<-reached
	stop(b) // while it is being aligned
	again.Wait()
	start(b)
	b.keeps(idle, "idle")
}

func TestLeavingMirrorStaysUntilAnotherHasItsCopy(t *testing.T) {
	nodes := startNodes(t, 3, 0)
	a, b, c := nodes[0], nodes[1], nodes[2]
	id := a.put("data")
	c.rig(func(mirrorOp) error { return chunks.ErrFull })
	b.ok(b.Catalog.SetLeaving(true))
	a.awaitUp(3)
	a.repairAll(a.ctx)
	b.keeps(id, "data")
	c.fault.Store(nil)
	a.eventually("the repair is done", func() bool { return a.repairAll(a.ctx) })
	c.keeps(id, "data")
	if b.record(id).Custody.Keeper(b.self) != nil {
		t.Fatal("the leaving node is still a keeper")
	}
}

func TestCutOffMirrorThatNoneCanReplaceKeepsItsCopy(t *testing.T) {
	nodes := startNodes(t, 2, 1)
	a, b := nodes[0], nodes[1]
	id := a.put("acknowledged")
	b.rig(func(mirrorOp) error { return mesh.ErrUnreachable })
	if _, err := a.applyHere(a.ctx, a.change(id, 0), []byte("A")); !errors.Is(err, fsys.ErrBusy) {
		t.Fatalf("a write with one copy gave %v", err)
	}
	b.keeps(id, "acknowledged")
	b.fault.Store(nil)
	a.eventually("the repair is done", func() bool { return a.repairAll(a.ctx) })
	b.keeps(id, "Acknowledged")
}

func TestMirrorThatFilledUnseenKeepsItsCopy(t *testing.T) {
	nodes := startNodes(t, 2, 1)
	a, b := nodes[0], nodes[1]
	id := a.put("acknowledged")
	filler := b.copyOf(a.put(""))
	defer filler.Release()
	_, _, _, err := filler.Write(make([]byte, b.Store.DirtyRoom()), 0, true, 0)
	b.ok(err)
	time.Sleep(100 * time.Millisecond)
	if err := a.write(id, 12, strings.Repeat("x", 1<<16)); !errors.Is(err, chunks.ErrFull) {
		t.Fatalf("a write that the mirror has no room for gave %v", err)
	}
	a.repairAll(a.ctx)
	a.keeps(id, "acknowledged")
	b.keeps(id, "acknowledged")
}

func TestRepeatIsAnsweredOnlyOnceEveryCopyHasIt(t *testing.T) {
	nodes := startNodes(t, 2, 1)
	a, b := nodes[0], nodes[1]
	id, call := a.put("old"), fsys.CallID{1}
	// The primary passes a write on, and stops before it makes it itself.
	op := mirrorOp{Kind: Write, File: id, Epoch: a.record(id).Custody.Epoch, Stable: true, Call: call}
	_, _, err := mirrorMethod.Call(a.ctx, a.mesh, b.self, op, []byte("new"), nil)
	a.ok(err)
	stop(a)
	start(a)
	a.rig(func(op mirrorOp) error {
		if op.Kind == copyDirty {
			time.Sleep(100 * time.Millisecond)
		}
		return nil
	})
	repeat := b.change(id, 0)
	repeat.Call = call
	_, err = b.Apply(b.ctx, repeat, []byte("new"))
	b.ok(err)
	a.keeps(id, "new")
}

// An old primary keeps its range until the new one answers, and the new one may
// keep all of the file until the old one does.
func TestLateCallOfAnOldPrimaryDoesNotWaitForTheNewOne(t *testing.T) {
	nodes := startNodes(t, 2, 1)
	a, b := nodes[0], nodes[1]
	id := a.put("data")
	late := mirrorOp{Kind: Write, File: id, Epoch: a.record(id).Custody.Epoch}
	stop(a)
	start(a)
	h, err := b.hold(b.ctx, id, toWrite)
	b.ok(err)
	defer h.release()
	brief, cancel := context.WithTimeout(a.ctx, longEnough/6)
	defer cancel()
	err = h.step(func() error {
		_, _, err := mirrorMethod.Call(brief, a.mesh, b.self, late, []byte("late"), nil)
		return err
	})
	if !errors.Is(err, ErrElsewhere) {
		t.Fatalf("the late call gave %v", err)
	}
}

func TestRecruitThatWasNeverAlignedCanStillCache(t *testing.T) {
	nodes := startNodes(t, 3, 0)
	a, c := nodes[0], nodes[2]
	id := a.put("")
	data := c.copyOf(id)
	defer data.Release()
	// The file grows and goes home. Later its primary stops just after recruiting.
	a.ok(a.Catalog.Do(func(tx *catalog.Tx) error {
		file := tx.Inode(id)
		file.Size, file.Custody = 100, catalog.Custody{Keepers: keepers{partial(c.self)}}
		return nil
	}))
	c.ok(c.Extend(c.ctx, id, data, 100))
	if missing := data.Missing(fsys.Range{End: 100}); len(missing) != 1 || missing[0].Len() != 100 {
		t.Fatalf("it would fetch only %v", missing)
	}
}

func TestCopyThatAPassDropsIsMadeAgainAtOnce(t *testing.T) {
	nodes := startNodes(t, 3, 0)
	a, b, c := nodes[0], nodes[1], nodes[2]
	id := a.put("data")
	ctx, cancel := context.WithTimeout(a.ctx, repairEvery/2)
	var running sync.WaitGroup
	defer running.Wait()
	defer cancel()
	running.Go(func() { a.Run(ctx) })
	b.rig(func(mirrorOp) error { return errDisk })
	pass, err := a.BeginPass(ctx, id)
	if err == nil {
		pass.Close()
	}
	a.eventually("there is a new copy", func() bool {
		a.ok(ctx.Err())
		keeper := a.record(id).Custody.Keeper(c.self)
		return keeper != nil && keeper.Whole
	})
	c.keeps(id, "data")
}

func TestChangeCutShortByALostQuorumLeavesTheCopiesAlike(t *testing.T) {
	nodes := startNodes(t, 2, 2)
	a, b, witnesses := nodes[0], nodes[1], nodes[2:]
	id := a.put("longer")
	reached, lost := make(chan struct{}), make(chan struct{})
	b.rig(func(op mirrorOp) error {
		if op.Kind != Truncate {
			return nil
		}
		close(reached)
		<-lost
		return chunks.ErrFull
	})
	truncate, ended := a.change(id, 4), make(chan error, 1)
	truncate.Kind = Truncate
	go func() {
		_, err := a.Apply(a.ctx, truncate, nil)
		ended <- err
	}()
	<-reached
	stop(witnesses...)
	a.eventually("the lease runs out", func() bool { return a.Catalog.Tenure().Valid() != nil })
	close(lost)
	time.Sleep(11 * time.Second) // longer than the catalog waits for a quorum
	start(witnesses...)
	if <-ended == nil {
		t.Fatal("a change that the mirror refused was acknowledged")
	}
	a.eventually("the repair is done", func() bool { return a.repairAll(a.ctx) })
	a.keeps(id, "long")
	b.keeps(id, "long")
}

// A mirror that is shorter than its primary is still whole, unless a truncate
// may have made it so.
func TestShorterMirrorStaysWholeWhileItIsAligned(t *testing.T) {
	nodes := startNodes(t, 2, 1)
	a, b := nodes[0], nodes[1]
	appended, cut := a.put("answered"), a.put("answered")
	shrink := a.change(cut, 6)
	shrink.Kind = Truncate
	_, err := a.Apply(a.ctx, shrink, nil)
	a.ok(err)

	// Two changes that were never answered reach one copy each.
	ours, theirs := a.copyOf(appended), b.copyOf(cut)
	defer ours.Release()
	defer theirs.Release()
	_, _, _, err = ours.Write([]byte(" and more"), 8, true, 0)
	a.ok(err)
	_, _, err = theirs.Truncate(0, 0)
	a.ok(err)

	for id, want := range map[fsys.FileID]bool{appended: true, cut: false} {
		var whole atomic.Bool
		whole.Store(!want)
		b.rig(func(op mirrorOp) error {
			if file, err := b.inode(id); err == nil && op.Kind == copyDirty {
				whole.Store(file.Custody.Keeper(b.self).Whole)
			}
			return nil
		})
		h, err := a.hold(a.ctx, id, toWrite)
		a.ok(err)
		a.ok(h.align(b.Catalog.Tenure().TenureID, 0))
		if h.release(); whole.Load() != want {
			t.Errorf("file %d: while it was copied, whole was %v", id, !want)
		}
	}
	b.keeps(appended, "answered and more")
	b.keeps(cut, "answer")
}
