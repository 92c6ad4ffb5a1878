package chunks

import (
	"io"
	"io/fs"
	"maps"
	"math/rand/v2"
	"path/filepath"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/cockroachdb/pebble/v2/vfs/errorfs"

	"github.com/nearside/nearside/internal/fsys"
)

const (
	sectorSize   = 512
	memOpenFiles = 256
)

// A page is never changed once it is in a file, so copies of a disk share pages. Nil is a hole.
type page *[blockSize]byte

// memDisk is a disk that can lose power. Each sector then holds any of the
// versions written since its file's last sync, and each name that was added or
// removed since the directory's last sync is either there or not.
type memDisk struct {
	ledger *vfs.MemFS
	// hook runs before each call that changes the disk, and may fail it.
	hook atomic.Pointer[func(call, path string) error]
	free atomic.Int64

	mu            sync.Mutex
	names, synced map[string]*memFile
}

type memFile struct {
	disk             *memDisk
	path             string
	size, syncedSize int64
	pages            map[int64]page
	older            map[int64][]page // since the last sync
}

func newMemDisk() *memDisk {
	d := &memDisk{ledger: vfs.NewCrashableMem(), names: map[string]*memFile{}, synced: map[string]*memFile{}}
	d.free.Store(1 << 40)
	return d
}

func (d *memDisk) setHook(hook func(call, path string) error) { d.hook.Store(&hook) }

func (d *memDisk) before(call, path string) error {
	if hook := d.hook.Load(); hook != nil && *hook != nil {
		return (*hook)(call, path)
	}
	return nil
}

// afterKill copies the disk as the next process would find it: nothing is lost yet.
func (d *memDisk) afterKill() *memDisk {
	d.mu.Lock()
	defer d.mu.Unlock()
	next := newMemDisk()
	next.ledger = d.ledger.CrashClone(vfs.CrashCloneCfg{UnsyncedDataPercent: 100, RNG: rand.New(rand.NewPCG(0, 0))})
	copies := map[*memFile]*memFile{}
	copyAll := func(to, from map[string]*memFile) {
		for path, f := range from {
			if copies[f] == nil {
				copies[f] = &memFile{next, path, f.size, f.syncedSize, maps.Clone(f.pages), maps.Clone(f.older)}
			}
			to[path] = copies[f]
		}
	}
	copyAll(next.names, d.names)
	copyAll(next.synced, d.synced)
	return next
}

// afterPowerLoss copies the disk, keeping none, some or all of what is not synced.
func (d *memDisk) afterPowerLoss(rng *rand.Rand) *memDisk {
	d.mu.Lock()
	defer d.mu.Unlock()
	percent := func() int { return []int{0, 50, 100}[rng.IntN(3)] }
	next := newMemDisk()
	next.ledger = d.ledger.CrashClone(vfs.CrashCloneCfg{UnsyncedDataPercent: 100 * rng.IntN(2), RNG: rand.New(rand.NewPCG(0, 0))})
	paths := slices.AppendSeq(slices.Collect(maps.Keys(d.names)), maps.Keys(d.synced))
	slices.Sort(paths)
	for _, path := range slices.Compact(paths) {
		f := []*memFile{d.names[path], d.synced[path]}[rng.IntN(2)]
		if f == nil {
			continue
		}
		kept := percent()
		survivor := &memFile{disk: next, path: path, size: f.size, pages: maps.Clone(f.pages), older: map[int64][]page{}}
		if kept == 0 {
			survivor.size = f.syncedSize
		}
		survivor.syncedSize = survivor.size
		for _, n := range slices.Sorted(maps.Keys(f.older)) {
			if kept == 0 {
				survivor.setPage(n, f.older[n][0])
			} else if kept < 100 {
				survivor.setPage(n, tear(rng, append(slices.Clone(f.older[n]), f.pages[n])))
			}
		}
		next.names[path], next.synced[path] = survivor, survivor
	}
	return next
}

func tear(rng *rand.Rand, versions []page) page {
	if rng.IntN(2) == 0 {
		return versions[rng.IntN(len(versions))]
	}
	torn := new([blockSize]byte)
	for at := 0; at < blockSize; at += sectorSize {
		if p := versions[rng.IntN(len(versions))]; p != nil {
			copy(torn[at:at+sectorSize], p[at:])
		}
	}
	return torn
}

// dataBlocks counts the blocks that the data files take.
func (d *memDisk) dataBlocks() (n int64) {
	d.mu.Lock()
	defer d.mu.Unlock()
	for path, f := range d.names {
		if filepath.Base(filepath.Dir(path)) == "data" {
			n += int64(len(f.pages))
		}
	}
	return n
}

