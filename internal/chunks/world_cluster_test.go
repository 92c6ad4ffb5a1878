package chunks

import (
	"bytes"
	"errors"
	"slices"

	"github.com/nearside/nearside/internal/fsys"
)

// patched is b with the part that lies in r taken from source, or zero past source's end.
func (m *modelFile) patched(b, source []byte, r fsys.Range) []byte {
	if r = overlap(r, span(m.start, m.start+int64(len(b)))); r.Len() <= 0 {
		return b
	}
	return overwritten(b, window(resized(source, int64(len(b))), m.start, r), r.Start-m.start)
}

// forget revokes ranges, which then change at home: a byte that came back would be stale.
func (w *world) forget(m *modelFile, f *File) {
	ranges := []fsys.Range{w.pick(m), w.pick(m)}
	if w.rng.IntN(4) == 0 {
		ranges[0].End = fsys.MaxFileSize
	}
	check(w.t, f.Forget(ranges))
	if m.pass != nil {
		wantError(w.t, m.pass.send.Finish(), ErrSuperseded)
		m.closePass()
	}
	m.older = slices.Clone(m.older)
	before := m.home[:m.base-m.start]
	m.forgotten = [][]byte{m.patched(m.patched(m.content, before, ranges[0]), before, ranges[1])}
	for _, r := range ranges {
		m.home = m.patched(m.home, w.bytes(int64(len(m.home))), r)
		valid := m.home[:m.base-m.start]
		m.content = m.patched(m.content, valid, r)
		for i := range m.older {
			m.older[i] = m.patched(m.older[i], valid, r)
		}
		m.dirty.remove(r)
		m.fillLost = m.fillLost || overlap(r, m.pinned).Len() > 0
	}
}

func (w *world) setState(m *modelFile, f *File) {
	size := []int64{m.size(), w.pick(m).End}[w.rng.IntN(2)]
	base := min([]int64{m.base, w.pick(m).End, size}[w.rng.IntN(3)], size, m.start+int64(len(m.home)))
	m.closePass()
	m.written = fsys.Time(w.rng.Int64N(1000))
	check(w.t, f.SetState(size, base, m.written))
	m.fillLost, m.baseRose = m.fillLost || size < m.size() || base < m.base, m.baseRose || base > m.base
	m.dirty.remove(span(size, endOfFile))
	unwritten := resized(m.home[:base-m.start], size-m.start)
	restate := func(old []byte) []byte {
		content := slices.Clone(unwritten)
		old = resized(old, size-m.start)
		for _, r := range m.dirty {
			copy(window(content, m.start, r), window(old, m.start, r))
		}
		return content
	}
	if m.older = slices.Clone(m.older); len(m.older) > 0 {
		for i := range m.older {
			m.older[i] = restate(m.older[i])
		}
		m.older = append(m.older, unwritten) // what lies under a write that is lost
	}
	m.content, m.base = restate(m.content), base
}

func (w *world) readClean(m *modelFile, f *File, r fsys.Range) {
	got := bytes.Repeat([]byte{0xee}, int(r.Len()))
	err := f.ReadClean(got, r.Start)
	if r.End > m.base || m.dirty.touches(r) || len(f.Missing(r)) > 0 {
		wantError(w.t, err, ErrMiss)
	} else if err != nil || !bytes.Equal(got, m.fetch(r)) {
		w.t.Fatalf("the clean bytes %v are not home's: %v", r, err)
	}
}

func (w *world) readOver(m *modelFile) {
	buf := resized(m.fetched, m.pinned.Len())
	n, _, err := m.fill.ReadOver(buf, m.pinned.Start)
	if m.fillLost || m.baseRose && errors.Is(err, ErrSuperseded) {
		wantError(w.t, err, ErrSuperseded)
		return
	}
	check(w.t, err)
	want := m.content[min(m.pinned.Start, m.size())-m.start : min(m.pinned.End, m.size())-m.start]
	if !bytes.Equal(buf[:n], want) {
		w.t.Fatalf("reading over %v differs from offset %d", m.pinned, m.pinned.Start+firstDifference(buf[:n], want))
	}
}

func (w *world) checkLists(m *modelFile, f *File) {
	within, maxBytes, maxRanges := w.pick(m), 1+w.rng.Int64N(w.width), 1+w.rng.IntN(4)
	if w.rng.IntN(2) == 0 {
		within = span(0, fsys.MaxFileSize)
	}
	got, err := f.Dirty(within, maxBytes, maxRanges)
	check(w.t, err)
	var want spans
	for r := range m.dirty.within(within) {
		if len(want) < maxRanges {
			want.add(span(r.Start, r.Start+min(r.Len(), maxBytes-want.total())))
		}
	}
	if !slices.Equal(got, want) {
		w.t.Fatalf("Dirty(%v, %d, %d) is %v, want %v", within, maxBytes, maxRanges, got, want)
	}

	dirty, all := listFiles(w.t, w.store, 1+w.rng.IntN(3), true), listFiles(w.t, w.store, 1+w.rng.IntN(3), false)
	for _, other := range w.files {
		isDirty := len(other.dirty) > 0
		if slices.Contains(dirty, other.key) != isDirty || (isDirty || other == m && f.State().Stored > 0) && !slices.Contains(all, other.key) {
			w.t.Fatalf("file %v has the dirty bytes %v, but the store lists %v, and %v as dirty", other.key, other.dirty, all, dirty)
		}
	}
	for _, key := range all {
		if !slices.ContainsFunc(w.files, func(m *modelFile) bool { return m.key == key }) {
			w.t.Fatalf("the store lists the deleted file %v", key)
		}
	}
}
