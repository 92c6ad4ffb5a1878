package catalog

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/nearside/nearside/internal/fsys"
)

const membersKey key = "n" // membership

const maxMembers = 16

// Roles says what a node does. The values are stored.
type Roles uint8

// The roles. A witness has no other.
const (
	Application Roles = 1 << iota // serves hosts
	Gateway                       // talks to home
	Witness                       // only votes
)

// Member is a node of the cluster, in its latest tenure.
type Member struct {
	TenureID
	Name, Address string
	Roles         Roles
	Up, Leaving   bool
}

// View is the cluster's members at one moment. It must not be changed.
type View struct {
	Members []Member // sorted by name
	// Changed is closed once a newer View exists.
	Changed <-chan struct{}
}

// Member returns a member, or nil.
func (v View) Member(node fsys.NodeID) *Member {
	for i := range v.Members {
		if v.Members[i].Node == node {
			return &v.Members[i]
		}
	}
	return nil
}

// Live reports whether a tenure is the current one of a member that is up.
func (v View) Live(tenure TenureID) bool {
	m := v.Member(tenure.Node)
	return m != nil && m.Up && m.TenureID == tenure
}

// outlives reports whether v proves a tenure over, even if v is old.
func (v View) outlives(tenure TenureID) bool {
	m := v.Member(tenure.Node)
	return m != nil && (m.Incarnation > tenure.Incarnation || m.Incarnation == tenure.Incarnation && !m.Up)
}

// View returns the members now.
func (c *Catalog) View() (view View, err error) {
	err = c.read(func(r *reading) error {
		r.touch(membersKey)
		view = c.LastView()
		return nil
	})
	return view, err
}

// LastView returns the members as this node last heard. It never waits.
func (c *Catalog) LastView() View { return c.members.Load().View }

// View returns the members as the transaction sees them.
func (tx *Tx) View() View {
	if _, opened := tx.records[membersKey]; !opened && tx.earlier[membersKey] == nil {
		if known := tx.c.members.Load(); known.since <= tx.base.index {
			return known.View
		}
	}
	over := make(chan struct{})
	close(over)
	return cmp.Or(open[membership](tx, membersKey), &membership{}).view(over)
}

// MemberStatus is a member as this node sees it.
type MemberStatus struct {
	Member
	// Alive comes from gossip, which works without a quorum.
	Alive, Leader bool
}

// Roster lists the members by name. It never waits.
func (c *Catalog) Roster() []MemberStatus {
	var roster []MemberStatus
	_, leader := c.log.raft.LeaderWithID()
	for _, m := range c.LastView().Members {
		roster = append(roster, MemberStatus{m, c.cluster == nil || c.cluster.mesh.Alive(m.Node), m.Node == nodeOf(leader)})
	}
	return roster
}

// SetLeaving tells the others whether this node is about to leave. A restart
// unsets it.
func (c *Catalog) SetLeaving(leaving bool) error {
	return c.Do(func(tx *Tx) error {
		self := cmp.Or(open[membership](tx, membersKey), &membership{}).find(c.self)
		if self == nil {
			return errRemoved
		}
		self.Leaving = leaving
		return nil
	})
}

// memberRecord is a member with the settings of its latest tenure.
type memberRecord struct {
	Member
	Agreed []setting // sorted
}

type setting struct{ Name, Value string }

func settingsOf(agreed map[string]string) (settings []setting) {
	for _, name := range slices.Sorted(maps.Keys(agreed)) {
		settings = append(settings, setting{name, agreed[name]})
	}
	return settings
}

// disagreement names the first setting in which a node differs from a member.
func (r *memberRecord) disagreement(member *memberRecord) error {
	if r.Roles == Witness || member.Roles == Witness {
		return nil
	}
	for _, s := range slices.Concat(r.Agreed, member.Agreed) {
		if ours, theirs := r.describe(s.Name), member.describe(s.Name); ours != theirs {
			return fmt.Errorf("the nodes disagree on %q: %q has %s, but %q has %s", s.Name, r.Name, ours, member.Name, theirs)
		}
	}
	return nil
}

func (r *memberRecord) describe(name string) string {
	if i, found := slices.BinarySearchFunc(r.Agreed, name, func(s setting, name string) int { return strings.Compare(s.Name, name) }); found {
		return fmt.Sprintf("%q", r.Agreed[i].Value)
	}
	return "none"
}

// membership is the stored list of members. The leader keeps Raft's group in
// step with it.
type membership []memberRecord

func (ms *membership) fields(c *codec) {
	list(c, (*[]memberRecord)(ms), func(c *codec, m *memberRecord) {
		tenureID(c, &m.TenureID)
		text(c, &m.Name)
		text(c, &m.Address)
		number(c, &m.Roles)
		flag(c, &m.Up)
		flag(c, &m.Leaving)
		list(c, &m.Agreed, func(c *codec, s *setting) {
			text(c, &s.Name)
			text(c, &s.Value)
		})
	})
}

func (ms *membership) find(node fsys.NodeID) *memberRecord {
	if i := slices.IndexFunc(*ms, func(m memberRecord) bool { return m.Node == node }); i >= 0 {
		return &(*ms)[i]
	}
	return nil
}

func (ms *membership) view(changed <-chan struct{}) View {
	view := View{Changed: changed}
	for _, m := range *ms {
		view.Members = append(view.Members, m.Member)
	}
	slices.SortFunc(view.Members, func(a, b Member) int { return strings.Compare(a.Name, b.Name) })
	return view
}

// knownMembers is the membership that this node has applied. It is immutable.
type knownMembers struct {
	View
	records membership
	since   Index // at which it was current
	changed chan struct{}
}

// setMembers needs c.view held for writing.
func (c *Catalog) setMembers(records membership, index Index) {
	known := &knownMembers{records: records, since: index, changed: make(chan struct{})}
	known.View = records.view(known.changed)
	old := c.members.Swap(known)
	if c.cluster != nil {
		c.cluster.followMembers(old.View, known.View)
	}
	if old != nil {
		close(old.changed)
	}
}