func (d *memDisk) MkdirAll(string) error           { return nil }
func (d *memDisk) MaxOpenFiles() (uint64, error)   { return memOpenFiles, nil }
func (d *memDisk) Available(string) (int64, error) { return d.free.Load(), nil }

func (d *memDisk) LedgerFS() vfs.FS {
	return errorfs.Wrap(d.ledger, errorfs.InjectorFunc(func(op errorfs.Op) error {
		if op.Kind.ReadOrWrite() == errorfs.OpIsRead {
			return nil
		}
		return d.before("ledger", op.Path)
	}))
}

// change makes one call that changes the disk.
func (d *memDisk) change(call, path string, do func()) error {
	if err := d.before(call, path); err != nil {
		return err
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	do()
	return nil
}

func (d *memDisk) Open(path string, mode openMode) (diskFile, error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.names[path] == nil {
		if mode == openExisting {
			return nil, fs.ErrNotExist
		}
		d.names[path] = &memFile{disk: d, path: path, pages: map[int64]page{}, older: map[int64][]page{}}
	}
	return d.names[path], nil
}

func (d *memDisk) Remove(path string) error {
	return d.change("remove", path, func() { delete(d.names, path) })
}

func (d *memDisk) List(dir string, visit func(string) error) error {
	d.mu.Lock()
	paths := slices.Sorted(maps.Keys(d.names))
	d.mu.Unlock()
	for _, path := range paths {
		if filepath.Dir(path) == dir {
			if err := visit(filepath.Base(path)); err != nil {
				return err
			}
		}
	}
	return nil
}

func (d *memDisk) SyncDir(dir string) error {
	return d.change("syncdir", dir, func() {
		maps.DeleteFunc(d.synced, func(path string, _ *memFile) bool { return filepath.Dir(path) == dir })
		for path, f := range d.names {
			if filepath.Dir(path) == dir {
				d.synced[path] = f
			}
		}
	})
}

func (d *memDisk) SyncAll(dir string) error {
	return d.change("syncall", dir, func() {
		d.synced = maps.Clone(d.names)
		for _, f := range d.names {
			f.markSynced()
		}
	})
}

func (f *memFile) markSynced() {
	f.syncedSize = f.size
	clear(f.older)
}

func (f *memFile) setPage(n int64, p page) {
	if f.pages[n] = p; p == nil {
		delete(f.pages, n)
	}
}

func (f *memFile) replacePage(n int64, p page) {
	f.older[n] = append(slices.Clip(f.older[n]), f.pages[n])
	f.setPage(n, p)
}

func (f *memFile) Close() error         { return nil }
func (f *memFile) StartSync(fsys.Range) {}
func (f *memFile) Sync() error          { return f.disk.change("sync", f.path, f.markSynced) }

func (f *memFile) Size() (int64, error) {
	f.disk.mu.Lock()
	defer f.disk.mu.Unlock()
	return f.size, nil
}

func mustAlign(off, length int64) {
	if off%blockSize != 0 || length%blockSize != 0 {
		panic("the store touched part of a block")
	}
}

func (f *memFile) ReadAt(buf []byte, off int64) (n int, err error) {
	mustAlign(off, int64(len(buf)))
	f.disk.mu.Lock()
	defer f.disk.mu.Unlock()
	for ; n < len(buf); n, off = n+blockSize, off+blockSize {
		if off >= f.size {
			return n, io.EOF
		}
		if p := f.pages[off/blockSize]; p != nil {
			copy(buf[n:], p[:])
		} else {
			clear(buf[n : n+blockSize])
		}
	}
	return n, nil
}

func (f *memFile) WriteAt(data []byte, off int64) (n int, err error) {
	mustAlign(off, int64(len(data)))
	err = f.disk.change("write", f.path, func() {
		for ; n < len(data); n, off = n+blockSize, off+blockSize {
			f.replacePage(off/blockSize, page(slices.Clone(data[n:n+blockSize])))
		}
		f.size = max(f.size, off)
	})
	return n, err
}

func (f *memFile) Punch(r fsys.Range) error {
	mustAlign(r.Start, r.Len())
	return f.disk.change("punch", f.path, func() {
		for n := range f.pages {
			if r.Start <= n*blockSize && n*blockSize < r.End {
				f.replacePage(n, nil)
			}
		}
	})
}

func (f *memFile) NextData(off int64) (int64, error) {
	f.disk.mu.Lock()
	defer f.disk.mu.Unlock()
	next := f.size
	for n := range f.pages {
		if n*blockSize >= off {
			next = min(next, n*blockSize)
		}
	}
	if next == f.size {
		return 0, io.EOF
	}
	return next, nil
}
