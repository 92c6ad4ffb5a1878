package chunks

import (
	"bytes"
	"context"
	"math/rand/v2"
	"slices"
	"sync"
	"testing"
)

// observe returns a file's bytes from start on, as a reader would get them, without fetching.
func observe(t testing.TB, f *File, home []byte, start int64) []byte {
	t.Helper()
	all := span(start, f.State().Size)
	content := make([]byte, all.Len())
	missing := spans(f.Missing(all))
	for _, r := range missing {
		if r.End > start+int64(len(home)) {
			t.Fatalf("%v is missing, but home has only %d bytes", r, start+int64(len(home)))
		}
		copy(window(content, start, r), window(home, start, r))
	}
	for r := range missing.gaps(all) {
		_, _, err := f.Read(window(content, start, r), r.Start)
		check(t, err)
	}
	return content
}

// checkMix fails unless each byte is as in one of the versions, and the size is that of one.
func checkMix(t testing.TB, content []byte, versions [][]byte) {
	t.Helper()
	if !slices.ContainsFunc(versions, func(v []byte) bool { return len(v) == len(content) }) {
		t.Fatalf("the file came back with %d bytes, which it never had", len(content))
	}
	for at := 0; at < len(content); at += sectorSize {
		sector := content[at:min(at+sectorSize, len(content))]
		if slices.ContainsFunc(versions, func(v []byte) bool { return at < len(v) && bytes.HasPrefix(v[at:], sector) }) {
			continue
		}
		for i, b := range sector {
			if !slices.ContainsFunc(versions, func(v []byte) bool { return at+i >= len(v) && b == 0 || at+i < len(v) && v[at+i] == b }) {
				t.Fatalf("byte %d came back as %#x, which is lost or garbled", at+i, b)
			}
		}
	}
}

// A crashSite is the disk after a power loss, and the files as they were at home just then.
type crashSite struct {
	disk  *memDisk
	files []modelFile
}

// A crashRecorder cuts the power, on a copy, before each call to the disk.
type crashRecorder struct {
	mu    sync.Mutex // Pebble calls the disk from goroutines of its own
	rng   *rand.Rand
	files []modelFile
	sites []crashSite
}

func (w *world) snapshot() (files []modelFile) {
	for _, m := range w.files {
		files = append(files, *m)
	}
	return files
}

func (r *crashRecorder) setFiles(files []modelFile) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.files = files
}

func (r *crashRecorder) record(d *memDisk) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.sites = append(r.sites, crashSite{d.afterPowerLoss(r.rng), r.files})
}

func (r *crashRecorder) watch(d *memDisk) {
	d.setHook(func(string, string) error {
		r.record(d)
		return nil
	})
}

func (r *crashRecorder) take() (sites []crashSite) {
	r.mu.Lock()
	defer r.mu.Unlock()
	sites, r.sites = r.sites, nil
	return sites
}

// checkSite recovers from a crash that came between two states of the model.
func checkSite(t *testing.T, site crashSite, capacity int64, after []modelFile) {
	t.Helper()
	s, err := Open(memOptions(site.disk, capacity))
	check(t, err)
	defer s.Close()
	check(t, s.sweep(context.Background()))
	if used := site.disk.dataBlocks(); used != s.space.total.blocks {
		t.Fatalf("after the sweep the data files take %d blocks, and the store counts %d", used, s.space.total.blocks)
	}
	for i, m := range site.files {
		next := after[i]
		if next.key != m.key {
			continue // being deleted
		}
		f, err := s.File(m.key, m.origin)
		check(t, err)
		if state := f.State(); state.Base < min(m.base, next.base) || len(m.older)+len(next.older) == 0 && state.Written < min(m.written, next.written) {
			t.Fatalf("file %v went back to %+v, from base %d and time %d", m.key, state, m.base, m.written)
		}
		content := observe(t, f, m.home, m.start)
		checkMix(t, content, slices.Concat(m.older, next.older, next.forgotten, [][]byte{m.content, next.content}))
		// Home ends up equal only if it already had all that is clean or a hole.
		if home := sendAll(t, f, m.home, m.start); !bytes.Equal(home, content) {
			t.Fatalf("file %v is clean, but differs at home from offset %d", m.key, m.start+firstDifference(home, content))
		}
		f.Release()
	}
	if s.damageLogged.Load() {
		t.Fatal("recovery left a block that fails its checksum")
	}
	checkAccounts(t, s)
}

