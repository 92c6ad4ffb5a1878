// Package demo runs a home, a long link and an appliance or a cluster on one
// machine, and plays an outage through real NFS calls.
package demo

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"os"
	"path/filepath"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/nearside/nearside/appliance/internal/admin"
	"github.com/nearside/nearside/appliance/internal/config"
	"github.com/nearside/nearside/appliance/internal/datadir"
	"github.com/nearside/nearside/appliance/internal/node"
	"github.com/nearside/nearside/internal/embeddedhome"
	"github.com/nearside/nearside/internal/wan"
)

const (
	exportPath = "/demo"
	anyPort    = "127.0.0.1:0"

	roundTrip     = 30 * time.Millisecond
	bitsPerSecond = 1e9
	linkWindow    = 4 << 20
)

const configTemplate = `name: %s
cache_size: 256MiB
listen: {nfs: "127.0.0.1:0", portmap: off, admin: "127.0.0.1:0"}
exports:
  - path: %s
    home: nfs://127.0.0.1/home?nfsport=%s&mountport=%[3]s
    sync_lag: 1s
    root_squash: false
`

var errInterrupted = errors.New("the demo was interrupted")

// stage is all that the story plays on.
type stage struct {
	out         io.Writer
	homeDir     string
	homeAddress string // on the edge's side of the link
	link        *wan.Link
	configFile  string
	nfsAddress  string
	admin       *admin.Client
	members     []*member // none for a lone appliance, which runs in this process
	acts        int       // so far
}

// Run plays the demo on one node, or on MinNodes to MaxNodes, and fails if any byte is wrong.
// With stay it then serves until ctx ends. It removes every file that it made.
func Run(ctx context.Context, out io.Writer, nodes int, stay bool) (err error) {
	top, err := os.MkdirTemp("", "nearside-demo-")
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, os.RemoveAll(top)) }()

	s := &stage{
		out:        out,
		homeDir:    filepath.Join(top, "home"),
		configFile: filepath.Join(top, "appliance.yaml"),
		link:       wan.New(wan.Options{RoundTrip: roundTrip, BytesPerSecond: bitsPerSecond / 8, Window: linkWindow}),
	}
	defer s.link.Close()

	// The servers outlive ctx, since the NFS client cannot abandon a call.
	serving, stopServing := context.WithCancel(context.WithoutCancel(ctx))
	servers, serving := errgroup.WithContext(serving)
	defer func() {
		stopServing()
		err = errors.Join(err, servers.Wait())
	}()
	ctx, stopStory := context.WithCancel(ctx)
	defer stopStory()
	context.AfterFunc(serving, stopStory)

	files := firstFiles()
	if err := files.writeTo(s.homeDir); err != nil {
		return err
	}
	if err := s.startHome(serving, servers); err != nil {
		return err
	}
	if nodes == 1 {
		err = s.startAppliance(serving, servers)
	} else {
		err = s.startCluster(serving, servers, nodes)
	}
	if err != nil {
		return err
	}
	if err := s.play(ctx, files); err != nil {
		if ctx.Err() != nil {
			return errInterrupted
		}
		return err
	}
	if stay {
		s.printHowToMount()
		<-ctx.Done()
	}
	return nil
}

func (s *stage) startHome(ctx context.Context, servers *errgroup.Group) error {
	listener, err := new(net.ListenConfig).Listen(ctx, "tcp", anyPort)
	if err != nil {
		return fmt.Errorf("start the home: %w", err)
	}
	servers.Go(func() error { return embeddedhome.Serve(ctx, listener, s.homeDir) })
	if s.homeAddress, err = s.link.Forward(anyPort, listener.Addr().String()); err != nil {
		return fmt.Errorf("start the link: %w", err)
	}
	return nil
}

func (s *stage) startAppliance(ctx context.Context, servers *errgroup.Group) error {
	if err := os.WriteFile(s.configFile, []byte(s.configuration("demo")), 0o600); err != nil {
		return err
	}
	cfg, err := config.Load(s.configFile)
	if err != nil {
		return err
	}
	ready := make(chan datadir.Node, 1)
	servers.Go(func() error {
		// The outage is on purpose, so its warnings would only be noise.
		logger := slog.New(slog.NewTextHandler(os.Stderr, &slog.HandlerOptions{Level: slog.LevelError}))
		return node.Run(ctx, node.Options{Config: cfg, Logger: logger, Ready: func(self datadir.Node) { ready <- self }})
	})
	select {
	case self := <-ready:
		s.nfsAddress, s.admin = self.NFS, admin.NewClient(self.Admin, self.Token)
		return nil
	case <-ctx.Done():
		return errors.New("the appliance did not start")
	}
}

func (s *stage) configuration(name string) string {
	return fmt.Sprintf(configTemplate, name, exportPath, portOf(s.homeAddress))
}

func portOf(address string) string {
	_, port, _ := net.SplitHostPort(address)
	return port
}

func (s *stage) printHowToMount() {
	fmt.Fprintf(s.out, `
Still serving. To mount the export:
  sudo mount -t nfs -o vers=3,proto=tcp,port=%[1]s,mountport=%[1]s,nolock 127.0.0.1:%[2]s /mnt
Or without root, with libnfs:
  nfs-ls 'nfs://127.0.0.1%[2]s?nfsport=%[1]s&mountport=%[1]s'
Home is the folder %[3]s. The other commands take
  --config %[4]s
Unmount, then press Ctrl-C to stop and remove it all.
`, portOf(s.nfsAddress), exportPath, s.homeDir, s.configFile)
}
