package hometest

import (
	"os"
	"os/exec"
	"strings"
	"syscall"
	"testing"

	"github.com/nearside/nearside/internal/fsys"
)

// AsOrdinaryUser runs the named tests of this program again as nobody, with env
// added to their environment. For an ordinary user it has nothing to add.
func AsOrdinaryUser(t *testing.T, env []string, tests ...string) {
	t.Helper()
	if os.Geteuid() != 0 {
		return
	}
	// Only root can reach the directory that holds the program.
	cmd := exec.CommandContext(t.Context(), "/proc/self/exe", "-test.v", "-test.run=^("+strings.Join(tests, "|")+")$")
	cmd.Dir, cmd.Env = "/", append(append(os.Environ(), "TMPDIR=/tmp", "GOCOVERDIR="), env...)
	cmd.SysProcAttr = &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: uint32(fsys.NobodyUID), Gid: uint32(fsys.NobodyGID)}}
	output, err := cmd.CombinedOutput()
	for _, test := range tests {
		if err != nil || !strings.Contains(string(output), "--- PASS: "+test+" ") {
			t.Fatalf("%s as nobody: %v\n%s", test, err, output)
		}
	}
}
