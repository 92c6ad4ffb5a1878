package chunks

import (
	"context"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/cockroachdb/pebble/v2"

	"github.com/nearside/nearside/internal/fsys"
)

func dataPath(dir string) string { return filepath.Join(dir, "data", segmentAt(testKey, 0).name()) }

func flipBit(t *testing.T, d disk, path string, off int64) {
	t.Helper()
	file, err := d.Open(path, openExisting)
	check(t, err)
	defer file.Close()
	buf, start := make([]byte, blockSize), blockAt(off).Start
	_, err = file.ReadAt(buf, start)
	check(t, err)
	buf[off-start] ^= 4
	_, err = file.WriteAt(buf, start)
	check(t, err)
}

func TestDamagedCleanDataIsAMiss(t *testing.T) {
	dir := t.TempDir()
	f := mustFile(t, mustOpen(t, Options{Dir: dir, Capacity: 16 * mib}), testKey, 0)
	data := randomBytes(1, 3*blockSize)
	mustWrite(t, f, data, 0)
	cleanAll(t, f) // lays a known hole under the data, which must not show through

	flipBit(t, osDisk{}, dataPath(dir), 100)
	mustWrite(t, f, data[10:20], 10)
	wantBytes(t, f, data[10:20], 10)
	wantReadError(t, f, span(100, 101), ErrMiss)

	flipBit(t, osDisk{}, dataPath(dir), blockSize+100)
	wantReadError(t, f, span(blockSize, blockSize+1), ErrMiss)
	mustFill(t, f, data, 0)
	wantBytes(t, f, data, 0)
}

func TestDamagedDirtyDataIsAnError(t *testing.T) {
	options := Options{Dir: t.TempDir(), Capacity: 16 * mib}
	s := mustOpen(t, options)
	data := randomBytes(1, 2*blockSize)
	mustWrite(t, mustFile(t, s, testKey, mib), data[:blockSize+200], 0)
	check(t, s.Close())
	flipBit(t, osDisk{}, dataPath(options.Dir), blockSize+100)

	f := mustFile(t, mustOpen(t, options), testKey, mib)
	for _, size := range []int64{10, 2 * maxJournalledWrite} {
		_, _, _, err := f.Write(make([]byte, size), blockSize+150, true, 1)
		wantError(t, err, ErrCorrupt)
	}
	fill, err := f.Reserve(span(0, 2*blockSize))
	check(t, err)
	wantError(t, fill.Put(0, data), ErrCorrupt)
	fill.Release()
	_, _, err = f.Truncate(blockSize+150, 1)
	check(t, err)
	wantReadError(t, f, span(blockSize+100, blockSize+101), ErrCorrupt)
	send, err := f.BeginSend()
	check(t, err)
	wantError(t, send.Next(mib, 1).Read(make([]byte, blockSize+150), 0), ErrCorrupt)
	send.Close()
	wantBytes(t, f, data[:blockSize], 0)

	mustWrite(t, f, data[blockSize:blockSize+150], blockSize) // replaces all that is damaged
	wantBytes(t, f, data[:blockSize+150], 0)
}

func TestDeletedDataFile(t *testing.T) {
	options := Options{Dir: t.TempDir(), Capacity: 16 * mib}
	s := mustOpen(t, options)
	f := mustFile(t, s, testKey, 2*mib)
	data := randomBytes(1, 100*kib)
	mustFill(t, f, data, 0)
	mustWrite(t, f, data, mib)
	check(t, s.Close())
	check(t, os.Remove(dataPath(options.Dir)))

	f = mustFile(t, mustOpen(t, options), testKey, 2*mib)
	wantReadError(t, f, span(0, 10), ErrMiss)
	wantReadError(t, f, span(mib, mib+10), ErrCorrupt)
	mustWrite(t, f, data, 2*mib) // makes the data file anew, with zeros where the dirty bytes were
	wantReadError(t, f, span(mib, mib+10), ErrCorrupt)
	mustFill(t, f, data, 0)
	wantBytes(t, f, data, 0)
}

