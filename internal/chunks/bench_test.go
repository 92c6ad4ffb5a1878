package chunks

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"runtime"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/nearside/nearside/internal/fsys"
)

const benchSize = 256 * mib

// A target is the store, or a plain file to compare it with.
type target struct {
	read  func(buf []byte, off int64) error
	write func(data []byte, off int64, stable bool) error
	sync  func() error
}

func benchFile(b *testing.B, capacity, size int64) *File {
	s := mustOpen(b, Options{Dir: b.TempDir(), Capacity: capacity})
	stop := startRun(s)
	b.Cleanup(func() { check(b, stop()) })
	return mustFile(b, s, testKey, size)
}

func storeTarget(b *testing.B) target {
	f := benchFile(b, 64<<30, 0)
	return target{
		read: func(buf []byte, off int64) error {
			_, _, err := f.Read(buf, off)
			return err
		},
		write: func(data []byte, off int64, stable bool) error {
			_, _, _, err := f.Write(data, off, stable, 1)
			return err
		},
		sync: f.Sync,
	}
}

func plainTarget(b *testing.B) target {
	f, err := os.Create(filepath.Join(b.TempDir(), "plain"))
	check(b, err)
	b.Cleanup(func() { f.Close() })
	return target{
		read: func(buf []byte, off int64) error {
			_, err := f.ReadAt(buf, off)
			return err
		},
		write: func(data []byte, off int64, stable bool) error {
			_, err := f.WriteAt(data, off)
			if stable {
				err = errors.Join(err, f.Sync())
			}
			return err
		},
		sync: f.Sync,
	}
}

func inParallel(b *testing.B, depth int, size int64, op func(buf []byte, i int64) error) {
	var next atomic.Int64
	var group errgroup.Group
	for range depth {
		group.Go(func() (err error) {
			buf := randomBytes(2, size)
			for i := next.Add(1); i <= int64(b.N) && err == nil; i = next.Add(1) {
				err = op(buf, i)
			}
			return err
		})
	}
	check(b, group.Wait())
}

// compare runs an operation on both targets, which start with prefill bytes.
func compare(b *testing.B, prefill, size int64, depth int, op func(t target, buf []byte, i int64) error) {
	for i, open := range []func(*testing.B) target{storeTarget, plainTarget} {
		b.Run(fmt.Sprintf("%dKiB/depth%d/%s", size/kib, depth, []string{"store", "plain"}[i]), func(b *testing.B) {
			t, data := open(b), randomBytes(1, mib)
			for off := int64(0); off < prefill; off += mib {
				check(b, t.write(data, off, false))
			}
			check(b, t.sync())
			b.SetBytes(size)
			b.ResetTimer()
			inParallel(b, depth, size, func(buf []byte, i int64) error { return op(t, buf, i) })
			check(b, t.sync())
			b.StopTimer()
		})
	}
}

func randomOffset(size int) int64 { return rand.Int64N(benchSize/int64(size)) * int64(size) }

func BenchmarkRandomRead(b *testing.B) {
	for _, size := range []int64{4 * kib, mib} {
		compare(b, benchSize, size, 1, func(t target, buf []byte, _ int64) error { return t.read(buf, randomOffset(len(buf))) })
	}
}

func BenchmarkStableRandomWrite(b *testing.B) {
	for _, depth := range []int{1, 32} {
		compare(b, benchSize, 4*kib, depth, func(t target, buf []byte, _ int64) error { return t.write(buf, randomOffset(len(buf)), true) })
	}
}

func BenchmarkAppend(b *testing.B) {
	compare(b, 0, mib, 4, func(t target, buf []byte, i int64) error { return t.write(buf, i*mib, false) })
}

func BenchmarkOverwrite(b *testing.B) {
	compare(b, benchSize, mib, 4, func(t target, buf []byte, i int64) error {
		if i*mib%benchSize == 0 {
			return errors.Join(t.write(buf, 0, false), t.sync())
		}
		return t.write(buf, i*mib%benchSize, false)
	})
}

func BenchmarkFillWithEviction(b *testing.B) {
	f, data := benchFile(b, benchSize, endOfFile), randomBytes(1, mib)
	b.SetBytes(mib)
	for off := int64(0); b.Loop(); off += mib {
		mustFill(b, f, data, off)
	}
}

// atScale makes b.N dirty blocks, and reports the heap and the time to open the store and to begin a pass.
func atScale(b *testing.B, place func(i int64) (Key, int64)) {
	options := Options{Dir: b.TempDir(), Capacity: 64 << 30}
	s := mustOpen(b, options)
	stop := startRun(s)
	b.ResetTimer()
	inParallel(b, 32, blockSize, func(buf []byte, i int64) error {
		key, off := place(i)
		f, err := s.File(key, Origin{Generation: 1})
		if err == nil {
			_, _, _, err = f.Write(buf, off, true, 1)
			f.Release()
		}
		return err
	})
	b.StopTimer()
	var memory runtime.MemStats
	runtime.GC()
	runtime.ReadMemStats(&memory)
	b.ReportMetric(float64(memory.HeapAlloc)/mib, "heap-MiB")
	check(b, errors.Join(stop(), s.Close()))

	start := time.Now()
	s = mustOpen(b, options)
	b.ReportMetric(time.Since(start).Seconds(), "open-s")
	start = time.Now()
	key, _ := place(1)
	send, err := mustFile(b, s, key, 0).BeginSend()
	check(b, err)
	send.Close()
	b.ReportMetric(time.Since(start).Seconds(), "begin-send-s")
}

func BenchmarkScatteredBlocks(b *testing.B) {
	atScale(b, func(int64) (Key, int64) { return testKey, roundDown(rand.Int64N(2<<40), blockSize) })
}

func BenchmarkManyFiles(b *testing.B) {
	atScale(b, func(i int64) (Key, int64) { return Key{1, fsys.FileID(i)}, 0 })
}
