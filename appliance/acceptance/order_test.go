package acceptance

import (
	"bytes"
	"fmt"
	"maps"
	"slices"
	"strings"
	"testing"
)

// order checks that home goes through the edge's states in the edge's order. It
// may skip some. That holds apart for each name, and for each file's set of
// names; and a file must have all that was written to it before it got a name.
type order struct {
	// ahead holds, for each name and file, its state at home and then the later
	// ones at the edge.
	ahead map[string][]stage
	// checked counts the steps that home has made.
	checked int
}

type stage struct {
	state string // empty for nothing
	step  int

	// For a file: its data at the time, and how many changes had made that.
	file    *node
	data    []byte
	changes int
}

func fileSubject(number uint64) string { return fmt.Sprint("the names of file ", number) }

// states is the state of every name and file.
func (n naming) states() map[string]string {
	states, names := map[string]string{}, map[uint64][]string{}
	for entry, file := range n {
		name := fmt.Sprintf("%q in directory %d", entry.name, entry.dir)
		states[name], names[file] = fmt.Sprint("file ", file), append(names[file], name)
	}
	for file, all := range names {
		slices.Sort(all)
		states[fileSubject(file)] = strings.Join(all, ", ")
	}
	return states
}

// newOrder starts from a model that home is equal to.
func newOrder(m *model) *order {
	o := &order{ahead: map[string][]stage{}}
	o.follow(m, 0)
	for subject, stages := range o.ahead {
		o.ahead[subject] = stages[1:]
	}
	return o
}

// follow must see the model after each change.
func (o *order) follow(m *model, step int) {
	names, files := naming{}, map[string]*node{}
	for _, p := range m.places() {
		names[dirEntry{p.dir.number, p.name}], files[fileSubject(p.node().number)] = p.node().number, p.node()
	}
	states := names.states()
	o.know(states)
	for subject, stages := range o.ahead {
		if stages[len(stages)-1].state == states[subject] {
			continue
		}
		next := stage{state: states[subject], step: step}
		if file := files[subject]; file != nil {
			next.file, next.data, next.changes = file, bytes.Clone(file.data), len(file.changed)
		}
		o.ahead[subject] = append(stages, next)
	}
}

func (o *order) know(states map[string]string) {
	for subject := range states {
		if o.ahead[subject] == nil {
			o.ahead[subject] = []stage{{}}
		}
	}
}

// see takes home's next state.
func (o *order) see(s sighting) error {
	states := s.names.states()
	o.know(states)
	for subject, stages := range o.ahead {
		i := slices.IndexFunc(stages, func(next stage) bool { return next.state == states[subject] })
		if i < 0 {
			return fmt.Errorf("%s went from [%s] to [%s] at home, which the edge did not after step %d", subject, stages[0].state, states[subject], stages[0].step)
		}
		if o.ahead[subject] = stages[i:]; i > 0 {
			o.checked++
		}
	}
	for _, number := range slices.Sorted(maps.Keys(s.contents)) {
		named := o.ahead[fileSubject(number)][0]
		if offset := named.missingFrom(s.contents[number]); offset >= 0 {
			return fmt.Errorf("home named file %d [%s] without what was at offset %d by step %d", number, named.state, offset, named.step)
		}
	}
	return nil
}

// missingFrom returns the start of the first span in which content differs from
// the stage's data, and that the edge has not changed since, or -1.
func (s stage) missingFrom(content []byte) int {
	later := slices.SortedFunc(slices.Values(s.file.changed[s.changes:]), func(a, b span) int { return a.start - b.start })
	cut := func(data []byte, start, end int) []byte { return data[min(start, len(data)):min(end, len(data))] }
	start := 0
	for _, changed := range append(later, span{beyondTheEnd, beyondTheEnd}) {
		if start < changed.start && !bytes.Equal(cut(content, start, changed.start), cut(s.data, start, changed.start)) {
			return start
		}
		start = max(start, changed.end)
	}
	return -1
}

func TestTheOrderCheckFindsDisorder(t *testing.T) {
	const old, fresh = 2, 3
	target, temporary := dirEntry{1, "target"}, dirEntry{1, "temporary"}
	made := sighting{naming{target: old, temporary: fresh}, map[uint64][]byte{fresh: nil}}
	renamed := func(content string) sighting {
		return sighting{naming{target: fresh}, map[uint64][]byte{fresh: []byte(content)}}
	}
	for name, c := range map[string]struct {
		home []sighting
		want string // in the error
	}{
		"in order":          {[]sighting{made, renamed("new data")}, ""},
		"with a later one":  {[]sighting{made, renamed("NEW data")}, ""},
		"with a step fewer": {[]sighting{renamed("new data")}, ""},
		"name before data":  {[]sighting{made, renamed("new d")}, "without what was at offset 3"},
		"target missing":    {[]sighting{made, {names: naming{temporary: fresh}}}, "from [file 2] to []"},
		"backwards":         {[]sighting{renamed("new data"), made}, "which the edge did not"},
	} {
		m := &model{}
		m.root = m.newNode(0, 0, nil)
		at := func(e dirEntry) place { return place{dir: m.root, name: e.name} }
		at(target).set(m.newNode(0, 0, nil))
		o, file := newOrder(m), m.newNode(0, 0, nil)
		for i, change := range []func(){
			func() { at(temporary).set(file) },
			func() { file.write(0, []byte("new data")) },
			func() { at(temporary).set(nil); at(target).set(file) },
			func() { file.write(0, []byte("NEW")) },
		} {
			change()
			o.follow(m, i)
		}
		var err error
		for i := 0; i < len(c.home) && err == nil; i++ {
			err = o.see(c.home[i])
		}
		if (err == nil) != (c.want == "") || err != nil && !strings.Contains(err.Error(), c.want) {
			t.Errorf("%s: got %v, want %q", name, err, c.want)
		}
	}
}
