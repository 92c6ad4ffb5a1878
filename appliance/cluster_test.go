package appliance_test

import (
	"fmt"
	"os"
	"reflect"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/willscott/go-nfs-client/nfs"

	"github.com/nearside/nearside/appliance/internal/admin"
	"github.com/nearside/nearside/appliance/internal/datadir"
	"github.com/nearside/nearside/internal/lab"
)

const secret = "0123456789abcdef0123456789abcdef"

// member is one node of a cluster whose files are all in one site.
type member struct {
	*site
	server
	t             *testing.T
	name, address string
}

// members names the founders a, b, c and so on, and configures none of them.
func (s *site) members(count int) (members []*member, peers string) {
	s.write("key", secret)
	var addresses []string
	for i := range count {
		m := &member{site: s, t: s.t, name: string(rune('a' + i)), address: fmt.Sprint("127.0.0.1:", lab.FreePort())}
		members, addresses = append(members, m), append(addresses, m.address)
	}
	return members, strings.Join(addresses, ", ")
}

// join configures the node, with more keys under cluster if any are given.
func (m *member) join(peers, rest string, keys ...string) {
	keys = append(keys, "listen: "+m.address, "peers: ["+peers+"]", "secret_file: key")
	m.write(m.name+".yaml", fmt.Sprintf("name: %s\ndata_dir: %[1]s\ncluster: {%s}\n%s", m.name, strings.Join(keys, ", "), rest))
}

func (m *member) run(call string) *process {
	m.t.Helper()
	return m.start(append(strings.Fields(call), "--config", m.name+".yaml")...)
}

// serveAll starts the nodes, and waits until each knows that all are up.
func serveAll(members ...*member) {
	for _, m := range members {
		m.process = m.run("serve")
	}
	for _, m := range members {
		m.nfs = m.await(`msg=ready nfs=(\S+) `)[0]
	}
	for _, m := range members {
		for _, other := range members {
			m.awaitMember(other.name, "up", true)
		}
	}
}

type clusterStatus struct {
	State            string
	Exports, Members []object
	Redundancy       object
}

func (m *member) status() (status clusterStatus) {
	m.t.Helper()
	m.run("status --json").exit(0).decode(&status)
	return status
}

func (m *member) awaitState(state string) {
	m.t.Helper()
	eventually(m.t, m.name+" to be "+state, func() bool { return m.status().State == state })
}

func (m *member) awaitMember(name, field string, want bool) {
	m.t.Helper()
	eventually(m.t, fmt.Sprintf("%s to see %s with %s %t", m.name, name, field, want), func() bool {
		return slices.ContainsFunc(m.status().Members, func(o object) bool { return o["name"] == name && o[field] == want })
	})
}

func (m *member) wantMembers(want string) {
	m.t.Helper()
	var list struct{ Members []struct{ Name string } }
	m.run("cluster members --json").exit(0).decode(&list)
	got := ""
	for _, member := range list.Members {
		got += member.Name
	}
	if got != want {
		m.t.Fatalf("%s has the members %q; want %q", m.name, got, want)
	}
}

func (m *member) mount() *nfs.Target {
	m.t.Helper()
	return mount(m.t, m.nfs, "/vms")
}

// threeNodes share the site's folder "home", behind a link that is up.
func threeNodes(t *testing.T) (a, b, c *member) {
	t.Parallel()
	s := newSite(t)
	_, home := s.distantHome()
	members, peers := s.members(3)
	for _, m := range members {
		m.join(peers, anyPorts+exportOf("/vms", home))
	}
	serveAll(members...)
	eventually(t, "the link", func() bool { return members[0].status().Exports[0]["link"] == "connected" })
	return members[0], members[1], members[2]
}

