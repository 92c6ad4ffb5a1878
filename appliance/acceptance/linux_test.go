package acceptance

import (
	"context"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/nearside/nearside/internal/embeddedhome"
	"github.com/nearside/nearside/internal/fsys"
	"github.com/nearside/nearside/internal/lab"
)

var (
	needWorkloads = []lab.Need{lab.NeedGuest, lab.Program("git", "git"), lab.Program("fio", "fio")}
	severalOwners = []int{0, 1000, 1001, 70000}
)

// forget makes the guest's next reads go to the server.
const forget = "sync; echo 3 >/proc/sys/vm/drop_caches"

// git ignores the settings of whoever runs the tests.
const git = `export GIT_CONFIG_GLOBAL=/dev/null GIT_CONFIG_NOSYSTEM=1
git() { command git -c user.name=Test -c user.email=test@example.com -c init.defaultBranch=main "$@"; }
`

// fioJobs write two files, each block with a checksum, and read them back.
func fioJobs(mebibytes int) string {
	return fmt.Sprintf("fio --verify=crc32c --verify_fatal=1 --verify_state_save=0 --randseed=1 --fallocate=none --size=%dM "+
		"--name=sequential --rw=write --bs=256k --end_fsync=1 "+
		"--name=random --rw=randwrite --bsrange=512-32k --direct=1", mebibytes)
}

// work has Linux untar src, keep it in git and run fio, all on the mount.
func work(t *testing.T, edge lab.Endpoint, src source, fioMebibytes int) {
	t.Helper()
	lab.RunGuest(t, git+edge.MountCommand()+`
		cd /mnt
		`+untar+` <`+src.tarball+`
		git init -q repo
		cp -r src/pkg* repo/
		cd repo
		git add .
		git commit -qm first
		git mv pkg0 renamed
		echo more | tee -a renamed/*/file0.c >/dev/null
		git commit -qam second
		git gc -q --prune=now
		git checkout -q HEAD~
		`+forget+`
		git fsck --full --strict
		git diff --exit-code HEAD
		cd ..
		`+fioJobs(fioMebibytes)+`
		cd /
		umount /mnt`)
}

// checkWork has git and fio check their own files in a home on this machine.
func checkWork(t *testing.T, dir string, fioMebibytes int) {
	t.Helper()
	run(t, dir, "bash", "-ec", git+fioJobs(fioMebibytes)+" --verify_only; cd repo; git fsck --full --strict; git diff --exit-code HEAD")
}

func TestLinuxWorksOnAGaneshaHome(t *testing.T) {
	lab.Require(t, needWorkloads...)
	t.Parallel()
	home := lab.NewGanesha(t, lab.GaneshaOptions{})
	src := newSource(t, sourceOptions{dirs: 12, filesPerDir: 15, owners: severalOwners})
	s := newSite(t, home.Endpoint, usual)

	work(t, s.Endpoint, src, 16)
	edge := s.flushAndView()
	requireSame(t, "the edge against the tarball", edge.under("src"), src.tree)
	requireSame(t, "home against the edge", localTree(t, home.Dir), edge)
	checkWork(t, home.Dir, 16)
}

func TestLinuxWorksOnAKernelHome(t *testing.T) {
	lab.Require(t, needWorkloads...)
	t.Parallel()
	home := lab.NewKernelServer(t, t.TempDir())
	src := newSource(t, sourceOptions{dirs: 2, filesPerDir: 5, owners: severalOwners})
	s := newSite(t, home.Endpoint, usual)

	work(t, s.Endpoint, src, 2)
	edge := s.flushAndView()
	requireIdentical(t, "the edge against the tarball", edge.under("src"), src.tree)
	requireIdentical(t, "home against the edge", mount(t, home.Endpoint).tree(), edge)
}

func TestLinuxWorksOnAGoNFSHome(t *testing.T) {
	lab.Require(t, needWorkloads...)
	t.Parallel()
	dir := lab.DiskDir(t)
	src := newSource(t, sourceOptions{dirs: 2, filesPerDir: 5, owners: severalOwners, forGoNFS: true})
	s := newSite(t, serveGoNFS(t, dir), usual)

	work(t, s.Endpoint, src, 2)
	edge := s.flushAndView()
	requireIdentical(t, "the edge against the tarball", edge.under("src"), src.tree)
	requireIdentical(t, "home against the edge", localTree(t, dir), edge)
	checkWork(t, dir, 2)
}

func serveGoNFS(t *testing.T, dir string) lab.Endpoint {
	t.Helper()
	listener, err := net.Listen("tcp", lab.Host+":0")
	check(t, err)
	ctx, stop := context.WithCancel(context.Background())
	served := make(chan error, 1)
	go func() { served <- embeddedhome.Serve(ctx, listener, dir) }()
	t.Cleanup(func() {
		stop()
		check(t, <-served)
	})
	port := listener.Addr().(*net.TCPAddr).Port
	return lab.Endpoint{Host: lab.Host, NFSPort: port, MountPort: port, Export: "/home"}
}

