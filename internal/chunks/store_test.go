package chunks

import (
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/nearside/nearside/internal/fsys"
)

func TestGenerations(t *testing.T) {
	options := memOptions(newMemDisk(), 16*mib)
	s := mustOpen(t, options)
	old := mustFile(t, s, testKey, 100)
	mustFill(t, old, randomBytes(1, 50), 0)
	if size := mustFile(t, s, testKey, 999).State().Size; size != 100 {
		t.Fatalf("the same generation changed the size to %d", size)
	}
	fill, err := old.Reserve(span(50, 100))
	check(t, err)
	mustWrite(t, old, []byte("x"), 0)
	_, err = s.File(testKey, Origin{Generation: 2, Size: 200})
	wantError(t, err, ErrDirty)
	cleanAll(t, old)

	f, err := s.File(testKey, Origin{Generation: 2, Size: 200})
	check(t, err)
	if got := f.State(); got != (State{Size: 200, Base: 200}) || s.Usage(1) != (Usage{}) {
		t.Fatalf("a new generation has %+v and uses %+v", got, s.Usage(1))
	}
	wantReadError(t, f, span(0, 1), ErrMiss)
	wantReadError(t, old, span(0, 1), ErrSuperseded)
	wantError(t, fill.Put(50, make([]byte, 50)), ErrSuperseded)
	fill.Release()
	check(t, s.Close())
	_, err = mustOpen(t, options).File(testKey, Origin{Generation: 1, Size: 100})
	wantError(t, err, ErrSuperseded)
}

func isClosed(c <-chan struct{}) bool {
	select {
	case <-c:
		return true
	default:
		return false
	}
}

func TestDirtyDataFillsNineTenths(t *testing.T) {
	disk := newMemDisk()
	s := mustOpen(t, memOptions(disk, 10*mib))
	mustFill(t, mustFile(t, s, Key{2, 1}, 10*mib), randomBytes(1, 10*mib), 0)
	f := mustFile(t, s, testKey, 0)
	data := randomBytes(2, mib)
	for i := range int64(9) {
		mustWrite(t, f, data, i*mib)
	}
	room := s.Room()
	_, _, _, err := f.Write(data[:1], 9*mib, true, 1)
	wantError(t, err, ErrFull)
	mustWrite(t, f, data[:100], 5)
	mustWrite(t, f, data, 5)
	if isClosed(room) || s.Usage(1) != (Usage{9 * mib, 9 * mib}) {
		t.Fatalf("a full store uses %+v; room announced: %v", s.Usage(1), isClosed(room))
	}

	check(t, s.Delete(testKey))
	check(t, s.Delete(testKey))
	if !isClosed(room) || s.Usage(1) != (Usage{}) {
		t.Fatalf("after a delete the store uses %+v; room announced: %v", s.Usage(1), isClosed(room))
	}
	wantError(t, f.Sync(), fsys.ErrStale)
	s = mustOpen(t, memOptions(disk.afterPowerLoss(rand.New(rand.NewPCG(1, 1))), 10*mib))
	if got := mustFile(t, s, testKey, 5).State(); got != (State{Size: 5, Base: 5}) {
		t.Fatalf("a deleted file came back as %+v", got)
	}
}

func TestReservedChunksStay(t *testing.T) {
	s := mustOpen(t, memOptions(newMemDisk(), 2*mib))
	f := mustFile(t, s, testKey, 4*mib)
	data := randomBytes(1, 2*mib)
	fill, err := f.Reserve(span(0, 2*mib))
	check(t, err)
	check(t, fill.Put(0, data))
	room := s.Room()
	_, err = f.Reserve(span(2*mib, 3*mib))
	wantError(t, err, ErrFull)
	wantBytes(t, f, data, 0)
	if fill.Release(); !isClosed(room) {
		t.Fatal("the end of the pin was not announced")
	}
	mustFill(t, f, data, 2*mib)
	wantReadError(t, f, span(0, 1), ErrMiss)
}

