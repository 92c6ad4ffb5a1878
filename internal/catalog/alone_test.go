package catalog

import (
	"bytes"
	"encoding/binary"
	"errors"
	"io"
	"log/slog"
	"os"
	"path/filepath"
	"runtime"
	"sync"
	"testing"

	"github.com/cockroachdb/pebble/v2"

	"github.com/nearside/nearside/internal/fsys"
)

func openAlone(t testing.TB, dir string) *Catalog {
	t.Helper()
	short := defaultTuning
	short.trailingEntries = 2
	c, err := Open(t.Context(), Options{Dir: dir, Name: "alone", tuning: &short})
	check(t, err)
	t.Cleanup(func() { check(t, c.Close()) })
	return c
}

func TestALoneNodeHasTheWholeInterface(t *testing.T) {
	c := openAlone(t, t.TempDir())
	view, err := c.View()
	check(t, err)
	check(t, errors.Join(c.Tenure().Valid(), c.Tenure().Confirm(t.Context()), c.Settle(), c.SetLeaving(true), c.Leave(t.Context())))
	<-view.Changed
	roster := c.Roster()
	if !view.Live(c.Tenure().TenureID) || c.Mesh() != nil || len(roster) != 1 || !roster[0].Alive || !roster[0].Leader || !roster[0].Leaving {
		t.Fatalf("%+v, %+v", view, roster)
	}
	wantError(t, c.Remove(t.Context(), "alone"), "is this node")
}

func TestARestartKeepsAllButTheTenure(t *testing.T) {
	dir := t.TempDir()
	before := openAlone(t, dir)
	counter := newCounter(t, before)
	mustIncrement(t, before, counter, 3)
	check(t, errors.Join(before.SetLeaving(true), before.Close()))

	after := openAlone(t, dir)
	wantCount(t, after, counter, 3)
	view := after.LastView()
	if after.Self() != before.Self() || after.Identity() != before.Identity() || view.Live(before.Tenure().TenureID) || view.Members[0].Leaving {
		t.Fatalf("%+v after %+v", view, before.Tenure().TenureID)
	}
}

func TestAFailedTransactionWritesNothing(t *testing.T) {
	c := openAlone(t, t.TempDir())
	counter := newCounter(t, c)
	var callers sync.WaitGroup
	for i := range 64 {
		callers.Go(func() {
			var want error
			if i%2 == 0 {
				want = fsys.ErrExist
			}
			err := c.Do(func(tx *Tx) error {
				tx.Inode(counter).Size++
				return want
			})
			if !errors.Is(err, want) {
				t.Errorf("got %v, want %v", err, want)
			}
		})
	}
	callers.Wait()
	wantCount(t, c, counter, 32)
}

func TestCallsDuringCloseFailCleanly(t *testing.T) {
	c := openAlone(t, t.TempDir())
	counter := newCounter(t, c)
	var callers sync.WaitGroup
	for _, call := range []func() error{
		func() error { _, err := increment(c, counter); return err },
		func() error { _, err := c.Inode(counter); return err },
		func() error { _, err := c.Chores(DeleteData, 1, 0, 1); return err },
		func() error { return c.EachUpdate(func(*Update) {}) },
	} {
		callers.Go(func() {
			err := call()
			for ; err == nil; err = call() {
				runtime.Gosched()
			}
			if !errors.Is(err, ErrClosed) {
				t.Error(err)
			}
		})
	}
	mustIncrement(t, c, counter, 1)
	check(t, c.Close())
	callers.Wait()
}

func TestStateIsRebuiltFromTheSnapshotAndTheLog(t *testing.T) {
	for name, damage := range map[string]func(t *testing.T, state string){
		"intact": func(*testing.T, string) {},
		"lost":   func(t *testing.T, state string) { check(t, os.RemoveAll(state)) },
		"half restored": func(t *testing.T, state string) {
			db, err := pebble.Open(state, &pebble.Options{Logger: pebbleLogger{slog.New(slog.DiscardHandler)}})
			check(t, err)
			check(t, errors.Join(db.Delete([]byte(appliedKey), nil), db.DeleteRange([]byte{inodeTable}, []byte{0xff}, nil), db.Close()))
		},
	} {
		t.Run(name, func(t *testing.T) {
			dir := t.TempDir()
			c := openAlone(t, dir)
			var last fsys.FileID
			check(t, c.Do(func(tx *Tx) error {
				for range 2*snapshotEntryWrites + 1 {
					last = tx.NewInode(1, fsys.Attr{}).ID
				}
				return nil
			}))
			mustIncrement(t, c, last, 10)
			check(t, c.log.raft.Snapshot().Error())
			if first, _ := c.log.store.FirstIndex(); first < 10 {
				t.Fatalf("the log still starts at %d", first)
			}
			mustIncrement(t, c, last, 5)
			check(t, c.Close())

			damage(t, filepath.Join(dir, "state"))
			c = openAlone(t, dir)
			wantCount(t, c, last, 15)
			wantCount(t, c, 1, 0)
		})
	}
}

