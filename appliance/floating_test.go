package appliance_test

import (
	"fmt"
	"os"
	"os/exec"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/nearside/nearside/internal/lab"
)

const floatingAddress = "192.0.2.100"

func ip(t *testing.T, format string, args ...any) string {
	t.Helper()
	command := exec.Command("ip", strings.Fields(fmt.Sprintf(format, args...))...)
	output, err := command.CombinedOutput()
	if err != nil {
		t.Fatalf("%v: %v: %s", command, err, output)
	}
	return string(output)
}

var floatingConfiguration = "cache_size: 64M\n" + exportOf("/vms", "dir:home", "clients: 192.0.2.0/24", "root_squash: no")

func TestFloatingAddressesNeedCapabilities(t *testing.T) {
	members, peers := newSite(t).members(1)
	a := members[0]
	listen := fmt.Sprintf("listen: {nfs: %d, portmap: off, admin: 0}\n", lab.FreePort())
	a.join(peers, listen+floatingConfiguration, "addresses: "+floatingAddress+"/24")
	a.run("serve").exit(1, "cluster.addresses", "CAP_NET_ADMIN")
	if a.exists("a") {
		t.Error("the start that failed made its data_dir")
	}
}

// Each node has a network namespace on the bridge that the lab's guests are on.
func TestLinuxWritesOnThroughAFloatingAddress(t *testing.T) {
	lab.Require(t, lab.NeedGuest)
	t.Parallel()
	s := newSite(t)
	s.mkdir("home")
	members, _ := s.members(3)
	for i, m := range members {
		space := "edge-" + m.name
		m.address = fmt.Sprint("192.0.2.", i+1)
		ip(t, "netns add %s", space)
		t.Cleanup(func() { ip(t, "netns del %s", space) })
		ip(t, "link add %s up master lab type veth peer name eth0 netns %[1]s", space)
		ip(t, "-n %s link set lo up", space)
		ip(t, "-n %s link set eth0 up", space)
		ip(t, "-n %s addr add %s/24 dev eth0", space, m.address)
		m.site = &site{t: t, dir: s.dir, program: s.program, network: space}
		m.join("192.0.2.1, 192.0.2.2, 192.0.2.3", floatingConfiguration, "addresses: "+floatingAddress+"/24")
	}
	serveAll(members...)
	holder := func() *member {
		var holders []*member
		eventually(t, "the address to have one holder", func() bool {
			holders = slices.DeleteFunc(slices.Clone(members), func(m *member) bool {
				return !strings.Contains(ip(t, "-n %s addr", m.network), floatingAddress)
			})
			return len(holders) == 1
		})
		return holders[0]
	}
	first := holder()

	// The guest shares the site's folder, and counts its writes in a file there.
	guest := lab.StartGuest(t, fmt.Sprintf(`
		ip addr add 192.0.2.50/24 dev vec0
		mount -t nfs -o vers=3,nolock,sync %s:/vms /mnt
		cd %s
		mkfifo /run/never # to sleep without starting a process
		for ((i = 1; ; i++)); do
			echo $i >>/mnt/log
			echo $i >>progress
			if [[ -e enough ]]; then break; fi
			read -t 0.05 <>/run/never || true
		done
		cmp /mnt/log progress`, floatingAddress, s.dir))
	written := func() string {
		text, _ := os.ReadFile(s.path("progress")) // it is missing at first
		return string(text)
	}
	goesOn := func(after string) {
		start, before := time.Now(), strings.Count(written(), "\n")
		eventually(t, "writes after "+after, func() bool {
			select {
			case <-guest.Ended():
				t.Fatalf("the guest ended after %s: %s", after, guest.Wait())
			default:
			}
			return strings.Count(written(), "\n") > before+2
		})
		t.Logf("writes went on %v after %s", time.Since(start).Round(time.Millisecond), after)
	}
	goesOn("the boot")
	comeBack := func(start func()) {
		if holder() == first {
			t.Fatal("the address did not move")
		}
		start()
		eventually(t, "the address to return", func() bool { return holder() == first })
		goesOn("a return")
	}

	must(t, first.cmd.Process.Signal(syscall.SIGSTOP))
	goesOn("a pause")
	comeBack(func() { must(t, first.cmd.Process.Signal(syscall.SIGCONT)) })

	first.kill()
	goesOn("a kill")
	comeBack(func() { serveAll(first) })

	ip(t, "link set %s nomaster", first.network)
	goesOn("a pulled cable")
	second := holder()
	s.write("enough", "")
	guest.Wait()
	second.run("flush").exit(0)
	s.wantFile("home/log", written())

	second.stop(syscall.SIGTERM)
	if addresses := ip(t, "-n %s addr", second.network); strings.Contains(addresses, floatingAddress) {
		t.Errorf("a clean stop left %s", addresses)
	}
}