func TestEvictionSparesWhatIsRead(t *testing.T) {
	options := memOptions(newMemDisk(), 8*mib)
	s := mustOpen(t, options)
	data := randomBytes(1, mib)
	for i := range int64(30) {
		f := mustFile(t, s, testKey, 64*mib)
		mustFill(t, f, data, i*mib)
		wantBytes(t, f, data[:10], 0)
		wantBytes(t, f, data[:10], max(i-3, 0)*mib)
		if f.Release(); i%10 == 7 {
			check(t, s.Close())
			s = mustOpen(t, options)
		}
	}
	wantReadError(t, mustFile(t, s, testKey, 64*mib), span(10*mib, 10*mib+1), ErrMiss)
}

func TestThinDiskStaysReadableAfterWriteBack(t *testing.T) {
	const size, off = 64 << 40, 33 << 40
	options := Options{Dir: t.TempDir(), Capacity: 16 * mib}
	s := mustOpen(t, options)
	f := mustFile(t, s, testKey, 0)
	_, _, err := f.Truncate(size, 5)
	check(t, err)
	mustWrite(t, f, []byte("data"), off+2)
	cleanAll(t, f)
	check(t, s.Close())

	s = mustOpen(t, options)
	f = mustFile(t, s, testKey, 0)
	wantBytes(t, f, []byte("\x00\x00data\x00"), off)
	wantBytes(t, f, make([]byte, mib), size-mib)
	_, err = s.evict(1)
	check(t, err)
	if missing := f.Missing(span(0, size)); !slices.Equal(missing, []fsys.Range{span(off, off+chunkSize)}) {
		t.Fatalf("after eviction %v is missing, want only the chunk", missing)
	}
	check(t, s.Close())
	if got := mustFile(t, mustOpen(t, options), testKey, 0).State(); got != (State{Size: size, Base: size, Written: 6}) {
		t.Fatalf("a file with no data left has %+v", got)
	}
}

func TestTooManyHolesBecomeMisses(t *testing.T) {
	m := fileMap{holes: spans{span(0, endOfFile)}}
	for i := range int64(maxHoles + 10) {
		m.apply(&edit{kind: editDrop, Range: chunkRange(2*i + 1)})
	}
	if len(m.holes) != maxHoles || m.holes[maxHoles-1].End != endOfFile {
		t.Fatalf("%d holes are left, up to %v", len(m.holes), m.holes[len(m.holes)-1])
	}
}

func TestRunMakesFillsDurable(t *testing.T) {
	disk := newMemDisk()
	s := mustOpen(t, memOptions(disk, mib))
	stop := startRun(s)
	data := randomBytes(1, 5000)
	mustFill(t, mustFile(t, s, testKey, 5000), data, 0)
	for deadline := time.Now().Add(time.Minute); s.journal.durable.load() == 0 && time.Now().Before(deadline); {
		time.Sleep(10 * time.Millisecond)
	}
	check(t, stop())
	s = mustOpen(t, memOptions(disk.afterPowerLoss(rand.New(rand.NewPCG(1, 1))), mib))
	wantBytes(t, mustFile(t, s, testKey, 5000), data, 0)
}

func TestMemoryAndDescriptorsAreBounded(t *testing.T) {
	const files = 1000
	disk := newMemDisk()
	options := memOptions(disk, 16*mib)
	options.maxLoaded = 100
	s := mustOpen(t, options)
	for id := range fsys.FileID(files) {
		f := mustFile(t, s, Key{1, id}, 100)
		mustFill(t, f, randomBytes(uint64(id), 100), 0)
		f.Release()
		if loaded := s.table.loaded.Load(); loaded > 2*options.maxLoaded || len(s.segments.open) > memOpenFiles/4 {
			t.Fatalf("%d maps are in memory and %d files are open", loaded, len(s.segments.open))
		}
	}
	check(t, s.settleAll())
	options.disk = disk.afterPowerLoss(rand.New(rand.NewPCG(1, 1)))
	s = mustOpen(t, options)
	for id := range fsys.FileID(files) {
		wantBytes(t, mustFile(t, s, Key{1, id}, 100), randomBytes(uint64(id), 100), 0)
	}
}

