package main

import (
	"bytes"
	"context"
	_ "embed"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"time"

	"github.com/nearside/nearside/internal/lab"
	"github.com/nearside/nearside/internal/wan"
)

// The client is compiled at run time, so that building this module needs
// neither cgo nor libnfs.
//
//go:embed driver/driver.c
var driverSource string

const (
	kibibyte = 1 << 10
	mebibyte = 1 << 20

	linkRate   = 125_000_000 // bytes a second: 1 Gb/s
	linkWindow = 4 * mebibyte
)

// peer is a server under test.
type peer string

const (
	nearside peer = "nearside"
	local    peer = "Ganesha, local disk"
	distant  peer = "Ganesha over the link"
)

// Files that each server has from the start. Each holds the pattern.
const (
	largeFile = "large"
	hotFile   = "hot"
)

// diskFile is the one that p overwrites. Two peers share home, but not this.
func diskFile(p peer) string { return "disk of " + string(p) }

// rig is the servers, the link and the client.
type rig struct {
	settings
	work        string
	program     string
	local, home *lab.Ganesha
	link        *wan.Link
	farHome     lab.Endpoint
	appliance   *lab.Appliance
	cluster     *cluster // during a turn on one
	turn        int
}

func (r *rig) path(name string) string { return filepath.Join(r.work, name) }

// start leaves it to close to undo whatever it got done.
func (r *rig) start(ctx context.Context) (err error) {
	if r.work, err = os.MkdirTemp(r.dir, "nearside-bench-"); err != nil {
		return err
	}
	compile := exec.CommandContext(ctx, "cc", "-O2", "-x", "c", "-", "-o", r.path("driver"), "-lnfs")
	compile.Stdin = strings.NewReader(driverSource)
	if output, err := compile.CombinedOutput(); err != nil {
		return fmt.Errorf("compile the client against libnfs: %w\n%s", err, output)
	}
	if r.program, err = lab.Build(r.work); err != nil {
		return err
	}
	for name, size := range map[string]int64{
		"pattern": r.largeSize, "home/" + largeFile: r.largeSize,
		"shared/" + string(oneNode): r.transferSize(oneNode), "shared/" + string(threeNodes): r.transferSize(threeNodes),
		"home/" + hotFile: r.hotSize, "local/" + hotFile: r.hotSize,
		"home/" + diskFile(nearside): r.hotSize, "home/" + diskFile(distant): r.hotSize, "local/" + diskFile(local): r.hotSize,
	} {
		if err := writePattern(r.path(name), size); err != nil {
			return err
		}
	}
	if r.local, err = lab.StartGanesha(lab.GaneshaOptions{Dir: r.path("local"), Cache: true}); err != nil {
		return err
	}
	if r.home, err = lab.StartGanesha(lab.GaneshaOptions{Dir: r.path("home"), Cache: true}); err != nil {
		return err
	}
	r.link = wan.New(wan.Options{RoundTrip: r.roundTrip, BytesPerSecond: linkRate, Window: linkWindow})
	if r.farHome, err = r.home.Across(r.link); err != nil {
		return err
	}
	return r.freshAppliance()
}

// writePattern writes the start of one endless, incompressible stream.
func writePattern(name string, size int64) error {
	if err := os.MkdirAll(filepath.Dir(name), 0o755); err != nil {
		return err
	}
	file, err := os.Create(name)
	if err != nil {
		return err
	}
	_, err = io.CopyN(file, rand.NewChaCha8([32]byte{}), size)
	return errors.Join(err, file.Close())
}

// freshAppliance starts nearside with an empty cache and the default lags.
func (r *rig) freshAppliance() (err error) {
	dir := r.path("edge")
	if err := errors.Join(r.stopAppliance(), os.RemoveAll(dir), os.Mkdir(dir, 0o755)); err != nil {
		return err
	}
	r.appliance, err = lab.StartAppliance(lab.ApplianceOptions{
		Program: r.program, Dir: dir, Home: r.farHome.URL(""),
		CacheSize: 4096 * mebibyte, ValidityLag: 30 * time.Second, SyncLag: 15 * time.Second,
	})
	return err
}

func (r *rig) stopAppliance() error {
	a := r.appliance
	if a == nil {
		return nil
	}
	r.appliance = nil
	if err := a.Stop(); err != nil {
		return fmt.Errorf("%w\n%s", err, a.Log())
	}
	return nil
}

func (r *rig) close() error {
	err := r.stopAppliance()
	if r.link != nil {
		r.link.Close()
	}
	for _, g := range []*lab.Ganesha{r.local, r.home} {
		if g != nil {
			g.Stop()
		}
	}
	return errors.Join(err, os.RemoveAll(r.work))
}

func (r *rig) endpoint(p peer) lab.Endpoint {
	if p.nodes() > 0 {
		return r.cluster.nodes[0].Endpoint
	}
	return map[peer]lab.Endpoint{nearside: r.appliance.Endpoint, local: r.local.Endpoint, distant: r.farHome}[p]
}

// takeTurn starts once no work is left over from the turn before.
func (r *rig) takeTurn(ctx context.Context, j job, p peer) (float64, error) {
	if err := r.appliance.Flush(); err != nil {
		return 0, err
	}
	syscall.Sync()
	r.turn++
	return j.measure(ctx, r, p, j.shape)
}

// shape is the size of each call, and how many are in flight.
type shape struct {
	block int64
	depth int
}

// load is one run of the client; driver.c explains it.
type load struct {
	action, name string
	size         int64
	shape
	limit time.Duration
}

// drive returns the calls made each second.
func (r *rig) drive(ctx context.Context, p peer, l load) (float64, error) {
	e := r.endpoint(p)
	var args []string
	for _, arg := range []any{
		e.Host, e.NFSPort, e.MountPort, e.Export, r.path("pattern"),
		l.action, l.name, l.size, l.block, l.depth, l.limit.Seconds(), r.turn,
	} {
		args = append(args, fmt.Sprint(arg))
	}
	cmd := exec.CommandContext(ctx, r.path("driver"), args...)
	var complaint bytes.Buffer
	cmd.Stderr = &complaint
	output, err := cmd.Output()
	if err != nil {
		return 0, fmt.Errorf("%s: %w: %s", l.action, err, bytes.TrimSpace(complaint.Bytes()))
	}
	var calls, seconds float64
	if _, err := fmt.Sscan(string(output), &calls, &seconds); err != nil {
		return 0, fmt.Errorf("the client printed %q: %w", output, err)
	}
	return calls / seconds, nil
}