func TestANodeAnswersAndStopsWhileItWaitsForAQuorum(t *testing.T) {
	t.Parallel()
	members, peers := newSite(t).members(3)
	a := members[0]
	a.join(peers, anyPorts+exportOf("/vms", "dir:home"))
	a.process = a.run("serve")
	eventually(t, "node.json", func() bool { return a.exists("a/node.json") })
	a.run("status").exit(0, "NO QUORUM YET", a.address)
	if status := a.status(); status.State != "starting" || len(status.Exports) != 0 {
		t.Errorf("got %+v", status)
	}
	a.wantMembers("a")
	found, err := datadir.Find(a.path("a"))
	must(t, err)
	if _, err := admin.NewClient(found.Admin, found.Token).Flush(t.Context(), "", 0); err == nil || !strings.Contains(err.Error(), "waiting for a majority") {
		t.Errorf("a flush gave %v", err)
	}
	if printed := a.run("check").exit(0, "copies: 2").String() + a.stop(syscall.SIGTERM).String(); strings.Contains(printed, secret) {
		t.Errorf("the secret is in %s", printed)
	}
	a.run("cluster recover --accept-loss").exit(1, "never finished joining")
}

func TestRolesAndTooFewNodes(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	members, peers := s.members(3)
	a, b, witness := members[0], members[1], members[2]
	a.join(peers, anyPorts+exportOf("/vms", "dir:home"))
	// Only an application node needs its NFS and portmap addresses.
	taken := fmt.Sprintf("cache_size: 64M\nlisten: {nfs: %s, portmap: %s, admin: '127.0.0.1:0'}\n", occupy(t), occupy(t))
	b.join(peers, taken+exportOf("/vms", "dir:home"), "roles: gateway")
	witness.join(peers, taken, "roles: witness")
	serveAll(members...)

	status := a.status()
	want := object{"name": "c", "alive": true, "leader": status.Members[2]["leader"], "address": witness.address, "roles": []any{"witness"}, "up": true, "leaving": false}
	if !reflect.DeepEqual(status.Members[2], want) || b.nfs != "off" || status.Redundancy["nodes"] != 2.0 || status.Redundancy["degraded"] != false {
		t.Errorf("got %+v, and %s serves NFS on %s", status, b.name, b.nfs)
	}
	witness.run("status").exit(0, "witness")
	witness.run("flush").exit(1, "ask another node")

	b.stop(syscall.SIGTERM)
	a.awaitMember("b", "up", false)
	a.run("status").exit(0, "TOO FEW NODES", "Writes go on")
	b.join(peers, taken+exportOf("/vms", "dir:home", "root_squash: no"), "roles: gateway")
	b.run("serve").exit(1, "export /vms", "root_squash: false")
}

func TestLeaveUntilNoneIsLeft(t *testing.T) {
	a, b, c := threeNodes(t)
	must(t, put(a.mount(), "file", "unsent"))
	a.run("disconnect").exit(0)
	for _, m := range []*member{a, b} {
		m.run("cluster leave").exit(0, m.name+" has left")
		must(t, os.RemoveAll(m.path(m.name)))
		m.exit(0)
	}
	c.wantMembers("c")
	c.run("cluster leave --timeout 300ms").exit(1, "still a member", "timed out", `until "nearside connect"`)
	wantRead(t, c.mount(), "file", "unsent")
	c.run("connect").exit(0)
	c.run("cluster leave --json").exit(0, `"left": "c"`)
	c.exit(0)
	c.wantFile("home/file", "unsent")
}

func TestRemoveAndRecover(t *testing.T) {
	a, b, c := threeNodes(t)
	a.run("cluster remove nobody").exit(1, "the members are a, b, c")
	a.run("cluster remove a").exit(1, "cluster leave")
	a.run("cluster remove c --force").exit(1, "is up")
	c.kill()
	a.awaitMember("c", "up", false)
	a.run("cluster remove c").exit(0, "c is removed")
	b.wantMembers("ab")

	must(t, put(b.mount(), "file", "unsent"))
	b.kill()
	a.awaitState("no-quorum")
	a.run("status").exit(0, "NO QUORUM")
	a.run("cluster recover --accept-loss").exit(1, "already in use")
	a.stop(syscall.SIGTERM)
	a.run("cluster recover").exit(2, "for good", "--accept-loss")
	a.run("cluster recover --accept-loss").exit(0, "only member")
	serveAll(a)
	a.wantMembers("a")
	a.run("flush").exit(0)
	a.wantFile("home/file", "unsent")

	must(t, os.RemoveAll(b.path("b")))
	b.run("cluster recover --accept-loss").exit(1, "nothing to recover")
	serveAll(b)
	wantRead(t, b.mount(), "file", "unsent")
}
