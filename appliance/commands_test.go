package appliance_test

import (
	"encoding/base64"
	"maps"
	"net"
	"reflect"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/willscott/go-nfs-client/nfs"
	"github.com/willscott/go-nfs-client/nfs/rpc"

	"github.com/nearside/nearside/internal/embeddedhome"
	"github.com/nearside/nearside/internal/wan"
)

// distantHome serves the site's folder "home" over NFS, and returns its URL.
func (s *site) distantHome() (*wan.Link, string) {
	s.mkdir("home")
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	must(s.t, err)
	served := make(chan error, 1)
	go func() { served <- embeddedhome.Serve(s.t.Context(), listener, s.path("home")) }()
	link := wan.New(wan.Options{})
	s.t.Cleanup(func() {
		link.Close()
		must(s.t, <-served)
	})
	address, err := link.Forward("127.0.0.1:0", listener.Addr().String())
	must(s.t, err)
	_, port, _ := net.SplitHostPort(address)
	return link, "nfs://127.0.0.1/home?nfsport=" + port + "&mountport=" + port
}

func TestExitStatus(t *testing.T) {
	s := newSite(t)
	s.start().exit(0, "Available Commands")
	s.start("--version").exit(0, "nearside ")
	s.start("help", "conflicts", "list").exit(0, "nearside conflicts list --json")
	s.start("check").exit(1, "no configuration file appliance.yaml", "--config")
	s.start("stauts").exit(2, `did you mean "status"?`)
	s.start("flush", "").exit(2, "must start with a slash")
	for _, call := range []string{
		"--nope", "help nope", "status now", "status --config", "serve --json", "serve --log-level loud", "demo x", "conflicts",
		"conflicts nope", "flush vms", "flush /a /b", "flush --timeout soon", "flush --timeout -1s", "connect /a /b",
		"cluster", "cluster nope", "cluster remove", "cluster remove a b", "cluster leave a", "cluster recover", "demo --nodes 2", "demo --nodes 8",
	} {
		s.start(strings.Fields(call)...).exit(2, "--help")
	}
	s.configure("dir:home")
	for _, call := range []string{"status", "flush", "disconnect", "connect", "conflicts list", "cluster members", "cluster leave", "cluster remove a"} {
		s.start(strings.Fields(call)...).exit(1, "no node is running", s.path("data"))
	}
}

func TestCheck(t *testing.T) {
	s := newSite(t)
	link, home := s.distantHome()
	s.configure(home)
	printed := s.start("check", "--home").exit(0, "cache_size: 64MiB", "validity_lag: 30s", ": ok: ").stdout.String()
	s.write("printed.yaml", printed)
	if again := s.start("check", "--config", "printed.yaml").exit(0).stdout.String(); !strings.HasPrefix(printed, again) {
		t.Errorf("printed\n%s\nand from that\n%s", printed, again)
	}

	link.Reset()
	s.start("check").exit(0)
	var report struct {
		CacheSize int64 `json:"cache_size"`
		Homes     []object
		Mistakes  []object
	}
	s.start("check", "--home", "--json").exit(1, "cannot be used").decode(&report)
	if report.CacheSize != 64<<20 || len(report.Homes) != 1 || report.Homes[0]["ok"] != false || report.Homes[0]["home"] != home {
		t.Errorf("got %+v", report)
	}

	s.configure(home, "ofline: block", "mode: local-update")
	s.start("check", "--json").exit(1, "appliance.yaml:7: exports[0].ofline", "appliance.yaml:8: exports[0].mode").decode(&report)
	if len(report.Mistakes) != 2 || report.Mistakes[0]["line"] != 7.0 {
		t.Errorf("got %+v", report)
	}
}

func TestStatus(t *testing.T) {
	s := newSite(t)
	s.write("appliance.yaml", "name: edge-1\n"+anyPorts+exportOf("/vms", "dir:home"))
	s.mkdir("home")
	s.write("home/far", strings.Repeat("h", 3000))
	node := s.serve()
	s.awaitLink("/vms", "connected")
	edge := mount(t, node.nfs, "/vms")
	wantRead(t, edge, "far", strings.Repeat("h", 3000))
	must(t, put(edge, "near", strings.Repeat("e", 500)))

	var status struct{ Exports, Members []object }
	s.start("status", "--json").exit(0).decode(&status)
	export := status.Exports[0]
	fields := strings.Fields("bytes_from_home bytes_to_home cached_bytes conflicts dirty_bytes link link_cause path paused queued_updates")
	if !slices.Equal(slices.Sorted(maps.Keys(export)), fields) || export["queued_updates"] == 0.0 || export["cached_bytes"] == 0.0 ||
		export["dirty_bytes"] != 500.0 || export["bytes_from_home"] != 3000.0 || export["bytes_to_home"] != 0.0 {
		t.Errorf("got %v", export)
	}
	self := object{"name": "edge-1", "alive": true, "leader": true, "address": "", "roles": []any{"application", "gateway"}, "up": true, "leaving": false}
	if !reflect.DeepEqual(status.Members, []object{self}) {
		t.Errorf("got %v", status.Members)
	}
	s.start("status").exit(0, "/vms", "connected", "500 B", "edge-1")

	s.start("flush", "--json").exit(0).decode(&status)
	if export = status.Exports[0]; export["queued_updates"] != 0.0 || export["dirty_bytes"] != 0.0 || export["bytes_to_home"] != 500.0 {
		t.Errorf("after a flush, got %v", export)
	}
}

