package demo

import (
	"bytes"
	"context"
	"crypto/rand"
	"fmt"
	mathrand "math/rand/v2"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/nearside/nearside/appliance/internal/admin"
	"github.com/nearside/nearside/appliance/internal/datadir"
)

// A cluster has from MinNodes, the fewest that survive a loss, to MaxNodes.
const (
	MinNodes = 3
	MaxNodes = 7
)

const clusterTemplate = `data_dir: %s
cluster: {listen: %s, peers: [%s], secret_file: cluster.key}
`

// member is a node in a process of its own, so that it can really be killed.
type member struct {
	name, dataDir, configFile string
	self                      datadir.Node

	kill  context.CancelFunc
	ended chan struct{}
}

func (s *stage) startCluster(ctx context.Context, servers *errgroup.Group, size int) error {
	top := filepath.Dir(s.homeDir)
	if err := os.WriteFile(filepath.Join(top, "cluster.key"), []byte(rand.Text()+rand.Text()), 0o600); err != nil {
		return err
	}
	peers, err := freeAddresses(ctx, size)
	if err != nil {
		return err
	}
	for i, address := range peers {
		name := fmt.Sprintf("edge-%d", i+1)
		m := &member{name: name, dataDir: filepath.Join(top, name), configFile: filepath.Join(top, name+".yaml"), ended: make(chan struct{})}
		text := s.configuration(name) + fmt.Sprintf(clusterTemplate, name, address, strings.Join(peers, ", "))
		if err := os.WriteFile(m.configFile, []byte(text), 0o600); err != nil {
			return err
		}
		life, kill := context.WithCancel(ctx)
		m.kill, s.members = kill, append(s.members, m)
		servers.Go(func() error { return m.run(life) })
	}
	return nil
}

// freeAddresses takes ports from below those that the kernel gives to clients,
// so that they stay free until the nodes bind them.
func freeAddresses(ctx context.Context, count int) (addresses []string, err error) {
	for tries := 0; len(addresses) < count; tries++ {
		if tries == 1000 {
			return nil, fmt.Errorf("find a free port for a node: %w", err)
		}
		address := fmt.Sprintf("127.0.0.1:%d", 20000+mathrand.IntN(12000))
		var trial net.Listener
		if trial, err = new(net.ListenConfig).Listen(ctx, "tcp", address); err == nil && trial.Close() == nil && !slices.Contains(addresses, address) {
			addresses = append(addresses, address)
		}
	}
	return addresses, nil
}

// run kills the process when ctx ends.
func (m *member) run(ctx context.Context) error {
	defer close(m.ended)
	program, err := os.Executable()
	if err != nil {
		return err
	}
	var log lastBytes
	process := exec.CommandContext(ctx, program, "serve", "--config", m.configFile, "--log-level", "warn")
	process.Stderr, process.SysProcAttr = &log, childAttributes()
	if err := process.Run(); err != nil && ctx.Err() == nil {
		return fmt.Errorf("%s failed: %w\n%s", m.name, err, bytes.TrimSpace(log))
	}
	return nil // a visitor may have made it leave
}

// lastBytes keeps the end of a log.
type lastBytes []byte

func (b *lastBytes) Write(p []byte) (int, error) {
	const kept = 8 << 10
	*b = append(*b, p...)
	*b = (*b)[max(0, len(*b)-kept):]
	return len(p), nil
}

// awaitCluster returns once every node serves and knows that the others do.
func (s *stage) awaitCluster(ctx context.Context) error {
	for _, m := range s.members {
		err := persist(ctx, func() (err error) {
			if m.self, err = datadir.Find(m.dataDir); err != nil {
				return err
			}
			return m.hasNodes(ctx, len(s.members))
		})
		if err != nil {
			return fmt.Errorf("%s did not join the cluster: %w", m.name, err)
		}
	}
	s.use(s.members[0])
	return nil
}

func (m *member) hasNodes(ctx context.Context, want int) error {
	status, err := admin.NewClient(m.self.Admin, m.self.Token).Status(ctx)
	if err == nil && (status.State != admin.Serving || status.Redundancy.Nodes != want) {
		err = fmt.Errorf("it is %s, with the members %+v", status.State, status.Members)
	}
	return err
}

// use makes m the node that the story talks to.
func (s *stage) use(m *member) {
	s.configFile, s.nfsAddress, s.admin = m.configFile, m.self.NFS, admin.NewClient(m.self.Admin, m.self.Token)
}

// persist repeats try until it succeeds or runs out of patience.
func persist(ctx context.Context, try func() error) error {
	for deadline := time.Now().Add(patience); ; time.Sleep(20 * time.Millisecond) {
		if err := try(); err == nil || ctx.Err() != nil || time.Now().After(deadline) {
			return err
		}
	}
}
