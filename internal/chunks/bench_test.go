package chunks

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"sync/atomic"
	"testing"

	"golang.org/x/sync/errgroup"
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
			var next atomic.Int64
			var group errgroup.Group
			for range depth {
				group.Go(func() (err error) {
					buf := randomBytes(2, size)
					for i := next.Add(1); i <= int64(b.N) && err == nil; i = next.Add(1) {
						err = op(t, buf, i)
					}
					return err
				})
			}
			check(b, errors.Join(group.Wait(), t.sync()))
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
