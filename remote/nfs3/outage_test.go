package nfs3

import (
	"context"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"strconv"
	"testing"
	"time"

	"github.com/nearside/nearside/internal/wan"
)

func behind(t *testing.T, link *wan.Link, server Server) Server {
	address, err := link.Forward(net.JoinHostPort(server.Host, "0"), net.JoinHostPort(server.Host, strconv.Itoa(server.NFSPort)))
	must(t, err)
	relay := netip.MustParseAddrPort(address)
	server.NFSPort = int(relay.Port())
	return server
}

func TestOutages(t *testing.T) {
	dir := t.TempDir()
	must(t, os.WriteFile(filepath.Join(dir, "file"), nil, 0o600))
	link := wan.New(wan.Options{RoundTrip: 2 * time.Millisecond})
	defer link.Close()
	h := connect(t, behind(t, link, startEmbedded(t, dir)))
	root, err := h.Root(t.Context())
	must(t, err)
	file, err := h.Lookup(t.Context(), anyone, root.Handle, "file")
	must(t, err)
	write := func(ctx context.Context, offset int64, text string) error {
		_, err := h.Write(ctx, anyone, file.Handle, offset, []byte(text), true)
		return err
	}
	must(t, write(t.Context(), 0, "1..."))

	link.Reset()
	wantUnreachable(t, write(t.Context(), 1, "x"), "")
	wantUnreachable(t, h.Ping(t.Context()), "")
	link.Mend()
	must(t, write(t.Context(), 2, "2"))

	link.Silence()
	brief, cancel := context.WithTimeout(t.Context(), 200*time.Millisecond)
	defer cancel()
	pinged := background(func() error { return h.Ping(brief) })
	wantError(t, write(brief, 1, "y"), context.DeadlineExceeded)
	wantError(t, receive(t, pinged), context.DeadlineExceeded)
	link.Mend()
	must(t, write(t.Context(), 3, "3"))

	got, err := os.ReadFile(filepath.Join(dir, "file"))
	must(t, err)
	if string(got) != "1.23" {
		t.Errorf("home holds %q", got)
	}
}