// kill restarts the store as after kill -9, and lets the model adopt what came back.
func (w *world) kill(recorder *crashRecorder) {
	old := w.options.disk.(*memDisk)
	disk := old.afterKill()
	old.setHook(nil)
	for _, m := range w.files {
		m.letGo()
	}
	check(w.t, w.store.Close())
	recorder.watch(disk)
	w.options.disk = disk
	w.store = mustOpen(w.t, w.options)
	for _, m := range w.files {
		f, err := w.store.File(m.key, m.origin)
		check(w.t, err)
		content := observe(w.t, f, m.home, m.start)
		checkMix(w.t, content, append(slices.Clip(m.older), m.content))
		m.content, m.older, m.dirty, m.written = content, nil, nil, f.State().Written
		send, err := f.BeginSend()
		check(w.t, err)
		for b := send.Next(endOfFile, 1); b != nil; b = send.Next(endOfFile, 1) {
			m.dirty.add(b.Ranges()[0])
		}
		send.Close()
		f.Release()
	}
}

func TestPowerLossAtEveryDiskCall(t *testing.T) {
	forSeeds(t, 5, func(t *testing.T, seed uint64) {
		const steps, capacity = 60, mib
		disk := newMemDisk()
		w := newWorld(t, seed, memOptions(disk, capacity), 300*kib, 4)
		// Start with a full cache, and a journal that is about to wrap.
		for w.store.journal.head < minJournalSize*15/16 {
			w.step()
		}
		recorder := &crashRecorder{rng: rand.New(rand.NewPCG(seed, 2)), files: w.snapshot()}
		w.homeChanged = func() {
			recorder.setFiles(w.snapshot())
			recorder.record(w.options.disk.(*memDisk))
		}
		recorder.watch(disk)
		var crashes int
		for i := range steps {
			if i == steps*3/4 {
				w.kill(recorder)
			} else {
				w.step()
			}
			after := w.snapshot()
			recorder.setFiles(after)
			recorder.record(w.options.disk.(*memDisk))
			for _, site := range recorder.take() {
				checkSite(t, site, capacity, after)
				crashes++
			}
		}
		w.options.disk.(*memDisk).setHook(nil)
		w.homeChanged = func() {}
		w.finish()
		t.Logf("recovered from %d crashes", crashes)
	})
}

func TestPowerLossInFirstOpen(t *testing.T) {
	disk := newMemDisk()
	recorder := &crashRecorder{rng: rand.New(rand.NewPCG(1, 2))}
	recorder.watch(disk)
	mustOpen(t, memOptions(disk, mib))
	disk.setHook(nil)
	for _, site := range recorder.take() {
		checkSite(t, site, mib, nil)
	}
}

// The process dies between writing the journal and syncing it, and the power fails during recovery.
func TestPowerLossAfterKill(t *testing.T) {
	disk := newMemDisk()
	f := mustFile(t, mustOpen(t, memOptions(disk, mib)), testKey, 0)
	m := modelFile{key: testKey, origin: Origin{Generation: 1}, content: randomBytes(1, 2*maxJournalledWrite)}
	mustWrite(t, f, m.content, 0)
	var killed *memDisk
	disk.setHook(func(call, _ string) error {
		if call == "sync" {
			killed = disk.afterKill()
		}
		return nil
	})
	data := randomBytes(2, maxJournalledWrite)
	mustWrite(t, f, data, 0)
	disk.setHook(nil)
	m.older = [][]byte{overwritten(m.content, data, 0)}

	recorder := &crashRecorder{rng: rand.New(rand.NewPCG(1, 2)), files: []modelFile{m}}
	recorder.watch(killed)
	mustOpen(t, memOptions(killed, mib))
	killed.setHook(nil)
	for _, site := range recorder.take() {
		checkSite(t, site, mib, []modelFile{m})
	}
}

// No sweep follows a clean stop, so the space that was freed before it must stay free.
func TestPowerLossAfterCloseLeaksNothing(t *testing.T) {
	disk := newMemDisk()
	s := mustOpen(t, memOptions(disk, mib))
	cut, deleted := mustFile(t, s, Key{1, 1}, 0), mustFile(t, s, Key{1, 2}, 0)
	mustWrite(t, cut, randomBytes(1, 200*kib), 0)
	mustWrite(t, deleted, randomBytes(2, 200*kib), 0)
	_, _, err := cut.Truncate(kib, 1)
	check(t, err)
	check(t, s.Delete(deleted.key))
	check(t, s.Close())
	for seed := range uint64(8) {
		checkSite(t, crashSite{disk: disk.afterPowerLoss(rand.New(rand.NewPCG(seed, 0)))}, mib, nil)
	}
}