func TestHomeThatSquashesRootAndDemandsAReservedPort(t *testing.T) {
	lab.Require(t, lab.NeedGuest)
	t.Parallel()
	const user = 1000
	home := lab.NewGanesha(t, lab.GaneshaOptions{RootSquash: true, ReservedPort: true})
	own := filepath.Join(home.Dir, "own")
	check(t, os.Mkdir(own, 0o700))
	check(t, os.WriteFile(filepath.Join(own, "private"), []byte("for the owner only\n"), 0o600))
	run(t, own, "chown", "-R", fmt.Sprintf("%d:%d", user, user), ".")
	src := newSource(t, sourceOptions{dirs: 2, filesPerDir: 5, owners: []int{user}})
	s := newSite(t, home.Endpoint, usual)

	output := lab.RunGuest(t, s.MountCommand()+fmt.Sprintf(`
		setpriv --reuid=%d --regid=%[1]d --clear-groups bash -ec '
			cd /mnt/own
			cat private
			%s
			(umask 222; echo born read-only >readonly)
			echo appended >>private' <%s
		umount /mnt`, user, untar, src.tarball))
	if !strings.Contains(output, "for the owner only") {
		t.Errorf("the owner's file read as %q", output)
	}
	owner := mount(t, s.Endpoint)
	owner.who = fsys.Cred{UID: user, GID: user}
	edge := owner.tree()
	s.flush()
	requireSame(t, "the edge against the tarball", edge.under("own/src"), src.tree)
	requireSame(t, "home against the edge", localTree(t, home.Dir), edge)
	if f := edge["own/readonly"]; f.Mode != 0o444 || f.UID != user || f.Content != digest([]byte("born read-only\n")) {
		t.Errorf("the read-only file is %v", f)
	}
}

func TestLinuxFindsTheExportThroughThePortmapper(t *testing.T) {
	lab.Require(t, lab.NeedGuest)
	t.Parallel()
	home := lab.NewGanesha(t, lab.GaneshaOptions{})
	check(t, os.WriteFile(filepath.Join(home.Dir, "greeting"), []byte("hello from home\n"), 0o644))
	s := newSite(t, home.Endpoint, usual)

	output := lab.RunGuest(t, fmt.Sprintf(`
		showmount --exports --no-headers %[1]s | sed 's/^/exported: /'
		rpcinfo -p %[1]s | tr -s ' '
		mount -t nfs -o nolock %[1]s:%[2]s /mnt
		cat /mnt/greeting
		(($(stat -f -c %%b /mnt) > 0))
		umount /mnt`, s.Host, s.Export))
	for _, want := range []string{"exported: " + s.Export + " ", "100003 3 tcp 2049", "100005 3 tcp 2049", "hello from home"} {
		if !strings.Contains(output, want) {
			t.Errorf("no %q in:\n%s", want, output)
		}
	}
}

func TestLinuxWorksThroughASilentCutAndACrash(t *testing.T) {
	lab.Require(t, lab.NeedGuest)
	t.Parallel()
	home := lab.NewGanesha(t, lab.GaneshaOptions{})
	cues, old := t.TempDir(), noise(1, 2<<20)
	for _, dir := range []string{home.Dir, cues} {
		check(t, os.WriteFile(filepath.Join(dir, "old"), old, 0o644))
	}
	check(t, os.Mkdir(filepath.Join(home.Dir, "unlisted"), 0o755))
	src := newSource(t, sourceOptions{dirs: 3, filesPerDir: 5, owners: severalOwners})
	options := usual
	options.ValidityLag = roundTrip // so that all that is cached is also due for a check
	s := newSite(t, home.Endpoint, options)

	// The crash comes while the guest appends to a file that it holds open.
	guest := lab.StartGuest(t, s.MountCommand()+`
		cues=`+cues+`
		cd /mnt
		ls -l >/dev/null
		cmp old $cues/old
		touch $cues/warm
		until [[ -e $cues/silent ]]; do sleep 0.1; done
		`+forget+`
		cmp old $cues/old
		`+untar+` --directory=unlisted <`+src.tarball+`
		exec 3>log
		append() { head -c 70001 /dev/urandom | tee -a $cues/log >&3; }
		append; sync log; append
		touch $cues/writing
		until [[ -e $cues/restarted ]]; do append; sleep 0.05; done
		append
		exec 3>&-
		mv old older
		`+forget+`
		cmp log $cues/log
		cmp older $cues/old
		cd /
		umount /mnt`)
	awaitCue := func(name string) {
		await(t, "the guest to be "+name, func() bool {
			select {
			case <-guest.Ended():
				t.Fatalf("the guest ended early:\n%s", guest.Wait())
			default:
			}
			_, err := os.Stat(filepath.Join(cues, name))
			return err == nil
		})
	}
	giveCue := func(name string) { check(t, os.WriteFile(filepath.Join(cues, name), nil, 0o644)) }

	awaitCue("warm")
	before := localTree(t, home.Dir)
	s.link.Silence()
	giveCue("silent")
	awaitCue("writing")
	s.crash()
	giveCue("restarted")
	guest.Wait()

	await(t, "the outage to show", func() bool { return s.status().Link == "disconnected" })
	if status := s.status(); status.QueuedUpdates == 0 || status.DirtyBytes == 0 {
		t.Errorf("status during the outage: %+v", status)
	}
	requireSame(t, "home during the outage", localTree(t, home.Dir), before)

	s.link.Mend()
	await(t, "the appliance to catch up unasked", func() bool { return isSettled(s.status()) })
	atHome := localTree(t, home.Dir)
	requireSame(t, "home against the tarball", atHome.under("unlisted/src"), src.tree)
	requireSame(t, "home against the edge", atHome, mount(t, s.Endpoint).tree())
	run(t, home.Dir, "cmp", "log", filepath.Join(cues, "log"))
	run(t, home.Dir, "cmp", "older", filepath.Join(cues, "old"))
}
