package chunks

import (
	"bytes"
	"math/rand/v2"
	"slices"
	"sync/atomic"
	"testing"

	"github.com/nearside/nearside/internal/fsys"
)

var everything = span(0, fsys.MaxFileSize)

func listFiles(t testing.TB, s *Store, page int, dirtyOnly bool) (all []Key) {
	t.Helper()
	for after := (Key{}); ; after = all[len(all)-1] {
		keys, err := s.Files(after, page, dirtyOnly)
		check(t, err)
		if len(keys) == 0 {
			return all
		}
		if len(keys) > page || compareKeys(keys[0], after) <= 0 || !slices.IsSortedFunc(keys, compareKeys) {
			t.Fatalf("a page of %d files after %v is %v", page, after, keys)
		}
		all = append(all, keys...)
	}
}

func allDirty(t testing.TB, f *File) spans {
	t.Helper()
	dirty, err := f.Dirty(everything, fsys.MaxFileSize, 1<<20)
	check(t, err)
	return dirty
}

// A pair is a world with one file, whose primary it runs, and a mirror in another store.
type pair struct {
	*world
	model           *modelFile
	primary, mirror *File
}

func (p *pair) writeBoth() {
	m, r := p.model, p.pick(p.model)
	data := p.bytes(r.Len())
	_, after, _, err := p.primary.Write(data, r.Start, false, 1)
	check(p.t, err)
	_, _, stable, err := p.mirror.Write(data, r.Start, false, after.Written)
	check(p.t, err)
	if !stable || len(m.older) > 0 {
		m.older = append(slices.Clip(m.older), m.content)
	}
	m.content, m.written = overwritten(m.content, data, r.Start-m.start), after.Written
}

func (p *pair) syncMirror() {
	check(p.t, p.mirror.Sync())
	p.model.older = nil
}

func (p *pair) pass() {
	m := p.model
	p.syncMirror()
	send, err := p.primary.BeginSend()
	check(p.t, err)
	defer send.Close()
	p.setHome(m, m.home[:send.State().Base-m.start])
	for b := send.Next(100*kib, 3); b != nil; b = send.Next(100*kib, 3) {
		p.sendBatch(m, b)
		check(p.t, b.Done())
		check(p.t, p.mirror.MarkClean(b.Ranges(), p.primary.State().Base))
		if m.base = p.primary.State().Base; p.rng.IntN(4) == 0 {
			return
		}
	}
	p.setHome(m, resized(m.home, send.State().Size-m.start))
	check(p.t, send.Finish())
	m.base = p.primary.State().Base
	check(p.t, p.mirror.MarkClean(nil, m.base))
}

// diverge makes changes that reach only one of the two, and then makes the mirror like the primary.
func (p *pair) diverge() {
	m, r := p.model, p.pick(p.model)
	_, _, _, err := p.mirror.Write(p.bytes(r.Len()), r.Start, false, 5000)
	check(p.t, err)
	_, _, err = []*File{p.primary, p.mirror}[p.rng.IntN(2)].Truncate(p.pick(m).End, 1)
	check(p.t, err)

	state, dirty := p.primary.State(), allDirty(p.t, p.primary)
	m.content, m.base, m.written = resized(m.content, state.Size-m.start), state.Base, state.Written
	check(p.t, p.mirror.SetState(state.Size, state.Base, state.Written))
	surplus := allDirty(p.t, p.mirror)
	for _, r := range dirty {
		surplus.remove(r)
		_, _, _, err := p.mirror.Write(window(m.content, m.start, r), r.Start, false, 0)
		check(p.t, err)
	}
	check(p.t, p.mirror.Forget(surplus))
	p.syncMirror()
}

func TestMirrorCanTakeOverAfterPowerLoss(t *testing.T) {
	forSeeds(t, 2, func(t *testing.T, seed uint64) {
		w, disk := newWorld(t, seed, memOptions(newMemDisk(), mib), 300*kib, 1), newMemDisk()
		m, store := w.files[0], mustOpen(t, memOptions(disk, mib))
		p := pair{w, m, mustFile(t, w.store, m.key, m.size()), mustFile(t, store, m.key, m.size())}
		mustFill(t, p.mirror, m.home, m.start)
		recorder := &crashRecorder{rng: rand.New(rand.NewPCG(seed, 2)), files: w.snapshot()}
		w.homeChanged = func() { recorder.setFiles(w.snapshot()) }
		recorder.watch(disk)
		for i := range 25 {
			diverged := i%6 == 5
			switch {
			case diverged:
				p.diverge()
			case w.rng.IntN(3) == 0:
				p.pass()
			default:
				p.writeBoth()
			}
			ours, theirs := p.primary.State(), p.mirror.State()
			if theirs.Stored = ours.Stored; ours != theirs || !slices.Equal(allDirty(t, p.primary), allDirty(t, p.mirror)) {
				t.Fatalf("the primary has %+v, and the mirror %+v or other dirty ranges", ours, theirs)
			}
			if !bytes.Equal(observe(t, p.mirror, m.home, m.start), m.content) {
				t.Fatal("the mirror has other bytes")
			}
			after := w.snapshot()
			recorder.setFiles(after)
			if diverged {
				recorder.take() // a mirror promises nothing until it is aligned
			}
			recorder.record(disk)
			for _, site := range recorder.take() {
				checkSite(t, site, mib, after)
			}
		}
		disk.setHook(nil)
		checkAccounts(t, store)
	})
}

