package chunks

import (
	"errors"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/nearside/nearside/internal/fsys"
)

// A modelFile is a file as plain bytes. Only the part from start on is ever
// touched, so that a small model can lie across a segment's end.
type modelFile struct {
	key     Key
	origin  Origin
	start   int64
	content []byte
	home    []byte
	dirty   spans
	base    int64
	written fsys.Time
	// After a crash, each byte is as in content or in one of these.
	older [][]byte
	// forgotten is the content after a Forget and before home changes, for that step only.
	forgotten [][]byte

	pass     *modelPass
	fill     *Fill
	pinned   fsys.Range
	borrowed bool
	baseRose bool // by SetState, since the fill began
	fetched  []byte
	fillLost bool
}

type modelPass struct {
	send    *Send
	limit   int64
	batches []*modelBatch
	sent    int // of batches
	ended   bool
}

type modelBatch struct {
	*Batch
	unchanged spans
}

func (m *modelFile) size() int64 { return m.start + int64(len(m.content)) }

func resized(b []byte, n int64) []byte {
	out := make([]byte, n)
	copy(out, b)
	return out
}

// overwritten leaves b alone, so that versions of a model can share their bytes.
func overwritten(b, data []byte, off int64) []byte {
	out := resized(b, max(int64(len(b)), off+int64(len(data))))
	copy(out[off:], data)
	return out
}

// A world runs random operations on a store and on a model of it and of home.
type world struct {
	t       *testing.T
	rng     *rand.Rand
	options Options
	store   *Store
	width   int64
	files   []*modelFile
	lastID  fsys.FileID
	// homeChanged is called after each change at home, which may come in mid-operation.
	homeChanged func()
}

func newWorld(t *testing.T, seed uint64, options Options, width int64, files int) *world {
	w := &world{t: t, rng: rand.New(rand.NewPCG(seed, 1)), options: options, width: width, homeChanged: func() {}}
	w.store = mustOpen(t, options)
	for range files {
		w.files = append(w.files, w.newFile())
	}
	return w
}

func (w *world) bytes(n int64) []byte { return randomBytes(w.rng.Uint64(), n) }

func (w *world) newFile() *modelFile {
	w.lastID++
	m := &modelFile{key: Key{fsys.ExportID(w.lastID % 2), w.lastID}}
	if w.rng.IntN(2) == 0 {
		m.start = segmentSize - roundDown(w.width/2, blockSize)
	}
	w.changeAtHome(m)
	return m
}

func (w *world) changeAtHome(m *modelFile) {
	m.home = w.bytes(w.width - w.rng.Int64N(w.width)*w.rng.Int64N(2))
	m.content, m.older, m.written = m.home, nil, 0
	m.base = m.size()
	m.origin = Origin{Generation: m.origin.Generation + 1, Size: m.size()}
}

// pick favours a few places, so that operations meet in the same blocks.
func (w *world) pick(m *modelFile) fsys.Range {
	length := 1 + w.rng.Int64N([]int64{100, 2 * blockSize, maxJournalledWrite, w.width / 2, w.width / 2}[w.rng.IntN(5)])
	off := w.rng.Int64N(w.width - length)
	if w.rng.IntN(2) == 0 {
		off = roundDown(off, 128*kib) + off%(2*blockSize)
	}
	if w.rng.IntN(3) == 0 {
		off, length = roundDown(off, blockSize), roundUp(length, blockSize)
	}
	return span(m.start+off, m.start+off+length)
}

