package nfs3

import (
	"bytes"
	"context"
	"log/slog"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/nearside/nearside/gateway"
	"github.com/nearside/nearside/internal/lab"
	"github.com/nearside/nearside/remote"
	"github.com/nearside/nearside/remote/dir"
)

func TestMain(m *testing.M) { lab.Main(m) }

const patience = 30 * time.Second

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func want[T comparable](t testing.TB, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Errorf("%s: got %v, want %v", what, got, want)
	}
}

func eventually(t testing.TB, what string, holds func() bool) {
	t.Helper()
	for deadline := time.Now().Add(patience); !holds(); time.Sleep(time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("gave up waiting until %s", what)
		}
	}
}

// site is a real gateway with directories as homes, and a server in front.
type site struct {
	t       *testing.T
	gateway *gateway.Gateway
	server  *Server
	port    int
	homes   map[string]string // by export
	log     syncBuffer
}

type syncBuffer struct {
	mu   sync.Mutex
	text bytes.Buffer
}

func (b *syncBuffer) Write(p []byte) (int, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.text.Write(p)
}

func (b *syncBuffer) count(text string) int {
	b.mu.Lock()
	defer b.mu.Unlock()
	return strings.Count(b.text.String(), text)
}

// newSite serves the exports, or /vms if there are none. They admit all of
// loopback unless they say otherwise.
func newSite(t *testing.T, exports ...gateway.ExportOptions) *site {
	if len(exports) == 0 {
		exports = []gateway.ExportOptions{{Path: "/vms"}}
	}
	s := &site{t: t, homes: map[string]string{}}
	for i := range exports {
		export, home := &exports[i], t.TempDir()
		check(t, os.Chmod(home, 0o777))
		s.homes[export.Path] = home
		export.Servers, export.HomeNames = []remote.Home{dir.New(home)}, []string{"dir:" + home}
		t.Cleanup(func() { check(t, export.Servers[0].Close()) })
		export.ValidityLag, export.SyncLag = time.Hour, time.Hour
		if export.Clients == nil {
			export.Clients = []netip.Prefix{netip.MustParsePrefix("127.0.0.0/8")}
		}
	}
	logger := slog.New(slog.NewTextHandler(&s.log, nil))
	s.gateway = must(gateway.Open(t.Context(), gateway.Options{DataDir: t.TempDir(), CacheSize: 1 << 30, Exports: exports, Logger: logger}))
	t.Cleanup(func() { check(t, s.gateway.Close()) })
	background(t, s.gateway.Run)

	// Only in the private network is it safe to listen where guests can call.
	address := &net.TCPAddr{IP: net.IPv4(127, 0, 0, 1)}
	if lab.Check(lab.NeedNetwork) == nil {
		address = nil
	}
	listener := must(net.ListenTCP("tcp", address))
	s.port = listener.Addr().(*net.TCPAddr).Port
	s.server = NewServer(s.gateway, logger)
	background(t, func(ctx context.Context) error { return s.server.Serve(ctx, listener) })
	return s
}

func background(t *testing.T, run func(context.Context) error) {
	ctx, cancel := context.WithCancel(context.Background())
	result := make(chan error, 1)
	go func() { result <- run(ctx) }()
	t.Cleanup(func() {
		cancel()
		check(t, <-result)
	})
}

func (s *site) homePath(name string) string { return filepath.Join(s.homes["/vms"], name) }

func (s *site) putAtHome(name string, data []byte) {
	check(s.t, os.MkdirAll(filepath.Dir(s.homePath(name)), 0o755))
	check(s.t, os.WriteFile(s.homePath(name), data, 0o644))
}

func (s *site) flush() {
	s.t.Helper()
	ctx, cancel := context.WithTimeout(s.t.Context(), patience)
	defer cancel()
	for _, export := range s.gateway.Exports() {
		check(s.t, export.Flush(ctx, ""))
	}
}

func (s *site) wantAtHome(name string, data []byte) {
	s.t.Helper()
	s.flush()
	if got, err := os.ReadFile(s.homePath(name)); err != nil || !bytes.Equal(got, data) {
		s.t.Errorf("%s at home: %d bytes, error %v; want %d other bytes", name, len(got), err, len(data))
	}
}
