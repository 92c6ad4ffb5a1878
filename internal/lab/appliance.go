package lab

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync/atomic"
	"syscall"
	"time"
)

// Build compiles nearside into dir, with more flags for go build, and returns
// the program's path. In the private network no module can be downloaded.
func Build(dir string, flags ...string) (string, error) {
	root, err := Root()
	if err != nil {
		return "", err
	}
	program := filepath.Join(dir, "nearside")
	cmd := exec.Command("go", append([]string{"build", "-buildvcs=false", "-o", program}, flags...)...)
	cmd.Dir = root
	if output, err := cmd.CombinedOutput(); err != nil {
		return "", fmt.Errorf("build nearside: %w\n%s", err, output)
	}
	return program, nil
}

// ApplianceExport is the path that clients of an Appliance mount.
const ApplianceExport = "/data"

// ApplianceOptions describe an appliance with one export, which does not squash
// root.
type ApplianceOptions struct {
	// Program is what Build returned.
	Program string
	// Dir gets the configuration file and the data directory.
	Dir string
	// Home is the export's home, as the configuration spells it.
	Home                 string
	CacheSize            int64
	ValidityLag, SyncLag time.Duration
}

// Appliance is a real nearside process, with an address of its own so that it
// can use the standard ports. Restart, Kill and Stop are for one goroutine at a
// time.
type Appliance struct {
	Endpoint

	program, config string
	runs            []*process // the last may be running
}

const applianceConfig = `data_dir: ./data
cache_size: %dKiB
listen:
  nfs: %s
  portmap: %s
  admin: %s
exports:
  - path: %s
    home: %q
    validity_lag: %gs
    sync_lag: %gs
    root_squash: false
`

var appliancesStarted atomic.Int32

// StartAppliance returns once the appliance answers. The caller must Stop or
// Kill it.
func StartAppliance(o ApplianceOptions) (*Appliance, error) {
	host := fmt.Sprintf("127.1.1.%d", 1+appliancesStarted.Add(1)%250)
	a := &Appliance{Endpoint: Endpoint{host, 2049, 2049, ApplianceExport}, program: o.Program, config: filepath.Join(o.Dir, "appliance.yaml")}
	config := fmt.Appendf(nil, applianceConfig, o.CacheSize>>10, a.NFSAddress(), address(host, 111), address("127.0.0.1", FreePort()),
		ApplianceExport, o.Home, o.ValidityLag.Seconds(), o.SyncLag.Seconds())
	if err := os.WriteFile(a.config, config, 0o644); err != nil {
		return nil, err
	}
	if err := a.Restart(); err != nil {
		return nil, err
	}
	return a, nil
}

// Restart starts the appliance on the same data and ports, after Kill or Stop.
func (a *Appliance) Restart() error {
	// A race must end the process: its exit status is lost if it is killed later.
	p, err := start("nearside", []string{"GORACE=halt_on_error=1 atexit_sleep_ms=0"}, a.program, "serve", "--config", a.config)
	if err != nil {
		return err
	}
	a.runs = append(a.runs, p)
	return p.await(func() error {
		if err := ping(a.NFSAddress(), nfsProgram); err != nil {
			return err
		}
		_, err := a.Status()
		return err
	})
}

// Kill ends the appliance with SIGKILL. It fails if that had ended by itself.
func (a *Appliance) Kill() error {
	p := a.runs[len(a.runs)-1]
	p.signal(syscall.SIGKILL)
	var exit *exec.ExitError
	if errors.As(p.err, &exit) && exit.Sys().(syscall.WaitStatus).Signal() == syscall.SIGKILL {
		return nil
	}
	return errors.Join(errors.New("nearside ended before it was killed"), p.err)
}

// Stop ends the appliance with SIGTERM. It fails unless that ends cleanly.
func (a *Appliance) Stop() error {
	p := a.runs[len(a.runs)-1]
	// SIGQUIT leaves the stacks of a hung process in its log.
	hung := time.AfterFunc(patience, func() { p.signal(syscall.SIGQUIT) })
	defer hung.Stop()
	if p.signal(syscall.SIGTERM); p.err != nil {
		return fmt.Errorf("stop nearside: %w", p.err)
	}
	return nil
}

// Log returns what the appliance has printed, in all its runs.
func (a *Appliance) Log() string {
	var log strings.Builder
	for i, p := range a.runs {
		fmt.Fprintf(&log, "--- run %d\n%s", i+1, &p.output)
	}
	return log.String()
}

// Command runs one of nearside's commands against the appliance, and returns
// its standard output.
func (a *Appliance) Command(name string, args ...string) ([]byte, error) {
	cmd := exec.Command(a.program, append([]string{name, "--config", a.config}, args...)...)
	cmd.Env = append(os.Environ(), "GORACE=atexit_sleep_ms=0")
	var complaint bytes.Buffer
	cmd.Stderr = &complaint
	output, err := cmd.Output()
	if err != nil {
		return nil, fmt.Errorf("nearside %s: %w: %s%s", name, err, output, &complaint)
	}
	return output, nil
}

// Flush returns once home has all that is queued.
func (a *Appliance) Flush() error {
	_, err := a.Command("flush", "--timeout", patience.String())
	return err
}

// ExportStatus is what the status command says of an export.
type ExportStatus struct {
	Link          string `json:"link"`
	QueuedUpdates int    `json:"queued_updates"`
	DirtyBytes    int64  `json:"dirty_bytes"`
	CachedBytes   int64  `json:"cached_bytes"`
	Conflicts     int    `json:"conflicts"`
}

// Status runs the status command.
func (a *Appliance) Status() (ExportStatus, error) {
	output, err := a.Command("status", "--json")
	if err != nil {
		return ExportStatus{}, err
	}
	var status struct{ Exports []ExportStatus }
	if err := json.Unmarshal(output, &status); err != nil || len(status.Exports) != 1 {
		return ExportStatus{}, errors.Join(fmt.Errorf("nearside status printed %q", output), err)
	}
	return status.Exports[0], nil
}