func TestCapacityMayChange(t *testing.T) {
	disk := newMemDisk()
	f := mustFile(t, mustOpen(t, memOptions(disk, 32*mib)), testKey, 4*mib)
	data := randomBytes(1, 2*mib)
	mustFill(t, f, data, 2*mib)
	mustWrite(t, f, data, 0)
	mustWrite(t, f, data[:10], 0)

	s := mustOpen(t, memOptions(disk.afterKill(), mib))
	check(t, s.evictAhead())
	f = mustFile(t, s, testKey, 4*mib)
	wantBytes(t, f, data, 0)
	mustWrite(t, f, data, 0)
	if got := s.Usage(1); got != (Usage{2 * mib, 2 * mib}) {
		t.Fatalf("a store that shrank uses %+v, want only the dirty data", got)
	}
}

func TestBadArguments(t *testing.T) {
	_, err := Open(memOptions(newMemDisk(), MinCapacity-1))
	wantError(t, err, fsys.ErrInvalid)
	f := mustFile(t, mustOpen(t, memOptions(newMemDisk(), mib)), testKey, 0)
	_, _, _, err = f.Write([]byte("xy"), fsys.MaxFileSize-1, true, 1)
	wantError(t, err, fsys.ErrTooBig)
	_, _, err = f.Truncate(-1, 1)
	wantError(t, err, fsys.ErrInvalid)
	wantReadError(t, f, span(-1, 1), fsys.ErrInvalid)

	mustWrite(t, f, []byte("xy"), fsys.MaxFileSize-2)
	send, err := f.BeginSend()
	check(t, err)
	defer send.Close()
	_, err = f.BeginSend()
	wantError(t, err, errSending)
	first, second := send.Next(1, 1), send.Next(1, 1)
	wantError(t, first.Read(make([]byte, 2), fsys.MaxFileSize-2), fsys.ErrInvalid)
	wantError(t, second.Done(), errOutOfOrder)
	wantError(t, send.Finish(), errOutOfOrder)
}

func TestCachedReadDoesNotAllocate(t *testing.T) {
	s := mustOpen(t, Options{Dir: t.TempDir(), Capacity: 16 * mib})
	mustFill(t, mustFile(t, s, testKey, 2*mib), randomBytes(1, 2*mib), 0)
	buf := make([]byte, 64*kib)
	allocations := testing.AllocsPerRun(100, func() {
		f := mustFile(t, s, testKey, 2*mib)
		_, _, err := f.Read(buf, mib-8*kib)
		check(t, err)
		f.Release()
	})
	if allocations > 0 {
		t.Fatalf("a cached read makes %v allocations", allocations)
	}
}

// A batch that has left its pass no longer hears of truncates.
func TestBatchIsUnreadableOnceOver(t *testing.T) {
	for name, end := range map[string]func(*Send, *Batch){
		"closed": func(s *Send, _ *Batch) { s.Close() },
		"done":   func(_ *Send, b *Batch) { check(t, b.Done()) },
	} {
		t.Run(name, func(t *testing.T) {
			f := mustFile(t, mustOpen(t, memOptions(newMemDisk(), mib)), testKey, 0)
			mustWrite(t, f, randomBytes(1, kib), 0)
			send, err := f.BeginSend()
			check(t, err)
			defer send.Close()
			b := send.Next(kib, 1)
			end(send, b)
			_, _, err = f.Truncate(0, 1)
			check(t, err)
			wantError(t, b.Read(make([]byte, kib), 0), ErrSuperseded)
		})
	}
}
