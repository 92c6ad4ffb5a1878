package nfs3

import (
	"fmt"
	"math"
	"slices"
	"strings"
	"testing"

	"github.com/nearside/nearside/internal/fsys"
	wire "github.com/nearside/nearside/internal/nfs3wire"
	"github.com/nearside/nearside/internal/xdr"
)

// list pages through dir, checking each page against the counts, and returns
// the handles by name.
func (c *rawClient) list(dir handle, asked listing) map[string]handle {
	c.t.Helper()
	found := map[string]handle{}
	for cookie, eof := uint64(0), false; !eof; {
		var d *xdr.Decoder
		if asked.plus {
			d = c.ok(wire.ProcReadDirPlus, dir, cookie, uint64(0), asked.nameBytes, asked.size)
		} else {
			d = c.ok(wire.ProcReadDir, dir, cookie, uint64(0), asked.size)
		}
		if len(d.Rest()) > asked.size {
			c.t.Fatalf("%+v: got %d bytes", asked, len(d.Rest()))
		}
		_, _ = postOp(d), d.Uint64()
		entries, nameBytes := 0, 0
		for ; d.Bool(); entries++ {
			id, name := fsys.FileID(d.Uint64()), d.String(fsys.MaxNameLen)
			cookie, nameBytes = d.Uint64(), nameBytes+16+xdr.OpaqueSize(len(name))
			if _, seen := found[name]; seen || id == 0 {
				c.t.Fatalf("%+v: %q came twice, or has no id", asked, name)
			}
			found[name] = ""
			if !asked.plus {
				continue
			}
			if attr := postOp(d); d.Bool() {
				found[name] = decodeHandle(d)
				want(c.t, "file id", attr.ID, id)
			}
		}
		eof = d.Bool()
		c.end(d)
		if entries == 0 && !eof || entries > 1 && asked.nameBytes > 0 && nameBytes > asked.nameBytes {
			c.t.Fatalf("%+v: a page has %d entries with %d bytes of names", asked, entries, nameBytes)
		}
	}
	return found
}

func TestListingsHonourTheirCounts(t *testing.T) {
	s := newSite(t)
	names := []string{".", ".."}
	for i := range 200 {
		names = append(names, fmt.Sprint(i, strings.Repeat("n", i)))
		s.putAtHome(names[len(names)-1], nil)
	}
	c := s.client()
	root := c.mount("/vms")
	for _, asked := range []listing{
		{size: 401}, {size: 4096}, {size: math.MaxInt32},
		{plus: true, size: 600}, {plus: true, size: 32768, nameBytes: 1}, {plus: true, size: 32768, nameBytes: 1000},
		{plus: true, size: math.MaxInt32, nameBytes: math.MaxInt32},
	} {
		found := c.list(root, asked)
		missing := slices.IndexFunc(names, func(name string) bool { _, ok := found[name]; return !ok })
		if len(found) != len(names) || missing >= 0 {
			t.Errorf("%+v: got %d names, and not number %d", asked, len(found), missing)
		}
		if asked.plus {
			want(t, "handle", found["1n"], c.lookup(root, "1n"))
		}
	}
}

func TestAListingThatCannotHoldAnEntryIsTooSmall(t *testing.T) {
	c := newSite(t).client()
	root := c.mount("/vms")
	const justDot = 88 + 8 + 28 + 8
	for _, size := range []int{0, 100, justDot - 1} {
		d := c.expect(wire.StatusTooSmall, wire.ProcReadDir, root, uint64(0), uint64(0), size)
		postOp(d)
		c.end(d)
	}
	want(t, "names", len(c.list(root, listing{size: justDot})), 2)
	c.expect(wire.StatusTooSmall, wire.ProcReadDirPlus, root, uint64(0), uint64(0), 4096, justDot)
}

func TestAListingGivesNoHandlesWithoutSearchPermission(t *testing.T) {
	owner := newSite(t).client()
	dir, _ := owner.make(wire.ProcMkdir, owner.mount("/vms"), "d", withMode(0o744))
	owner.create(dir, "f", 0o644)
	if file, listed := owner.as(nil).list(dir, listing{plus: true, size: 4096})["f"]; !listed || file != "" {
		t.Errorf("listed %v, with handle %x", listed, file)
	}
}
