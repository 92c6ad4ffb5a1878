package nfs3

import (
	"bytes"
	"math/rand/v2"
	"sync"
	"testing"

	"github.com/nearside/nearside/internal/fsys"
	"github.com/nearside/nearside/internal/nfs3wire"
	"github.com/nearside/nearside/internal/xdr"
	"github.com/nearside/nearside/remote"
)

func noise(size int) []byte {
	data := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{}).Read(data)
	return data
}

func (c fakeCall) span() (offset, count int) {
	c.handle()
	return int(c.Uint64()), int(c.Uint32())
}

func readReply(attr fsys.Attr, data []byte, eof bool) []byte {
	b := xdr.AppendUint32(nfs3wire.AppendPostOpAttr(words(0), attr, 0), uint32(len(data)))
	return xdr.AppendOpaque(xdr.AppendBool(b, eof), data)
}

func writeReply(attr fsys.Attr, count int, how nfs3wire.Stability, verifier uint32) []byte {
	return append(nfs3wire.AppendWCC(words(0), fsys.Delta{After: attr}, 0), words(uint32(count), uint32(how), 0, verifier)...)
}

func TestShortReadsWithoutAttributes(t *testing.T) {
	data := noise(3*fakeTransfer + 5)
	f := startFake(t, on(nfs3wire.ProcRead, func(c fakeCall) []byte {
		offset, count := c.span()
		if count > fakeTransfer {
			return status(nfs3wire.StatusInval)
		}
		end := min(offset+min(count, 1001), len(data))
		return readReply(fsys.Attr{}, data[min(offset, end):end], end == len(data))
	}))
	buf := make([]byte, 6*fakeTransfer)
	n, file, err := connect(t, f.Server).Read(t.Context(), anyone, fakeFile, 3, buf)
	must(t, err)
	if !bytes.Equal(buf[:n], data[3:]) || file.Attr != fakeAttr || file.Handle != fakeFile {
		t.Errorf("read %d bytes of %+v", n, file)
	}
}

func TestReadPartsRunTogether(t *testing.T) {
	const parts = 8
	var arrived sync.WaitGroup
	arrived.Add(parts)
	f := startFake(t, on(nfs3wire.ProcRead, func(fakeCall) []byte {
		arrived.Done()
		arrived.Wait()
		return readReply(fakeAttr, make([]byte, fakeTransfer), false)
	}))
	h := connect(t, f.Server)
	must(t, receive(t, background(func() error {
		_, _, err := h.Read(t.Context(), anyone, fakeFile, 0, make([]byte, parts*fakeTransfer))
		return err
	})))
	wantCalls(t, f, nfs3wire.ProcGetAttr, 0)
}

func TestReadOfAChangingFile(t *testing.T) {
	f := startFake(t, on(nfs3wire.ProcRead, func(c fakeCall) []byte {
		offset, count := c.span()
		older := fakeAttr
		older.MTime = fsys.Time(offset)
		if offset == fakeTransfer {
			return readReply(older, make([]byte, 10), true) // and the part after it finds the file grown
		}
		return readReply(older, make([]byte, count), false)
	}))
	n, file, err := connect(t, f.Server).Read(t.Context(), anyone, fakeFile, 0, make([]byte, 3*fakeTransfer))
	must(t, err)
	if n != fakeTransfer+10 || file.Attr != fakeAttr {
		t.Errorf("read %d bytes of %+v, want those before the gap and the latest attributes", n, file.Attr)
	}
}

