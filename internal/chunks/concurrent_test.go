package chunks

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"math/rand/v2"
	"runtime"
	"sync"
	"sync/atomic"
	"testing"

	"golang.org/x/sync/errgroup"

	"github.com/nearside/nearside/internal/fsys"
)

// In a race, each sector is filled with one word that holds its place and the
// id of its write. The Written time that a write returns orders it.
const (
	raceSize     = 1280 * kib
	raceSectors  = raceSize / sectorSize
	raceCapacity = 2 * mib
)

func stamped(r fsys.Range, id uint32) []byte {
	data := make([]byte, 0, r.Len())
	for off := r.Start; off < r.End; off += sectorSize {
		data = append(data, bytes.Repeat(binary.LittleEndian.AppendUint64(nil, uint64(off)<<32|uint64(id)), sectorSize/8)...)
	}
	return data
}

// A racedFile is a file, its home, and what its writers were told.
type racedFile struct {
	*File
	lastID atomic.Uint32

	mu               sync.Mutex
	home             []byte
	times            map[uint32]fsys.Time // by the id that a write stamps; absent while in flight
	visible, durable [raceSectors]fsys.Time
}

func pickSectors(rng *rand.Rand) fsys.Range {
	n := 1 + rng.Int64N([]int64{4, 32, 400}[rng.IntN(3)])
	first := rng.Int64N(raceSectors - n)
	if rng.IntN(2) == 0 {
		first = first%16 + (mib-8*kib)/sectorSize
	}
	return span(first*sectorSize, (first+n)*sectorSize)
}