func TestDamagedJournalIsRefused(t *testing.T) {
	disk := newMemDisk()
	f := mustFile(t, mustOpen(t, memOptions(disk, mib)), testKey, 0)
	mustWrite(t, f, []byte("first"), 0)
	mustWrite(t, f, []byte("second"), mib)
	disk = disk.afterKill()
	flipBit(t, disk, "/store/journal", 200)
	_, err := Open(memOptions(disk, mib))
	wantError(t, err, ErrCorrupt)
}

func TestMissingLedgerIsRefused(t *testing.T) {
	options := Options{Dir: t.TempDir(), Capacity: mib}
	check(t, mustOpen(t, options).Close())
	check(t, os.RemoveAll(filepath.Join(options.Dir, "ledger")))
	_, err := Open(options)
	wantError(t, err, ErrCorrupt)
}

func TestUnknownFormatIsRefused(t *testing.T) {
	disk := newMemDisk()
	s := mustOpen(t, memOptions(disk, mib))
	check(t, s.ledger.db.Set([]byte{tableRoot}, appendInts(nil, formatVersion+1), pebble.Sync))
	if _, err := Open(memOptions(disk.afterKill(), mib)); err == nil || !strings.Contains(err.Error(), "format 2") {
		t.Fatalf("got error %v, want one that names the format", err)
	}
}

func TestFullDiskLosesNothing(t *testing.T) {
	disk := newMemDisk()
	s := mustOpen(t, memOptions(disk, 16*mib))
	f := mustFile(t, s, testKey, 0)
	data := randomBytes(1, 200*kib)
	_, want, _, err := f.Write(data, mib-200*kib, false, 1)
	check(t, err)

	var writesLeft atomic.Int32
	disk.setHook(func(call, path string) error {
		if call == "write" && strings.Contains(path, "data") && writesLeft.Add(-1) < 0 {
			return syscall.ENOSPC
		}
		return nil
	})
	for _, size := range []int64{32 * kib, 300 * kib} {
		writesLeft.Store(1)
		_, _, _, err = f.Write(randomBytes(2, size), mib-10*kib, true, 1)
		wantError(t, err, fsys.ErrNoSpace)
	}
	disk.setHook(nil)
	disk.free.Store(diskMargin)
	_, _, _, err = f.Write(make([]byte, 8*mib), mib, true, 1)
	wantError(t, err, fsys.ErrNoSpace)

	if got := f.State(); got != want || disk.dataBlocks()*blockSize != want.Stored {
		t.Fatalf("refused writes left %+v in %d blocks, want %+v", got, disk.dataBlocks(), want)
	}
	wantBytes(t, f, data, mib-200*kib)
	mustWrite(t, f, data, mib-200*kib)
	check(t, s.Delete(testKey))
	checkAccounts(t, s)
}

func TestFailedSyncStopsTheStore(t *testing.T) {
	for _, broken := range []string{"journal", "data", "ledger"} {
		t.Run(broken, func(t *testing.T) {
			disk := newMemDisk()
			s := mustOpen(t, memOptions(disk, 16*mib))
			f := mustFile(t, s, testKey, 0)
			data := randomBytes(1, 100*kib)
			mustWrite(t, f, data, 0)
			disk.setHook(func(call, path string) error {
				if call != "write" && strings.Contains(path, broken) {
					return syscall.EIO
				}
				return nil
			})
			_, _, _, err := f.Write(data, mib, true, 1)
			if broken == "ledger" {
				err = s.checkpoint()
			}
			wantError(t, err, syscall.EIO)

			disk.setHook(nil)
			_, _, _, err = f.Write(data[:10], 0, true, 1)
			wantError(t, err, syscall.EIO)
			wantError(t, f.Sync(), syscall.EIO)
			wantError(t, s.Delete(testKey), syscall.EIO)
			wantError(t, s.Run(context.Background()), syscall.EIO)
			wantBytes(t, f, data, 0)
			wantError(t, s.Close(), syscall.EIO)

			s = mustOpen(t, memOptions(disk.afterPowerLoss(rand.New(rand.NewPCG(1, 1))), 16*mib))
			wantBytes(t, mustFile(t, s, testKey, 0), data, 0)
		})
	}
}
