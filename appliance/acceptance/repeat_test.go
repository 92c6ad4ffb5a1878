package acceptance

import (
	"fmt"
	"testing"

	"github.com/nearside/nearside/internal/lab"
	"github.com/nearside/nearside/internal/nfs3wire"
)

// A fault seldom falls between a change and its reply, so here the client only
// acts as if it had heard none.
func TestClusterAppliesARepeatedCallOnce(t *testing.T) {
	t.Parallel()
	home := lab.NewGanesha(t, lab.GaneshaOptions{})
	c, l := newCluster(t, home.Endpoint, usual), ledger{}
	for _, dies := range []bool{false, true} {
		first := c.members[0]
		r := &roamer{members: c.preferring(first), insists: true}
		host, other := c.connect(r), c.clientOf(c.members[2])
		name := func(what string) string { return fmt.Sprint(what, "-", dies) }
		put := func(what string) error { return l.put(other, name(what), 0, []byte("newer"), nfs3wire.FileSync) }
		for _, what := range []string{"write", "truncate", "remove", "rename"} {
			check(t, l.put(host, name(what), 0, []byte("first"), nfs3wire.FileSync))
		}
		written, truncated := l[name("write")].handle, l[name("truncate")].handle
		calls := []struct {
			what string
			make func() error
		}{
			{"write", func() error { _, err := host.write(written, 0, []byte("older"), nfs3wire.FileSync); return err }},
			{"truncate", func() error { return host.setAttr(truncated, withSize(0)) }},
			{"remove", func() error { return host.remove(host.root, name("remove")) }},
			{"rename", func() error { return host.rename(host.root, name("rename"), host.root, name("renamed")) }},
			{"create", func() error { _, err := host.create(host.root, name("create"), 0o644); return err }},
		}
		xid := r.xid
		for _, call := range calls {
			check(t, call.make())
		}

		// Another client makes changes that a second run of each call would spoil.
		l[name("renamed")], l[name("create")] = l[name("rename")], &node{}
		delete(l, name("rename"))
		delete(l, name("remove"))
		for _, call := range calls[:4] {
			check(t, put(call.what))
		}
		if dies {
			c.kill(first)
		}
		r.xid, r.members = xid, c.without(first)
		for _, call := range calls {
			if err := call.make(); err != nil {
				t.Errorf("the repeat of %s: %v", name(call.what), err)
			}
		}
		l.verifyOn(c, c.members[1:]...)
	}
	c.site(c.members[1]).flush()
	l.verifyAtHome(t, home)
}