func TestMarkCleanOfUnsyncedBytesLeavesNoHole(t *testing.T) {
	disk := newMemDisk()
	f := mustFile(t, mustOpen(t, memOptions(disk, mib)), testKey, 0)
	data := randomBytes(1, 2*maxJournalledWrite)
	_, state, _, err := f.Write(data, 0, false, 1)
	check(t, err)
	check(t, f.MarkClean([]fsys.Range{everything}, state.Size))
	f = mustFile(t, mustOpen(t, memOptions(disk.afterPowerLoss(rand.New(rand.NewPCG(1, 1))), mib)), testKey, 0)
	got := make([]byte, len(data))
	if check(t, f.ReadClean(got, 0)); !bytes.Equal(got, data) {
		t.Fatal("the clean bytes are not home's")
	}
}

func TestRevisionsOfManyRangesInAHugeFile(t *testing.T) {
	disk := newMemDisk()
	options := memOptions(disk, 16*mib)
	options.maxLoaded = 50
	s := mustOpen(t, options)
	f := mustFile(t, s, testKey, 0)
	const places, length = 2*listPage + 10, 40
	var written, odd, even spans
	for i := range int64(places) {
		off := i/100*(fsys.MaxFileSize/8) + i*2*mib
		mustWrite(t, f, randomBytes(1, length), off)
		written.add(span(off, off+length))
		for at := off; at < off+length; at += 2 {
			even.add(span(at, at+1))
			odd.add(span(at+1, at+2))
		}
	}
	check(t, s.trim())
	if len(odd) <= maxRevisionEdits || !slices.Equal(allDirty(t, f), written) {
		t.Fatal("the file lists other dirty ranges, or too few to need several records")
	}
	check(t, f.MarkClean(odd, fsys.MaxFileSize))
	if !slices.Equal(allDirty(t, f), even) {
		t.Fatal("other bytes were cleaned")
	}
	check(t, f.Forget(odd))
	if state := f.State(); state.Stored != even.total() || state.Dirty != state.Stored || state.Base != state.Size {
		t.Fatalf("forgetting the clean half left %+v", state)
	}
	check(t, f.Forget([]fsys.Range{everything}))
	if state := f.State(); state.Stored != 0 || disk.dataBlocks() != 0 || spans(f.Missing(everything)).total() != state.Size {
		t.Fatalf("forgetting all left %+v in %d blocks", state, disk.dataBlocks())
	}
	checkAccounts(t, s)
}

func TestNoChangeCostsNoDiskCall(t *testing.T) {
	disk := newMemDisk()
	s := mustOpen(t, memOptions(disk, mib))
	var calls atomic.Int64
	disk.setHook(func(call, _ string) error {
		if call != "ledger" { // Pebble has background work of its own
			calls.Add(1)
		}
		return nil
	})
	f := mustFile(t, s, testKey, mib)
	fill, err := f.Reserve(span(0, blockSize))
	check(t, err)
	defer fill.Release()
	check(t, f.SetState(mib, mib, 0))
	check(t, f.Forget([]fsys.Range{everything}))
	check(t, s.Delete(Key{1, 99}))
	wantError(t, fill.Put(0, make([]byte, blockSize)), ErrSuperseded)
	if files := listFiles(t, s, 10, false); calls.Load() != 0 || len(files) != 0 {
		t.Fatalf("there were %d calls to the disk, and the store lists %v", calls.Load(), files)
	}
}

func TestDiscardFreesDirtyRoom(t *testing.T) {
	s := mustOpen(t, memOptions(newMemDisk(), mib))
	f, room := mustFile(t, s, testKey, 0), s.DirtyRoom()
	mustWrite(t, f, make([]byte, room), 0)
	_, _, _, err := f.Write([]byte{1}, room, true, 1)
	wantError(t, err, ErrFull)
	full, freed := s.DirtyRoom(), s.Room()
	_, err = s.File(testKey, Origin{Generation: 2, Discard: true})
	check(t, err)
	if full != 0 || s.DirtyRoom() != room || !isClosed(freed) {
		t.Fatalf("the room went from %d to %d to %d", room, full, s.DirtyRoom())
	}
}
