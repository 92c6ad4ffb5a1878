package nfs3

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	gonfs "github.com/willscott/go-nfs-client/nfs"
	"github.com/willscott/go-nfs-client/nfs/rpc"

	"github.com/nearside/nearside/gateway"
	"github.com/nearside/nearside/internal/lab"
	"github.com/nearside/nearside/internal/portmap"
)

func noise(size int) []byte {
	data := make([]byte, size)
	must(rand.NewChaCha8([32]byte{}).Read(data))
	return data
}

func TestGoNFSClient(t *testing.T) {
	s := newSite(t)
	var client *rpc.Client
	eventually(t, "the source port that the client picks is free", func() bool {
		client, _ = rpc.DialTCP("tcp", fmt.Sprint("127.0.0.1:", s.port), false)
		return client != nil
	})
	defer client.Close()
	auth := rpc.NewAuthUnix("test", uint32(os.Getuid()), uint32(os.Getgid())).Auth()
	target := must((&gonfs.Mount{Client: client}).Mount("/vms", auth))

	must(target.Mkdir("dir", 0o755))
	data, file := noise(2<<20+3), must(target.OpenFile("dir/temporary", 0o644))
	must(file.Write(data))
	check(t, file.Close())
	check(t, target.Rename("dir/temporary", "dir/file"))
	want(t, "read back", bytes.Equal(must(io.ReadAll(must(target.Open("dir/file")))), data), true)
	entries := must(target.ReadDirPlus("dir"))
	if len(entries) != 1 || entries[0].Name() != "file" || entries[0].Size() != int64(len(data)) {
		t.Errorf("listed %v", entries)
	}
	s.wantAtHome("dir/file", data)
	want(t, "removing a full directory", gonfs.IsNotEmptyError(target.RmDir("dir")), true)
	check(t, target.RemoveAll("dir"))
	s.flush()
	want(t, "files at home", len(must(os.ReadDir(s.homePath("")))), 0)
}

func run(t *testing.T, program string, args ...string) string {
	t.Helper()
	ctx, cancel := context.WithTimeout(t.Context(), patience)
	defer cancel()
	output, err := exec.CommandContext(ctx, program, args...).CombinedOutput()
	if err != nil {
		t.Fatalf("%s %v: %v\n%s", program, args, err, output)
	}
	return string(output)
}

func wantWords(t *testing.T, output, words string) {
	t.Helper()
	if !strings.Contains(strings.Join(strings.Fields(output), " "), words) {
		t.Errorf("want %q in:\n%s", words, output)
	}
}

func (s *site) startPortmapper() {
	lab.Require(s.t, lab.NeedNetwork, lab.Program("rpcinfo", "rpcbind"))
	background(s.t, func(ctx context.Context) error { return portmap.Serve(ctx, "0.0.0.0:111", s.port, nil) })
	eventually(s.t, "the portmapper answers", func() bool {
		time.Sleep(10 * time.Millisecond)
		return exec.Command("rpcinfo", "-T", "tcp", lab.Host, "nfs", "3").Run() == nil
	})
}

func TestLibnfsAndShowmountNeedNoPorts(t *testing.T) {
	lab.Require(t, lab.Program("nfs-cp", "libnfs-utils"), lab.Program("showmount", "nfs-common"))
	s := newSite(t, gateway.ExportOptions{Path: "/vms"}, gateway.ExportOptions{Path: "/iso"})
	s.putAtHome("web/note", []byte("from home"))
	s.startPortmapper()
	url := "nfs://" + lab.Host + "/vms"

	want(t, "nfs-cat", run(t, "nfs-cat", url+"/web/note"), "from home")
	data, source := noise(3<<20+1), filepath.Join(t.TempDir(), "source")
	check(t, os.WriteFile(source, data, 0o644))
	run(t, "nfs-cp", source, url+"/web/disk")
	want(t, "nfs-cat gives what nfs-cp wrote", run(t, "nfs-cat", url+"/web/disk") == string(data), true)
	wantWords(t, run(t, "nfs-ls", "-R", url+"/"), fmt.Sprint(len(data), " web/disk"))
	s.wantAtHome("web/disk", data)

	exports := run(t, "showmount", "--exports", lab.Host)
	wantWords(t, exports, "/vms 127.0.0.0/8")
	wantWords(t, exports, "/iso 127.0.0.0/8")
	wantWords(t, run(t, "showmount", "--all", lab.Host), ":/vms/web")
}

func TestLinuxMountsWithNoPortsOrVersion(t *testing.T) {
	lab.Require(t, lab.NeedGuest)
	s := newSite(t)
	s.startPortmapper()
	output := lab.RunGuest(t, "mount -t nfs -o nolock "+lab.Host+`:/vms /mnt
		grep /mnt /proc/mounts
		mkdir /mnt/d; cd /mnt/d
		seq 3 >f; ln f hard; ln -s hard soft; mkfifo pipe; mv f g; touch $(seq 100)
		echo 3 >/proc/sys/vm/drop_caches
		echo "names $(ls | wc -l) links $(stat -c %h g) text $(cat soft)"
		df /mnt; cd /; umount /mnt`)
	wantWords(t, output, "vers=3,rsize=1048576,wsize=1048576,namlen=255")
	wantWords(t, output, "names 104 links 2 text 1 2 3")
	s.wantAtHome("d/g", []byte("1\n2\n3\n"))
}