func TestPlannedOutageAndFlush(t *testing.T) {
	s := newSite(t)
	s.write("appliance.yaml", anyPorts+exportOf("/site/a", "dir:a")+anotherExport("/site/ab", "dir:ab"))
	node := s.serve()
	for _, path := range []string{"/site/a", "/site/ab"} {
		s.awaitLink(path, "connected")
		must(t, put(mount(t, node.nfs, path), "file", path))
	}
	s.start("disconnect", "/site").exit(1, "not found", "/site/a, /site/ab")
	s.start("disconnect", "/site/a/").exit(0, "/site/a is disconnected")
	node.stop(syscall.SIGTERM)

	s.serve()
	if state := s.exportStatus("/site/a"); state["paused"] != true || state["link"] != "disconnected" {
		t.Fatalf("after a restart, got %v", state)
	}
	s.start("flush", "/site/ab/file").exit(0)
	s.wantFile("ab/file", "/site/ab")
	s.start("flush", "/site/ab/nope").exit(1, "/site/ab/nope is not found")
	s.start("flush", "/sit").exit(1, "not found in any export")
	s.start("flush", "/site", "--timeout", "0.1s").exit(1, "timed out", "/site/a still had", "nearside connect")
	if s.exists("a/file") {
		t.Fatal("a disconnected export wrote to its home")
	}

	flush := s.start("flush")
	flush.await("Waiting: /site/a is disconnected")
	s.start("connect").exit(0)
	flush.exit(0)
	s.wantFile("a/file", "/site/a")
}

func TestConflictsList(t *testing.T) {
	const name, shown = "caf\xe9\n\x1b[2J", `/vms/caf\xe9\n\x1b[2J`
	s := newSite(t)
	s.configure("dir:home")
	node := s.serve()
	s.awaitLink("/vms", "connected")
	s.start("conflicts", "list").exit(0, "Nothing is held")
	s.start("conflicts", "list", "--json").exit(0, `"conflicts": []`)

	must(t, put(mount(t, node.nfs, "/vms"), name, "the edge's"))
	s.write("home/"+name, "home's")

	flush := s.start("flush", "/vms/"+name).exit(1, "conflicts list")
	s.wantFile("home/"+name, "home's")
	text := s.start("conflicts", "list").exit(0, shown, "conflict")
	for _, p := range []*process{flush, text, node.process} {
		if strings.Contains(p.String(), "\x1b") || strings.Contains(p.String(), "\xe9") {
			t.Errorf("raw bytes from %q", p)
		}
	}

	var list struct{ Conflicts []object }
	s.start("conflicts", "list", "--json").exit(0).decode(&list)
	exact := base64.StdEncoding.EncodeToString([]byte("/vms/" + name))
	if !slices.ContainsFunc(list.Conflicts, func(held object) bool {
		return held["path"] == shown && held["path_base64"] == exact && held["kind"] == "conflict" && held["cause"] != ""
	}) || s.exportStatus("/vms")["conflicts"] != float64(len(list.Conflicts)) {
		t.Errorf("got %v", list)
	}
}

func TestRefusedUpdateIsListed(t *testing.T) {
	s := newSite(t)
	_, home := s.distantHome() // which has no hard links
	s.configure(home)
	edge := mount(t, s.serve().nfs, "/vms")
	s.awaitLink("/vms", "connected")
	file, err := edge.Create("first", 0o644)
	must(t, err)
	_, root, err := edge.Lookup(".")
	must(t, err)
	const procedureLink = 15
	_, err = edge.Call(struct {
		rpc.Header
		File []byte
		Link nfs.Diropargs3
	}{callHeader(procedureLink), file, nfs.Diropargs3{FH: root, Filename: "second"}})
	must(t, err)

	s.start("flush").exit(1, "conflicts list")
	s.start("conflicts", "list").exit(0, "/vms/second", "refused", "not supported")
	s.start("status").exit(0, "/vms has held updates")
}