func snapshotOf(t *testing.T, c *Catalog) []byte {
	state, err := machine{c}.Snapshot()
	check(t, err)
	defer state.Release()
	var data bytes.Buffer
	check(t, state.(snapshot).writeTo(&data))
	return data.Bytes()
}

func TestASnapshotNeverMovesTheStateBack(t *testing.T) {
	c := openAlone(t, t.TempDir())
	counter := newCounter(t, c)
	old := snapshotOf(t, c)
	mustIncrement(t, c, counter, 1)
	check(t, machine{c}.Restore(io.NopCloser(bytes.NewReader(old))))
	wantCount(t, c, counter, 1)
}

func TestPartOfASnapshotIsNeverRead(t *testing.T) {
	source, c := openAlone(t, t.TempDir()), openAlone(t, t.TempDir())
	counter := newCounter(t, source)
	whole := snapshotOf(t, source)
	wantError(t, machine{c}.Restore(io.NopCloser(bytes.NewReader(whole[:len(whole)-1]))), "restore")
	if node, err := c.Inode(counter); err == nil {
		t.Fatalf("read %v", node)
	}
}

func TestAnEntryIsVoidOnAnotherBaseOrInAnotherTerm(t *testing.T) {
	c := openAlone(t, t.TempDir())
	counter := newCounter(t, c)
	for _, spoil := range []func(*logEntry){func(e *logEntry) { e.base-- }, func(e *logEntry) { e.term = 1 }} {
		entry := newEntry(c.Index(), map[key][]byte{inodeKey(counter): nil})
		spoil(entry)
		future := c.log.raft.Apply(encode(entry), 0)
		if err := outcomeOf(future, future.Error()); !errors.Is(err, errVoid) {
			t.Fatalf("got %v", err)
		}
	}
	mustIncrement(t, c, counter, 1)
	wantCount(t, c, counter, 1)
}

func TestADamagedOrMissingIdentityIsRefused(t *testing.T) {
	dir := t.TempDir()
	check(t, openAlone(t, dir).Close())
	data, err := os.ReadFile(nodeFilePath(dir))
	check(t, err)
	data[2] ^= 1
	check(t, os.WriteFile(nodeFilePath(dir), data, 0o600))
	_, err = Open(t.Context(), Options{Dir: dir})
	wantError(t, err, "identity", "damaged")
	check(t, os.Remove(nodeFilePath(dir)))
	_, err = Open(t.Context(), Options{Dir: dir})
	wantError(t, err, "identity", "no such file")
}

func TestAWatchSeesOnlyLaterChangesToItsDirectory(t *testing.T) {
	c := openAlone(t, t.TempDir())
	dir, other := newCounter(t, c), newCounter(t, c)
	add := func(dir fsys.FileID, name string) {
		check(t, c.Do(func(tx *Tx) error {
			tx.SetChild(tx.Inode(dir), name, tx.NewInode(1, fsys.Attr{}))
			return nil
		}))
	}
	add(dir, "before")
	watch := c.Watch(dir)
	defer watch.Close()
	add(dir, "after")
	add(other, "elsewhere")
	check(t, c.Do(func(tx *Tx) error {
		if tx.Touched(watch, "before") || !tx.Touched(watch, "after") || tx.Touched(watch, "elsewhere") {
			return errors.New("the watch is wrong")
		}
		return nil
	}))
}

func TestReceiptsGoOldestFirst(t *testing.T) {
	c := openAlone(t, t.TempDir())
	call := func(i int) (id fsys.CallID) {
		binary.BigEndian.PutUint64(id[:], uint64(i))
		return id
	}
	keep := func(from, to int) {
		check(t, c.Do(func(tx *Tx) error {
			for i := from; i <= to; i++ {
				tx.KeepReceipt(call(i), Receipt{File: fsys.FileID(i)})
			}
			return nil
		}))
	}
	keep(1, 3)
	keep(2, 2) // its first slot must not take the newer receipt with it
	keep(4, keptReceipts+2)
	for i, kept := range map[int]bool{1: false, 2: true, 3: false, 4: true, keptReceipts + 2: true} {
		receipt, err := c.Receipt(call(i))
		if check(t, err); (receipt != nil) != kept || kept && receipt.File != fsys.FileID(i) {
			t.Errorf("call %d has the receipt %+v", i, receipt)
		}
	}
}