func (f *racedFile) write(rng *rand.Rand) error {
	r, id := pickSectors(rng), f.lastID.Add(1)
	_, after, stable, err := f.Write(stamped(r, id), r.Start, false, 1)
	if err == nil && !stable && rng.IntN(2) == 0 {
		stable, err = true, f.Sync()
	}
	if err != nil {
		return err
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	f.times[id] = after.Written
	for i := r.Start / sectorSize; i < r.End/sectorSize; i++ {
		if f.visible[i] = max(f.visible[i], after.Written); stable {
			f.durable[i] = max(f.durable[i], after.Written)
		}
	}
	return nil
}

// verify checks that each sector is whole, in its place, and no older than its floor.
func (f *racedFile) verify(data []byte, off int64, floors *[raceSectors]fsys.Time) error {
	f.mu.Lock()
	defer f.mu.Unlock()
	for ; len(data) > 0; data, off = data[sectorSize:], off+sectorSize {
		id := binary.LittleEndian.Uint32(data)
		if !bytes.Equal(data[:sectorSize], stamped(span(off, off+sectorSize), id)) {
			return fmt.Errorf("the sector at %d is garbled", off)
		}
		if written, ok := f.times[id]; ok && written < floors[off/sectorSize] {
			return fmt.Errorf("the sector at %d has write %d, after write %d was acknowledged", off, written, floors[off/sectorSize])
		}
	}
	return nil
}

func (f *racedFile) read(rng *rand.Rand) error {
	r := pickSectors(rng)
	f.mu.Lock()
	floors := f.visible
	f.mu.Unlock()
	data := make([]byte, r.Len())
	_, _, err := f.Read(data, r.Start)
	if errors.Is(err, ErrMiss) {
		var fill *Fill
		if fill, err = f.Reserve(r); err != nil {
			return err
		}
		defer fill.Release()
		f.mu.Lock()
		copy(data, f.home[r.Start:])
		f.mu.Unlock()
		runtime.Gosched()
		if err = fill.Put(r.Start, data); err == nil {
			_, _, err = f.Read(data, r.Start)
		}
	}
	if err != nil {
		return err
	}
	return f.verify(data, r.Start, &floors)
}

func (f *racedFile) pass(*rand.Rand) error {
	send, err := f.BeginSend()
	if err != nil {
		return err
	}
	defer send.Close()
	for b := send.Next(256*kib, 16); b != nil; b = send.Next(256*kib, 16) {
		for _, r := range b.Ranges() {
			data := make([]byte, r.Len())
			if err := b.Read(data, r.Start); err != nil {
				return err
			}
			f.mu.Lock()
			copy(f.home[r.Start:], data)
			f.mu.Unlock()
		}
		if err := b.Done(); err != nil {
			return err
		}
	}
	return send.Finish()
}

// A raceCrash is a power loss in mid-race. Holding the file's lock freezes home and the acknowledgements.
type raceCrash struct {
	file   *racedFile
	disk   *memDisk
	home   []byte
	floors [raceSectors]fsys.Time
}

func (f *racedFile) crash(disk *memDisk, rng *rand.Rand) *raceCrash {
	f.mu.Lock()
	defer f.mu.Unlock()
	return &raceCrash{f, disk.afterPowerLoss(rng), bytes.Clone(f.home), f.durable}
}

func (c *raceCrash) verify(t *testing.T) {
	s, err := Open(memOptions(c.disk, raceCapacity))
	check(t, err)
	defer s.Close()
	f := mustFile(t, s, c.file.key, raceSize)
	content := observe(t, f, c.home, 0)
	check(t, c.file.verify(content, 0, &c.floors))
	if home := sendAll(t, f, c.home, 0); !bytes.Equal(home, content) {
		t.Fatalf("the file is clean, but differs at home from offset %d", firstDifference(home, content))
	}
	checkAccounts(t, s)
}

func TestRacesAndPowerLoss(t *testing.T) {
	forSeeds(t, 3, func(t *testing.T, seed uint64) {
		disk := newMemDisk()
		options := memOptions(disk, raceCapacity)
		options.maxLoaded = 3
		s := mustOpen(t, options)
		var files []*racedFile
		for id := range fsys.FileID(3) {
			files = append(files, &racedFile{
				File: mustFile(t, s, Key{1, id}, raceSize), home: stamped(span(0, raceSize), 0), times: map[uint32]fsys.Time{0: 0},
			})
		}

		var mu sync.Mutex
		var crashes []*raceCrash
		rng := rand.New(rand.NewPCG(seed, 0))
		disk.setHook(func(call, _ string) error {
			runtime.Gosched() // a real disk lets others run
			mu.Lock()
			defer mu.Unlock()
			if call == "sync" && rng.IntN(30) == 0 {
				crashes = append(crashes, files[rng.IntN(len(files))].crash(disk, rng))
			}
			return nil
		})
		stop := startRun(s)
		var group errgroup.Group
		var writers atomic.Int32
		const writersPerFile, writesEach = 4, 80
		writers.Store(int32(writersPerFile * len(files)))
		start := func(act func(*rand.Rand) error, writes bool) {
			mu.Lock()
			defer mu.Unlock()
			rng := rand.New(rand.NewPCG(rng.Uint64(), 0))
			group.Go(func() error {
				if writes {
					defer writers.Add(-1)
				}
				for i := 0; writes && i < writesEach || !writes && writers.Load() > 0; i++ {
					if err := act(rng); err != nil && !errors.Is(err, ErrFull) {
						return err
					}
					runtime.Gosched()
				}
				return nil
			})
		}
		for _, f := range files {
			for range writersPerFile {
				start(f.write, true)
			}
			start(f.read, false)
			start(f.pass, false)
		}
		err := group.Wait()
		check(t, errors.Join(err, stop()))
		disk.setHook(nil)

		for _, f := range files {
			check(t, f.verify(sendAll(t, f.File, f.home, 0), 0, &f.visible))
		}
		checkAccounts(t, s)
		if used := disk.dataBlocks(); used != s.space.total.blocks {
			t.Fatalf("the data files take %d blocks, and the store counts %d", used, s.space.total.blocks)
		}
		for _, crash := range crashes {
			crash.verify(t)
		}
	})
}

// Whatever the order of events, a handle shows one generation's bytes or fails.
func TestGenerationsRaceWithTruncatesAndDeletes(t *testing.T) {
	disk := newMemDisk()
	disk.setHook(func(string, string) error {
		runtime.Gosched()
		return nil
	})
	options := memOptions(disk, mib)
	options.maxLoaded = 1
	s := mustOpen(t, options)
	const size = 200 * kib
	var generation atomic.Uint64
	act := func(rng *rand.Rand) error {
		key := Key{1, fsys.FileID(rng.IntN(2))}
		if rng.IntN(20) == 0 {
			return s.Delete(key)
		}
		origin := Origin{generation.Add(uint64(rng.IntN(10) / 9)), size, rng.IntN(2) == 0}
		f, err := s.File(key, origin)
		if err != nil {
			return err
		}
		defer f.Release()
		mark := byte(origin.Generation%255 + 1)
		data := bytes.Repeat([]byte{mark}, 1+rng.IntN(size))
		switch rng.IntN(8) {
		case 0:
			_, _, _, err = f.Write(data, 0, rng.IntN(2) == 0, 0)
		case 1:
			_, _, err = f.Truncate(int64(len(data)), 0)
		case 2, 3, 4:
			var fill *Fill
			if fill, err = f.Reserve(span(0, size)); err == nil {
				err = fill.Put(0, data)
				fill.Release()
			}
		default:
			var n int
			if n, _, err = f.Read(data, 0); bytes.Count(data[:n], []byte{mark})+bytes.Count(data[:n], []byte{0}) != n {
				return fmt.Errorf("generation %d shows another's bytes", origin.Generation)
			}
		}
		return err
	}
	var group errgroup.Group
	for seed := range uint64(6) {
		group.Go(func() error {
			rng := rand.New(rand.NewPCG(seed, 0))
			for range 400 {
				switch err := act(rng); {
				case err == nil, errors.Is(err, ErrMiss), errors.Is(err, ErrFull), errors.Is(err, ErrDirty),
					errors.Is(err, ErrSuperseded), errors.Is(err, fsys.ErrStale):
				default:
					return err
				}
			}
			return nil
		})
	}
	check(t, group.Wait())
	checkAccounts(t, s)
	if used := disk.dataBlocks(); used != s.space.total.blocks || s.damageLogged.Load() {
		t.Fatalf("the data files take %d blocks of %d counted; damage: %v", used, s.space.total.blocks, s.damageLogged.Load())
	}
}