func (w *world) step() {
	for _, m := range w.files {
		m.forgotten = nil
	}
	i := w.rng.IntN(len(w.files))
	m := w.files[i]
	f, err := w.store.File(m.key, m.origin)
	check(w.t, err)
	defer f.Release()
	switch n := w.rng.IntN(108) - 8; {
	case n < -3:
		w.forget(m, f)
	case n < 0:
		w.setState(m, f)
	case n < 30:
		w.write(m, f)
	case n < 45:
		w.read(m, f)
	case n < 58:
		w.stepFill(m, f)
	case n < 86:
		for range 1 + w.rng.IntN(4) {
			w.stepPass(m, f)
		}
	case n < 90:
		w.truncate(m, f)
	case n < 93:
		check(w.t, f.Sync())
		m.older = nil
	case n < 98:
		w.housekeep()
	case n < 99:
		w.renew(m)
		return
	default:
		check(w.t, w.store.Delete(m.key))
		wantReadError(w.t, f, span(0, 1), fsys.ErrStale)
		m.letGo()
		w.files[i] = w.newFile()
		return
	}
	got := f.State()
	if want := (State{m.size(), m.base, m.written, got.Stored, m.dirty.total()}); got != want {
		w.t.Fatalf("file %v has state %+v, want %+v", m.key, got, want)
	}
	w.checkLists(m, f)
}

func (w *world) housekeep() {
	switch w.rng.IntN(4) {
	case 0:
		check(w.t, w.store.settleAll())
	case 1:
		check(w.t, w.store.checkpoint())
	case 2:
		check(w.t, w.store.unload(0))
	case 3:
		_, err := w.store.evict(1)
		check(w.t, err)
	}
}

func (w *world) write(m *modelFile, f *File) {
	r, stable, at := w.pick(m), w.rng.IntN(4) == 0, fsys.Time(w.rng.Int64N(10)*w.rng.Int64N(100))
	data := w.bytes(r.Len())
	before, after, isStable, err := f.Write(slices.Clone(data), r.Start, stable, at)
	if errors.Is(err, ErrFull) && !m.dirty.covers(r) {
		return
	}
	check(w.t, err)
	if before.Size != m.size() || before.Written != m.written || after != f.State() || stable && !isStable {
		w.t.Fatalf("a write went from %+v to %+v, stable %v", before, after, isStable)
	}
	if isStable {
		m.older = slices.Clone(m.older)
		for i := range m.older {
			m.older[i] = overwritten(m.older[i], data, r.Start-m.start)
		}
	} else {
		m.older = append(slices.Clip(m.older), m.content)
	}
	m.content = overwritten(m.content, data, r.Start-m.start)
	if at != 0 {
		m.written = max(at, m.written+1)
	}
	m.dirty.add(r)
	if m.pass != nil {
		for _, b := range m.pass.batches {
			b.unchanged.remove(r)
		}
	}
}

func (w *world) truncate(m *modelFile, f *File) {
	size := w.pick(m).End
	if w.rng.IntN(4) == 0 {
		size = m.start
	}
	_, _, err := f.Truncate(size, 0)
	check(w.t, err)
	m.fillLost = m.fillLost || size < m.size()
	m.older = slices.Clone(m.older)
	for i := range m.older {
		m.older[i] = resized(m.older[i], size-m.start)
	}
	m.content, m.base = resized(m.content, size-m.start), min(m.base, size)
	m.written++
	m.dirty.remove(span(size, endOfFile))
	if m.pass != nil {
		m.pass.limit = min(m.pass.limit, size)
	}
}

func (w *world) renew(m *modelFile) {
	if len(m.dirty) > 0 {
		_, err := w.store.File(m.key, Origin{Generation: m.origin.Generation + 1})
		wantError(w.t, err, ErrDirty)
	}
	m.letGo()
	w.changeAtHome(m)
	m.origin.Discard, m.dirty = len(m.dirty) > 0, nil
	w.homeChanged()
	f, err := w.store.File(m.key, m.origin)
	check(w.t, err)
	f.Release()
}

// fetch returns what home has of r.
func (m *modelFile) fetch(r fsys.Range) []byte {
	have := int64(len(m.home))
	return m.home[min(r.Start-m.start, have):min(r.End-m.start, have)]
}

