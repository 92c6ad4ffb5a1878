package chunks

import (
	"bytes"
	"flag"
	"fmt"
	"runtime/debug"
	"slices"
	"testing"
)

var seedFactor = flag.Uint64("seeds", 1, "multiplies the number of seeds that the random tests try")

// forSeeds tries n seeds, but only one under the race detector, which makes each ten times slower.
func forSeeds(t *testing.T, n uint64, test func(t *testing.T, seed uint64)) {
	if info, ok := debug.ReadBuildInfo(); ok && slices.Contains(info.Settings, debug.BuildSetting{Key: "-race", Value: "true"}) {
		n = 1
	}
	for seed := range n * *seedFactor {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) { test(t, seed) })
	}
}

// sendAll makes a whole pass with nothing in between, and returns home's file after it.
func sendAll(t testing.TB, f *File, home []byte, start int64) []byte {
	t.Helper()
	send, err := f.BeginSend()
	check(t, err)
	defer send.Close()
	state := send.State()
	if int64(len(home)) < state.Base-start {
		t.Fatalf("Base is %d, but home has only %d bytes", state.Base, start+int64(len(home)))
	}
	home = resized(home[:state.Base-start], state.Size-start)
	for b := send.Next(mib, 64); b != nil; b = send.Next(mib, 64) {
		for _, r := range b.Ranges() {
			check(t, b.Read(window(home, start, r), r.Start))
		}
		check(t, b.Done())
	}
	check(t, send.Finish())
	if after := f.State(); after.Dirty != 0 || after.Base != after.Size {
		t.Fatalf("a whole pass left %+v", after)
	}
	return home
}

func (w *world) finish() {
	for _, m := range w.files {
		m.letGo()
		f, err := w.store.File(m.key, m.origin)
		check(w.t, err)
		if home := sendAll(w.t, f, m.home, m.start); !bytes.Equal(home, m.content) {
			w.t.Fatalf("file %v differs at home from offset %d", m.key, m.start+firstDifference(home, m.content))
		}
		f.Release()
	}
	checkAccounts(w.t, w.store)
}

func (w *world) reopen() {
	for _, m := range w.files {
		m.letGo()
	}
	checkAccounts(w.t, w.store)
	before := w.store.Usage(1)
	check(w.t, w.store.Close())
	w.store = mustOpen(w.t, w.options)
	if after := w.store.Usage(1); after != before {
		w.t.Fatalf("usage went from %+v to %+v over a restart", before, after)
	}
}

func TestMatchesModel(t *testing.T) {
	forSeeds(t, 4, func(t *testing.T, seed uint64) {
		disk := newMemDisk()
		width, capacity := int64(300*kib), int64(mib)
		steps := 2000
		if seed%4 == 3 {
			width, capacity, steps = 3*mib, 6*mib, 600
		}
		options := memOptions(disk, capacity)
		options.maxLoaded = 2 + int64(seed%2)*100
		w := newWorld(t, seed, options, width, 4)
		for range steps {
			if w.step(); w.rng.IntN(300) == 0 {
				w.reopen()
			}
			if used := disk.dataBlocks(); used != w.store.space.total.blocks || used*blockSize > capacity {
				t.Fatalf("the data files take %d blocks, and the store counts %d", used, w.store.space.total.blocks)
			}
		}
		w.finish()
	})
}

func TestMatchesModelOnRealDisk(t *testing.T) {
	w := newWorld(t, 1, Options{Dir: t.TempDir(), Capacity: mib}, 300*kib, 4)
	for range 3 {
		for range 200 {
			w.step()
		}
		w.reopen()
	}
	w.finish()
}
