package chunks

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"math/rand/v2"
	"testing"

	"github.com/nearside/nearside/internal/fsys"
)

const (
	kib = 1 << 10
	mib = 1 << 20
)

var testKey = Key{Export: 1, File: 7}

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func wantError(t testing.TB, err, want error) {
	t.Helper()
	if !errors.Is(err, want) {
		t.Fatalf("got error %v, want %v", err, want)
	}
}

func memOptions(d *memDisk, capacity int64) Options {
	return Options{Dir: "/store", Capacity: capacity, disk: d}
}

func mustOpen(t testing.TB, options Options) *Store {
	t.Helper()
	s, err := Open(options)
	check(t, err)
	t.Cleanup(func() { _ = s.Close() })
	return s
}

// startRun runs the background work until the returned function is called.
func startRun(s *Store) (stop func() error) {
	ctx, cancel := context.WithCancel(context.Background())
	result := make(chan error, 1)
	go func() { result <- s.Run(ctx) }()
	return func() error {
		cancel()
		return <-result
	}
}

func mustFile(t testing.TB, s *Store, key Key, size int64) *File {
	t.Helper()
	f, err := s.File(key, Origin{Generation: 1, Size: size})
	check(t, err)
	return f
}

func randomBytes(seed uint64, n int64) []byte {
	var key [32]byte
	binary.LittleEndian.PutUint64(key[:], seed)
	b := make([]byte, n)
	_, _ = rand.NewChaCha8(key).Read(b)
	return b
}

func mustWrite(t testing.TB, f *File, data []byte, off int64) {
	t.Helper()
	_, _, _, err := f.Write(data, off, true, 1)
	check(t, err)
}

func mustFill(t testing.TB, f *File, data []byte, off int64) {
	t.Helper()
	fill, err := f.Reserve(span(off, off+int64(len(data))))
	check(t, err)
	defer fill.Release()
	check(t, fill.Put(off, data))
}

func wantBytes(t testing.TB, f *File, want []byte, off int64) {
	t.Helper()
	got := bytes.Repeat([]byte{0xee}, len(want))
	n, _, err := f.Read(got, off)
	check(t, err)
	if !bytes.Equal(got[:n], want) {
		t.Fatalf("read %d of %d bytes at %d, with the first difference at %d", n, len(want), off, off+firstDifference(got[:n], want))
	}
}

func wantReadError(t testing.TB, f *File, r fsys.Range, want error) {
	t.Helper()
	_, _, err := f.Read(make([]byte, r.Len()), r.Start)
	wantError(t, err, want)
}

func firstDifference(a, b []byte) (i int64) {
	for i < int64(min(len(a), len(b))) && a[i] == b[i] {
		i++
	}
	return i
}

// cleanAll makes a pass to a home that keeps nothing.
func cleanAll(t testing.TB, f *File) {
	t.Helper()
	send, err := f.BeginSend()
	check(t, err)
	defer send.Close()
	for b := send.Next(64*mib, 1024); b != nil; b = send.Next(64*mib, 1024) {
		check(t, b.Done())
	}
	check(t, send.Finish())
}

// checkAccounts compares an idle store's counters and indexes with its maps.
func checkAccounts(t testing.TB, s *Store) {
	t.Helper()
	check(t, s.settleAll())
	check(t, s.checkpoint())
	files := map[Key]tally{}
	indexed := map[string]bool{}
	var total tally
	check(t, s.ledger.scan([]byte{tableChunk}, []byte{tableChunk + 1}, func(k []byte, d *decoder) bool {
		id := chunkIDOf(k)
		c := d.chunkMap(id.index)
		files[id.key], total = files[id.key].plus(c.tally), total.plus(c.tally)
		for _, key := range indexKeys(id.key, &c) {
			indexed[string(key)] = true
		}
		return true
	}))
	for _, table := range []byte{tableAge, tableDirty, tableFlux} {
		check(t, s.ledger.scan([]byte{table}, []byte{table + 1}, func(k []byte, _ *decoder) bool {
			if !indexed[string(k)] {
				t.Errorf("the ledger has the stray index key %q", k)
			}
			delete(indexed, string(k))
			return true
		}))
	}
	if len(indexed) > 0 {
		t.Fatalf("the ledger lacks %d index keys", len(indexed))
	}
	for key, want := range files {
		f, err := s.acquire(key)
		check(t, err)
		f.unref()
		if f.tally != want {
			t.Fatalf("file %v counts %+v, but its chunks hold %+v", key, f.tally, want)
		}
	}
	if s.space.total != total || s.space.claimed != (claim{}) {
		t.Fatalf("the store counts %+v and claims %+v, but its chunks hold %+v", s.space.total, s.space.claimed, total)
	}
}