func (w *world) read(m *modelFile, f *File) {
	r := w.pick(m)
	w.readClean(m, f, r)
	if missing := f.Missing(r); len(missing) > 0 {
		wantReadError(w.t, f, r, ErrMiss)
		fill, err := f.Reserve(r)
		if errors.Is(err, ErrFull) {
			return
		}
		check(w.t, err)
		check(w.t, fill.Put(r.Start, m.fetch(r)))
		fill.Release()
	}
	if r = overlap(r, span(0, m.size())); r.Len() > 0 {
		wantBytes(w.t, f, window(m.content, m.start, r), r.Start)
	}
}

// stepFill fetches now and stores later, when the bytes may be out of date.
func (w *world) stepFill(m *modelFile, f *File) {
	if m.fill == nil {
		r := w.pick(m)
		begin := f.Reserve
		if m.borrowed = w.rng.IntN(3) == 0; m.borrowed {
			begin = f.Borrow
		}
		fill, err := begin(r)
		if !errors.Is(err, ErrFull) {
			check(w.t, err)
			m.fill, m.pinned, m.fetched, m.fillLost, m.baseRose = fill, r, m.fetch(r), false, false
		}
		return
	}
	if m.borrowed {
		w.readOver(m)
	} else if err := m.fill.Put(m.pinned.Start, m.fetched); m.fillLost {
		wantError(w.t, err, ErrSuperseded)
	} else {
		check(w.t, err)
	}
	m.fill.Release()
	m.fill = nil
}

func (w *world) stepPass(m *modelFile, f *File) {
	p := m.pass
	switch {
	case p == nil:
		send, err := f.BeginSend()
		check(w.t, err)
		m.pass, m.older = &modelPass{send: send, limit: m.size()}, nil
		w.setHome(m, m.home[:min(int64(len(m.home)), m.base-m.start)])
	case w.rng.IntN(40) == 0:
		m.closePass()
	case !p.ended && (len(p.batches) == 0 || w.rng.IntN(3) == 0):
		maxBytes, maxRanges := 1+w.rng.Int64N(w.width), 1+w.rng.IntN(8)
		b := p.send.Next(maxBytes, maxRanges)
		if p.ended = b == nil; p.ended {
			return
		}
		ranges := spans(b.Ranges())
		if len(ranges) > maxRanges || ranges.total() > maxBytes || slices.ContainsFunc(ranges, func(r fsys.Range) bool { return !m.dirty.covers(r) }) {
			w.t.Fatalf("Next(%d, %d) gave %v of the dirty %v", maxBytes, maxRanges, ranges, m.dirty)
		}
		p.batches = append(p.batches, &modelBatch{b, slices.Clone(ranges)})
	case p.sent < len(p.batches):
		w.sendBatch(m, p.batches[p.sent].Batch)
		p.sent++
	case len(p.batches) > 0:
		b := p.batches[0]
		check(w.t, b.Done())
		p.batches, p.sent = p.batches[1:], p.sent-1
		m.base = max(m.base, min(b.Ranges()[len(b.Ranges())-1].End, p.limit))
		for r := range b.unchanged.within(span(0, m.base)) {
			m.dirty.remove(r)
		}
	default:
		w.setHome(m, resized(m.home, p.send.State().Size-m.start))
		check(w.t, p.send.Finish())
		m.base = max(m.base, p.limit)
		m.closePass()
	}
}

func (w *world) sendBatch(m *modelFile, b *Batch) {
	for _, r := range b.Ranges() {
		data := make([]byte, r.Len())
		err := b.Read(data, r.Start)
		if errors.Is(err, ErrSuperseded) && m.pass.limit < r.End {
			m.closePass()
			return
		}
		check(w.t, err)
		w.setHome(m, overwritten(m.home, data, r.Start-m.start))
	}
}

func (w *world) setHome(m *modelFile, home []byte) {
	m.home = home
	w.homeChanged()
}

func (m *modelFile) closePass() {
	if m.pass != nil {
		m.pass.send.Close()
		m.pass = nil
	}
}

func (m *modelFile) letGo() {
	m.closePass()
	if m.fill != nil {
		m.fill.Release()
		m.fill = nil
	}
}
