package lab

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
)

func TestMain(m *testing.M) { Main(m) }

type verdict struct {
	testing.TB
	skipped, failed string
}

func (v *verdict) Skip(args ...any)                  { v.skipped = fmt.Sprint(args...) }
func (v *verdict) Fatalf(format string, args ...any) { v.failed = fmt.Sprintf(format, args...) }

func TestRequireSkipsExceptInCI(t *testing.T) {
	for _, ci := range []string{"", "true"} {
		t.Setenv("CI", ci)
		v := &verdict{TB: t}
		Require(v, Program("sh", "dash"), Program("no-such-program", "its-package"))
		const want = "needs no-such-program (Debian's its-package)"
		if strings.Contains(v.skipped, want) != (ci == "") || strings.Contains(v.failed, want) != (ci != "") {
			t.Errorf("CI=%q: skipped with %q, failed with %q", ci, v.skipped, v.failed)
		}
	}
}

// The acceptance tests would prove nothing against a home that is laxer than
// they asked for.
func TestGaneshaIsAsStrictAsAsked(t *testing.T) {
	Require(t, Program("nfs-cp", "libnfs-utils"))
	g := NewGanesha(t, GaneshaOptions{RootSquash: true, ReservedPort: true})
	if !isFree(111) {
		t.Error("port 111 is taken")
	}
	upload := func(name string, uid uint32) error {
		cmd := exec.Command("nfs-cp", "/etc/passwd", g.URL("/"+name))
		cmd.SysProcAttr = &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: uid}}
		return cmd.Run()
	}
	if err := g.Restart(); err != nil {
		t.Fatal(err)
	}
	if upload("from-a-high-port", 1000) == nil {
		t.Error("a client without a reserved port was served")
	}
	if err := upload("from-root", 0); err != nil {
		t.Fatal(err)
	}
	info, err := os.Stat(filepath.Join(g.Dir, "from-root"))
	if err != nil {
		t.Fatal(err)
	}
	if uid := info.Sys().(*syscall.Stat_t).Uid; uid != 65534 {
		t.Errorf("root's file belongs to %d", uid)
	}
}
