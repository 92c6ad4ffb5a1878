package spread

import (
	"bytes"
	"context"
	"fmt"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"sync"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/nearside/nearside/internal/catalog"
	"github.com/nearside/nearside/internal/embeddedhome"
	"github.com/nearside/nearside/internal/lab"
	"github.com/nearside/nearside/internal/wan"
	"github.com/nearside/nearside/remote"
	"github.com/nearside/nearside/remote/nfs3"
)

func TestMain(m *testing.M) { lab.Main(m) }

func openCatalogs(t *testing.T, roles ...catalog.Roles) []*catalog.Catalog {
	var peers []string
	for range roles {
		peers = append(peers, fmt.Sprint("127.0.0.1:", lab.FreePort()))
	}
	catalogs := make([]*catalog.Catalog, len(roles))
	group, ctx := errgroup.WithContext(t.Context())
	for i := range roles {
		options := catalog.Options{Dir: t.TempDir(), Name: fmt.Sprint("node", i), Logger: quiet, Cluster: &catalog.ClusterOptions{
			Listen: peers[i], Peers: peers, Secret: bytes.Repeat([]byte("s"), 32), Roles: roles[i],
		}}
		group.Go(func() (err error) {
			catalogs[i], err = catalog.Open(ctx, options)
			return err
		})
	}
	err := group.Wait()
	for _, c := range catalogs {
		if c != nil {
			t.Cleanup(func() { _ = c.Close() })
		}
	}
	must(t, err)
	return catalogs
}

func serveNFS(t *testing.T, top string) (address string) {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	ctx, stop := context.WithCancel(context.Background())
	var serving sync.WaitGroup
	serving.Go(func() { _ = embeddedhome.Serve(ctx, l, top) })
	t.Cleanup(func() { stop(); serving.Wait() })
	return l.Addr().String()
}

func clientBehind(t *testing.T, link *wan.Link, address string) remote.Home {
	relay, err := link.Forward("127.0.0.1:0", address)
	must(t, err)
	port := int(netip.MustParseAddrPort(relay).Port())
	client := nfs3.New(nfs3.Options{Server: nfs3.Server{Host: "127.0.0.1", Path: "/", NFSPort: port, MountPort: port}})
	t.Cleanup(func() { _ = client.Close(); link.Close() })
	return client
}

// Real catalogs, NFS and links: a node that is no gateway outlives the silence of
// one gateway's link, and then the end of the other gateway.
func TestClusterOverNFS(t *testing.T) {
	t.Parallel()
	s := &site{T: t, top: t.TempDir()}
	must(t, os.WriteFile(filepath.Join(s.top, "file"), nil, 0o600))
	address := serveNFS(t, s.top)
	catalogs := openCatalogs(t, catalog.Application, catalog.Gateway, catalog.Gateway)
	var homes []*Home
	var links []*wan.Link
	for i, c := range catalogs {
		options := Options{Export: "/export", Catalog: c}
		link := wan.New(wan.Options{RoundTrip: 2 * time.Millisecond})
		if i > 0 {
			options.Servers = []remote.Home{clientBehind(t, link, address)}
		}
		homes, links = append(homes, New(options)), append(links, link)
		run(t, homes[i])
	}
	h := homes[0]
	awaitUsable(t, h, 2)
	s.file = lookUp(t, h, "file")
	s.copyThrough(h, 32)

	links[1].Silence()
	s.copyThrough(h, 32)
	must(t, h.Ping(t.Context()))

	// What the silent link held must not arrive after what is written now.
	must(t, os.Truncate(s.path(), 0))
	links[1].Mend()
	awaitUsable(t, h, 2)
	must(t, catalogs[2].Close())
	awaitUsable(t, h, 1)
	s.wantContents("")
	for _, c := range catalogs[:2] {
		must(t, c.Tenure().Confirm(t.Context())) // the leader may have gone
	}
	s.copyThrough(h, 8)
}
