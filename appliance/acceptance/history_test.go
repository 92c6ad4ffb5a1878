package acceptance

import (
	"fmt"
	"maps"
	"math"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/anishathalye/porcupine"
)

// Each object of a history has a few slots: cells of a file, or names in a
// directory. A slot holds the tag of the call that filled it, or 0.
const slots = 4

type verb string

const (
	writeCell  verb = "write"
	readCell   verb = "read"
	cutAfter   verb = "truncate" // to the first slot cells
	countCells verb = "size"
	createName verb = "create"
	removeName verb = "remove"
	renameName verb = "rename"
	lookUpName verb = "lookup"
)

func (v verb) changes() bool { return v != readCell && v != countCells && v != lookUpName }

type request struct {
	object   string
	verb     verb
	slot, to int
	tag      uint32 // no two requests have the same
}

type answer struct {
	// refused stands for EXIST, NOENT, and a read past the end.
	unknown, refused bool
	value            uint32
}

type objectState struct {
	tags  [slots]uint32
	cells int // a file's size
}

// apply is what one server that made one call at a time would do.
func (s objectState) apply(r request) (answer, objectState) {
	tag := s.tags[r.slot]
	switch r.verb {
	case writeCell:
		s.tags[r.slot], s.cells = r.tag, max(s.cells, r.slot+1)
	case readCell:
		return answer{refused: r.slot >= s.cells, value: tag}, s
	case cutAfter:
		clear(s.tags[r.slot:])
		s.cells = r.slot
	case countCells:
		return answer{value: uint32(s.cells)}, s
	case lookUpName:
		return answer{refused: tag == 0, value: tag}, s
	case createName:
		if tag != 0 {
			return answer{refused: true}, s
		}
		s.tags[r.slot] = r.tag
	case removeName, renameName:
		if tag == 0 {
			return answer{refused: true}, s
		}
		if s.tags[r.slot] = 0; r.verb == renameName {
			s.tags[r.to] = tag
		}
	}
	return answer{}, s
}

var oneServer = porcupine.Model{
	Init: func() any { return objectState{} },
	Step: func(state, input, output any) (bool, any) {
		want, next := state.(objectState).apply(input.(request))
		got := output.(answer)
		return got.unknown || got == want, next
	},
}

// history is what concurrent clients asked and heard.
type history struct {
	start time.Time

	mu       sync.Mutex // guards the fields below
	byObject map[string][]porcupine.Operation
	answered map[verb]int
	changes  map[string]int // answered, by client
	unknown  int
}

func newHistory() *history {
	return &history{start: time.Now(), byObject: map[string][]porcupine.Operation{}, answered: map[verb]int{}, changes: map[string]int{}}
}

// record times call. A change with an unknown outcome may take effect at any
// later time, or never.
func (h *history) record(client string, r request, call func() answer) answer {
	began := time.Since(h.start)
	a := call()
	op := porcupine.Operation{Input: r, Output: a, Call: int64(began), Return: int64(time.Since(h.start)), Metadata: client}
	h.mu.Lock()
	defer h.mu.Unlock()
	switch {
	case a.unknown && !r.verb.changes():
		return a
	case a.unknown:
		op.Return = math.MaxInt64
		h.unknown++
	default:
		if h.answered[r.verb]++; r.verb.changes() {
			h.changes[client]++
		}
	}
	h.byObject[r.object] = append(h.byObject[r.object], op)
	return a
}

func (h *history) changesBy(client string) int {
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.changes[client]
}

// check is for a history that has ended.
func (h *history) check(t *testing.T) {
	t.Helper()
	for _, object := range slices.Sorted(maps.Keys(h.byObject)) {
		ops := h.byObject[object]
		verdict, info := porcupine.CheckOperationsVerbose(oneServer, ops, patience)
		if verdict != porcupine.Ok {
			t.Errorf("the %d calls on %s: %s\n%s", len(ops), object, verdict, h.impasse(ops, info))
		} else if verdict := porcupine.CheckOperationsTimeout(oneServer, withStaleAnswer(t, ops), patience); verdict != porcupine.Illegal {
			t.Errorf("the calls on %s, with a stale answer put in: %s", object, verdict)
		}
	}
}

// impasse shows the end of the longest order found, and the calls that could not
// follow it.
func (h *history) impasse(ops []porcupine.Operation, info porcupine.LinearizationInfo) string {
	const shown = 15
	var longest []int
	for _, order := range slices.Concat(info.PartialLinearizations()...) {
		if len(order) > len(longest) {
			longest = order
		}
	}
	var text strings.Builder
	show := func(op porcupine.Operation) {
		took := time.Duration(op.Return - op.Call).Round(time.Millisecond).String()
		if op.Return == math.MaxInt64 {
			took = "ever"
		}
		fmt.Fprintf(&text, "  %s for %s, %s: %+v %+v\n", h.start.Add(time.Duration(op.Call)).Format("15:04:05.000"), took, op.Metadata, op.Input, op.Output)
	}
	for _, i := range longest[max(0, len(longest)-shown):] {
		show(ops[i])
	}
	text.WriteString("and then none of\n")
	for i, left := 0, shown; i < len(ops) && left > 0; i++ {
		if !slices.Contains(longest, i) {
			show(ops[i])
			left--
		}
	}
	return text.String()
}

// withStaleAnswer has the first read or lookup that it can return a tag that had
// been replaced before the call began.
func withStaleAnswer(t *testing.T, ops []porcupine.Operation) []porcupine.Operation {
	t.Helper()
	// after returns the first call on a slot that began after a time, and worked.
	after := func(when int64, slot int, verbs ...verb) int {
		return slices.IndexFunc(ops, func(op porcupine.Operation) bool {
			r, a := op.Input.(request), op.Output.(answer)
			return op.Call > when && r.slot == slot && slices.Contains(verbs, r.verb) && !a.unknown && !a.refused
		})
	}
	for i, op := range ops {
		r, a := op.Input.(request), op.Output.(answer)
		if r.verb != readCell && r.verb != lookUpName || a.value == 0 {
			continue
		}
		replaced := after(op.Return, r.slot, writeCell, removeName)
		if replaced < 0 {
			continue
		}
		// A rename could have taken the tag elsewhere, and brought it back.
		late := after(ops[replaced].Return, r.slot, r.verb)
		if late < 0 || slices.ContainsFunc(ops, func(other porcupine.Operation) bool {
			r2 := other.Input.(request)
			return r2.verb == renameName && r2.slot == r.slot && other.Return > op.Call && other.Call < ops[replaced].Return
		}) {
			continue
		}
		doctored := slices.Clone(ops)
		doctored[late].Output = ops[i].Output
		return doctored
	}
	t.Fatal("the history is too thin to hold a stale answer")
	return nil
}
