package appliance_test

import (
	"fmt"
	"net"
	"os"
	"path/filepath"
	"syscall"
	"testing"
)

func (s *site) wantNoTemporaryFiles() {
	s.t.Helper()
	if left, err := os.ReadDir(s.path("tmp")); err != nil || len(left) > 0 {
		s.t.Errorf("the demo left %v, %v", left, err)
	}
}

func TestDemo(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	demo := s.start("demo").exit(0, "cold", "warm", "disconnected", "identical byte for byte")
	if log := demo.stderr.String(); log != "" {
		t.Errorf("the demo complained:\n%s", log)
	}
	s.wantNoTemporaryFiles()
}

func TestDemoOfACluster(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	demo := s.start("demo", "--nodes", "3", "--stay")
	// Each step gets its own patience: with -race on a busy machine, a read of the disk takes 20 s.
	for _, step := range []string{"cold", "warm", "Cut the link", "read it again", "synchronous writes", "all as written",
		"SIGKILL", "every acknowledged write", "the queue is empty", "identical byte for byte"} {
		demo.await(step)
	}
	config := demo.await(`--config (\S+)\n`)[0]
	if _, err := os.Stat(filepath.Join(filepath.Dir(config), "edge-1")); !os.IsNotExist(err) {
		t.Errorf("the destroyed node's disk: %v", err)
	}
	var status clusterStatus
	s.start("status", "--json", "--config", config).exit(0).decode(&status)
	if len(status.Members) != 3 || status.Members[0]["up"] != false {
		t.Fatalf("got %+v", status)
	}
	demo.stop(syscall.SIGINT)
	for _, member := range status.Members {
		if conn, err := net.Dial("tcp", fmt.Sprint(member["address"])); err == nil {
			conn.Close()
			t.Errorf("%v outlived the demo", member)
		}
	}
	s.wantNoTemporaryFiles()
}

func TestDemoStays(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	demo := s.start("demo", "--stay")
	printed := demo.await(`(?s)mount -t nfs -o vers=3,\S*port=\d+,mountport=(\d+)\S* ([\d.]+):(\S+) /mnt.*folder (\S+)\. .*--config (\S+)\n`)
	port, host, export, home, config := printed[0], printed[1], printed[2], printed[3], printed[4]

	edge := mount(t, host+":"+port, export)
	wantRead(t, edge, "settings.txt", "replaced at the edge\n")
	must(t, put(edge, "visitor", "was here"))
	s.start("flush", "--config", config).exit(0)
	home, err := filepath.Rel(s.dir, home)
	must(t, err)
	s.wantFile(home+"/visitor", "was here")
	demo.stop(syscall.SIGINT)
	s.wantNoTemporaryFiles()
}

func TestDemoFailsIfHomeIsWrong(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	demo := s.start("demo")
	demo.await("straight from home")
	homes, err := filepath.Glob(s.path("tmp/*/home"))
	must(t, err)
	must(t, os.WriteFile(filepath.Join(homes[0], "stray"), nil, 0o644))
	demo.exit(1, "stray should not be there")
	s.wantNoTemporaryFiles()
}

func TestInterruptedDemoCleansUp(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	demo := s.start("demo")
	demo.await("Read a disk image")
	must(t, demo.cmd.Process.Signal(syscall.SIGINT))
	demo.exit(1, "interrupted")
	s.wantNoTemporaryFiles()
}