func TestBadReadReplies(t *testing.T) {
	another := fakeAttr
	another.ID++
	for name, test := range map[string]struct {
		reply []byte
		want  error
	}{
		"no progress":  {readReply(fakeAttr, nil, false), errNoProgress},
		"too much":     {readReply(fakeAttr, make([]byte, 11), false), xdr.ErrMalformed},
		"wrong count":  {append(words(0, 0, 8, 1), xdr.AppendString(nil, "four")...), xdr.ErrMalformed},
		"cut short":    {words(0, 0, 8, 1, 8), xdr.ErrMalformed},
		"another file": {readReply(another, make([]byte, 10), false), fsys.ErrStale},
		"bad handle":   {status(nfs3wire.StatusBadHandle), fsys.ErrStale},
		"no entry":     {status(nfs3wire.StatusNoEnt), fsys.ErrStale},
	} {
		t.Run(name, func(t *testing.T) {
			f := startFake(t, on(nfs3wire.ProcRead, always(test.reply)))
			_, _, err := connect(t, f.Server).Read(t.Context(), anyone, fakeFile, 0, make([]byte, 10))
			wantError(t, err, test.want)
		})
	}
}

func TestShortWrites(t *testing.T) {
	data := noise(3*fakeTransfer + 5)
	var mu sync.Mutex
	stored := make([]byte, 9+len(data))
	f := startFake(t, on(nfs3wire.ProcWrite, func(c fakeCall) []byte {
		offset, _ := c.span()
		c.Uint32()
		part := c.Opaque(fakeTransfer)
		mu.Lock()
		defer mu.Unlock()
		taken := copy(stored[offset:], part[:min(len(part), 1001)])
		after, how := fakeAttr, nfs3wire.FileSync
		if after.MTime = fsys.Time(offset); offset == 9+1001 {
			how = nfs3wire.DataSync
		}
		return writeReply(after, taken, how, 1)
	}))
	receipt, err := connect(t, f.Server).Write(t.Context(), anyone, fakeFile, 9, data, false)
	must(t, err)
	mu.Lock()
	defer mu.Unlock()
	if want := (remote.Receipt{Verifier: fsys.Verifier{7: 1}, MTime: 9 + 3*fakeTransfer}); receipt != want || !bytes.Equal(stored[9:], data) {
		t.Errorf("got %+v, want %+v and the same bytes", receipt, want)
	}
}

func TestBadWriteReplies(t *testing.T) {
	restarting := func(taken int) script {
		return func(c fakeCall) []byte { return writeReply(fakeAttr, taken, nfs3wire.Unstable, uint32(c.count)) }
	}
	for name, test := range map[string]struct {
		size   int
		answer script
		want   error
	}{
		"no progress":            {10, restarting(0), errNoProgress},
		"too much":               {10, restarting(11), xdr.ErrMalformed},
		"restart between parts":  {2 * fakeTransfer, restarting(fakeTransfer), remote.ErrUnreachable},
		"restart within a part":  {10, restarting(5), remote.ErrUnreachable},
		"full":                   {2 * fakeTransfer, always(status(nfs3wire.StatusNoSpace)), fsys.ErrNoSpace},
		"hangs up on every part": {2 * fakeTransfer, always(hangUp), remote.ErrUnreachable},
	} {
		t.Run(name, func(t *testing.T) {
			f := startFake(t, on(nfs3wire.ProcWrite, test.answer))
			_, err := connect(t, f.Server).Write(t.Context(), anyone, fakeFile, 0, make([]byte, test.size), false)
			wantError(t, err, test.want)
		})
	}
}

func TestStableWriteThatHomeLeftUnstable(t *testing.T) {
	f := startFake(t, firstOf(
		on(nfs3wire.ProcWrite, always(writeReply(fsys.Attr{}, 1, nfs3wire.Unstable, 1))),
		on(nfs3wire.ProcCommit, func(c fakeCall) []byte { return words(0, 0, 0, 0, uint32(c.count)) }),
	))
	h := connect(t, f.Server)
	receipt, err := h.Write(t.Context(), anyone, fakeFile, 0, []byte("x"), true)
	must(t, err)
	wantCalls(t, f, nfs3wire.ProcCommit, 1)
	if !receipt.Stable || receipt.MTime != 0 {
		t.Errorf("got %+v", receipt)
	}
	_, err = h.Write(t.Context(), anyone, fakeFile, 0, []byte("x"), true)
	wantUnreachable(t, err, "restarted")
}
