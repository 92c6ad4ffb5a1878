package lab

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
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

// Appliance is a real nearside process, with an address of its own so that it
// can use the standard ports. Whatever starts, ends or configures it is for one
// goroutine at a time.
type Appliance struct {
	Endpoint

	options ApplianceOptions
	runs    []*process // the last may be running
}

var appliancesMade atomic.Int32

// NewAppliance configures an appliance, and does not start it.
func NewAppliance(o ApplianceOptions) (*Appliance, error) {
	host := fmt.Sprintf("127.1.1.%d", 1+appliancesMade.Add(1)%250)
	if o.Machine != nil {
		host = o.Machine.Address
	}
	a := &Appliance{Endpoint: Endpoint{host, 2049, 2049, ApplianceExport}}
	return a, a.Configure(o)
}

// StartAppliance returns once the appliance answers. The caller must Stop or
// Kill it.
func StartAppliance(o ApplianceOptions) (*Appliance, error) {
	a, err := NewAppliance(o)
	if err == nil {
		err = a.Restart()
	}
	if err != nil {
		return nil, err
	}
	return a, nil
}

// Restart starts the appliance on the same data and ports, after Kill or Stop.
func (a *Appliance) Restart() error {
	if err := a.Launch(); err != nil {
		return err
	}
	return a.AwaitServing()
}

// Launch starts the appliance without waiting for it, as a cluster's founders
// must be.
func (a *Appliance) Launch() error {
	path, args := a.options.Machine.command(a.options.Program, "serve", "--config", a.config())
	// A race must end the process: its exit status is lost if it is killed later.
	p, err := start(a.Name(), []string{"GORACE=halt_on_error=1 atexit_sleep_ms=0"}, path, args...)
	if err == nil {
		a.runs = append(a.runs, p)
	}
	return err
}

// AwaitServing kills the appliance if it never serves.
func (a *Appliance) AwaitServing() error {
	return a.lastRun().await(func() error {
		if !a.options.Witness {
			if err := ping(a.NFSAddress(), nfsProgram); err != nil {
				return err
			}
		}
		status, err := a.NodeStatus()
		if err == nil && len(a.options.Founders) > 0 && !status.Serving() {
			err = fmt.Errorf("its state is %q", status.State)
		}
		return err
	})
}

func (a *Appliance) lastRun() *process { return a.runs[len(a.runs)-1] }

// Ended reports whether the last process has ended.
func (a *Appliance) Ended() bool {
	select {
	case <-a.lastRun().ended:
		return true
	default:
		return false
	}
}

// Pause stops the process, with SIGSTOP. Its kernel goes on.
func (a *Appliance) Pause() error { return syscall.Kill(a.lastRun().pid, syscall.SIGSTOP) }

// Resume undoes Pause.
func (a *Appliance) Resume() error { return syscall.Kill(a.lastRun().pid, syscall.SIGCONT) }

// Wipe removes the data directory of an appliance that has ended.
func (a *Appliance) Wipe() error { return os.RemoveAll(filepath.Join(a.options.Dir, "data")) }

// Leave takes the node out of its cluster. It fails unless the process then ends
// cleanly.
func (a *Appliance) Leave() error {
	if _, err := a.Command("cluster leave", "--timeout", patience.String()); err != nil {
		return err
	}
	select {
	case <-a.lastRun().ended:
		return a.lastRun().err
	case <-time.After(patience):
		return errors.New("nearside still runs after it has left")
	}
}

// Kill ends the appliance with SIGKILL. It fails if that had ended by itself.
func (a *Appliance) Kill() error {
	p := a.lastRun()
	p.signal(syscall.SIGKILL)
	var exit *exec.ExitError
	if errors.As(p.err, &exit) && exit.Sys().(syscall.WaitStatus).Signal() == syscall.SIGKILL {
		return nil
	}
	return errors.Join(errors.New("nearside ended before it was killed"), p.err)
}

// Stop ends the appliance with SIGTERM. It fails unless that ends cleanly.
func (a *Appliance) Stop() error {
	p := a.lastRun()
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
	path, args := a.options.Machine.command(a.options.Program, slices.Concat(strings.Fields(name), []string{"--config", a.config()}, args)...)
	cmd := exec.Command(path, args...)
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
