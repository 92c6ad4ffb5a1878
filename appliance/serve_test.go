package appliance_test

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/willscott/go-nfs-client/nfs"
	"github.com/willscott/go-nfs-client/nfs/xdr"

	"github.com/nearside/nearside/internal/lab"
)

func TestSampleRunsAsItIs(t *testing.T) {
	lab.Require(t, lab.NeedNetwork) // its ports are fixed
	sample, err := os.ReadFile("../appliance.yaml")
	must(t, err)
	s := newSite(t)
	s.write("appliance.yaml", string(sample))
	s.start("check", "--home").exit(0, "serve will create it")
	if s.exists("data") || s.exists("home") {
		t.Fatal("check made a folder")
	}

	node := s.serve()
	s.awaitLink("/vms", "connected")
	must(t, put(mount(t, "127.0.0.1:12049", "/vms"), "mine", "a user's"))
	asRoot, err := tryMount(t, node.nfs, "/vms", 0)
	must(t, err)
	must(t, put(asRoot, "roots", "root's"))
	s.start("flush").exit(0)
	s.wantFile("home/mine", "a user's")
	s.wantFile("home/roots", "root's")
	if log := node.stop(syscall.SIGTERM).stderr.String(); strings.Contains(log, "level=WARN") || strings.Contains(log, "level=ERROR") {
		t.Errorf("the sample gave warnings:\n%s", log)
	}
}

func TestHomeIsCreatedOnlyOnceAndOnlyBesideTheFile(t *testing.T) {
	s := newSite(t)
	s.write("appliance.yaml", anyPorts+exportOf("/vms", "dir:home")+anotherExport("/disk", "dir:"+s.path("disk")))
	s.serve().stop(syscall.SIGINT).exit(0, "created an empty home")
	must(t, os.Remove(s.path("home")))

	s.serve()
	s.start("check", "--home").exit(1, "the home of /vms", "the home of /disk")
	if s.exists("home") || s.exists("disk") || s.exportStatus("/vms")["link"] != "disconnected" {
		t.Error("a missing home was created, or counts as connected")
	}
}

func TestSecondServeIsRefused(t *testing.T) {
	s := newSite(t)
	s.configure("dir:home")
	first := s.serve()
	holder := fmt.Sprintf("process %d", first.cmd.Process.Pid)
	s.start("serve").exit(1, "already in use", holder)
	s.write("same-port.yaml", "listen: {portmap: off, admin: 0, nfs: '"+first.nfs+"'}\n"+exportOf("/vms", "dir:home"))
	s.start("serve", "--config", "same-port.yaml").exit(1, holder)
	s.start("status").exit(0, "/vms")

	first.kill()
	s.start("status").exit(1, "no node is running", "nearside serve")
	s.serve()
	s.start("status").exit(0, "/vms")
}

func TestRefusedStartChangesNothing(t *testing.T) {
	taken := occupy(t)
	listen := func(nfs, portmap, admin string) string {
		return fmt.Sprintf("listen: {nfs: %q, portmap: %q, admin: %q}\n", nfs, portmap, admin)
	}
	const free = "127.0.0.1:0"
	s := newSite(t)
	for settings, want := range map[string]string{
		listen(taken, "off", free):    "listen.nfs",
		listen(free, taken, free):     "listen.portmap",
		listen(free, "off", taken):    "listen.admin",
		anyPorts + "data-dir: x\n":    `appliance.yaml:3: data-dir: unknown key; did you mean "data_dir"?`,
		anyPorts + "cluster: {a: }\n": "cluster.secret_file: required",
	} {
		s.write("appliance.yaml", settings+exportOf("/vms", "dir:home"))
		s.start("serve").exit(1, want)
		if s.exists("data") || s.exists("home") {
			t.Fatalf("a start that failed with %q made a folder", want)
		}
	}
}

func TestDifferentHomeNeedsConfirming(t *testing.T) {
	s := newSite(t)
	s.configure("dir:home")
	node := s.serve()
	s.awaitLink("/vms", "connected")
	must(t, put(mount(t, node.nfs, "/vms"), "queued", "not yet at home"))
	node.stop(syscall.SIGTERM)

	s.configure("dir:" + s.path("home") + "/") // only another spelling
	s.serve().stop(syscall.SIGTERM)

	must(t, os.Rename(s.path("home"), s.path("moved")))
	s.configure("dir:moved")
	s.start("serve").exit(1, "/vms", s.path("home"), s.path("moved"), "--accept-home")
	s.start("serve", "--accept-home", "/other").exit(2, "no export")
	s.serve("--accept-home", "/vms/").stop(syscall.SIGTERM)
	s.serve()
	s.start("flush").exit(0)
	s.wantFile("moved/queued", "not yet at home")
}

