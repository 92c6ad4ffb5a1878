package gateway

import (
	"testing"

	"github.com/nearside/nearside/internal/fsys"
)

func TestRepeatedTruncateSparesLaterWrites(t *testing.T) {
	s := startSite(t, nil)
	empty, emptyAndChmod := fsys.Change{Fields: fsys.FieldSize}, fsys.Change{Fields: fsys.FieldSize | fsys.FieldMode, Mode: 0o600}
	ids := map[string]fsys.FileID{"a": s.put("a", "old"), "b": s.put("b", ""), "c": s.put("c", "old"), "d": s.put("d", "old")}
	run := func() {
		for name, change := range map[string]fsys.Change{"a": empty, "b": empty, "c": emptyAndChmod} {
			_, err := s.SetAttr(WithCallID(s.ctx, fsys.CallID{name[0]}), me, ids[name], change, nil)
			s.ok(err)
		}
		spec := fsys.Spec{Kind: fsys.Regular, Attrs: empty}
		attr, _, err := s.Create(WithCallID(s.ctx, fsys.CallID{'d'}), me, s.Root(), "d", spec, CreateMode{Reuse: true})
		if s.ok(err); attr.ID != ids["d"] {
			t.Fatalf("the create gave file %d", attr.ID)
		}
	}
	run()
	for name, id := range ids {
		s.holds(name, "")
		s.write(id, 0, "later")
	}
	s.restart()
	run()
	for name := range ids {
		s.holds(name, "later")
	}
}