func TestAdminAPINeedsTheToken(t *testing.T) {
	s := newSite(t)
	s.configure("dir:home")
	node := s.serve()
	for name, want := range map[string]os.FileMode{"data": 0o700, "data/admin.token": 0o600} {
		if info, err := os.Stat(s.path(name)); err != nil || info.Mode().Perm() != want {
			t.Errorf("%s: %v, %v; want mode %o", name, info, err, want)
		}
	}
	text, err := os.ReadFile(s.path("data/admin.token"))
	must(t, err)
	token := strings.TrimSpace(string(text))
	for shown, want := range map[string]int{"": 401, token[1:]: 401, token: 200} {
		request, err := http.NewRequestWithContext(t.Context(), http.MethodGet, "http://"+node.admin+"/v1/status", nil)
		must(t, err)
		request.Header.Set("Authorization", "Bearer "+shown)
		response, err := http.DefaultClient.Do(request)
		must(t, err)
		response.Body.Close()
		if response.StatusCode != want {
			t.Errorf("the token %q got %s", shown, response.Status)
		}
	}
	s.write("data/admin.token", "another")
	s.start("disconnect").exit(1, "token")
	if strings.Contains(node.stop(syscall.SIGTERM).String(), token) || s.exists("data/admin.token") {
		t.Error("the token was logged, or outlived the node")
	}
}

// sendLookup sends a LOOKUP and then a NULL call, and waits for one answer. The
// client library cannot be left with a call that is never answered.
func sendLookup(t *testing.T, address string, dir []byte, name string) (answered uint32) {
	t.Helper()
	conn, err := net.Dial("tcp", address)
	must(t, err)
	t.Cleanup(func() { conn.Close() })
	for _, procedure := range []uint32{nfs.NFSProc3Lookup, 0} {
		var record bytes.Buffer
		must(t, errors.Join(xdr.Write(&record, [2]uint32{procedure, 0}), xdr.Write(&record, callHeader(procedure)))) // the procedure serves as the call's id
		if procedure != 0 {
			must(t, xdr.Write(&record, nfs.Diropargs3{FH: dir, Filename: name}))
		}
		_, err := conn.Write(append(binary.BigEndian.AppendUint32(nil, 1<<31|uint32(record.Len())), record.Bytes()...))
		must(t, err)
	}
	var start [8]byte
	must(t, conn.SetReadDeadline(time.Now().Add(patience)))
	_, err = io.ReadFull(conn, start[:])
	must(t, err)
	return binary.BigEndian.Uint32(start[4:])
}

func TestStopsWithHomeSilentAndCallsParked(t *testing.T) {
	s := newSite(t)
	link, home := s.distantHome()
	s.mkdir("home/uncached")
	s.configure(home, "offline: block")
	node := s.serve()
	s.awaitLink("/vms", "connected")
	edge := mount(t, node.nfs, "/vms")
	_, uncached, err := edge.Lookup("uncached")
	must(t, err)
	must(t, put(edge, "queued", "kept"))

	link.Silence()
	if sendLookup(t, node.nfs, uncached, "file") != 0 {
		t.Fatal("the miss was answered, not parked")
	}
	flush := s.start("flush")
	node.stop(syscall.SIGTERM).exit(0, "msg=stopped") // a stop that hangs has status 1
	flush.exit(1)

	link.Mend()
	s.serve()
	s.start("flush").exit(0)
	s.wantFile("home/queued", "kept")
}

func TestDefaultAddressesWithoutRoot(t *testing.T) {
	lab.Require(t, lab.NeedNetwork)
	s := newSite(t)
	s.write("appliance.yaml", exportOf("/vms", "dir:home"))
	node := s.serve()
	node.await(`level=WARN.*without a portmapper.*port=2049`)
	node.await(`level=WARN.*admits only loopback`)
	s.awaitLink("/vms", "connected")
	must(t, put(mount(t, "127.0.0.1:2049", "/vms"), "file", "served"))
	node.stop(syscall.SIGTERM)

	s.write("appliance.yaml", "data_dir: other\nlisten: {portmap: '127.0.0.1:112'}\n"+exportOf("/vms", "dir:home"))
	s.start("serve").exit(1, "listen.portmap", "needs root")
}

func TestExportSettingsReachTheGateway(t *testing.T) {
	s := newSite(t)
	s.write("appliance.yaml", anyPorts+exportOf("/squashed", "dir:a")+anotherExport("/root", "dir:b", "root_squash: no")+
		anotherExport("/fixed", "dir:c", "mode: read-only", "validity_lag: 0")+anotherExport("/closed", "dir:d", "clients: 192.0.2.0/24"))
	node := s.serve()
	for _, path := range []string{"/squashed", "/root", "/fixed"} {
		s.awaitLink(path, "connected")
	}
	if _, err := tryMount(t, node.nfs, "/closed", userID()); err == nil {
		t.Error("a client that is not listed could mount")
	}
	fixed := mount(t, node.nfs, "/fixed")
	if err := put(fixed, "file", "x"); err == nil || !strings.Contains(err.Error(), "ROFS") {
		t.Errorf("a write to the read-only export got %v", err)
	}
	s.write("c/file", "new at home")
	wantRead(t, fixed, "file", "new at home")

	for path, wantAllowed := range map[string]bool{"/squashed": false, "/root": true} {
		asRoot, err := tryMount(t, node.nfs, path, 0)
		must(t, err)
		_, err = mount(t, node.nfs, path).Create("file", 0o644)
		must(t, err)
		owner := nfs.Sattr3{UID: nfs.SetUID{SetIt: true, UID: 1234}}
		if err := asRoot.Setattr("file", owner); (err == nil) != wantAllowed {
			t.Errorf("root's chown in %s got %v", path, err)
		}
	}
}
