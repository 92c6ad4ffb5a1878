package admin

import (
	"context"
	"errors"
	"log/slog"
	"net"
	"net/http"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"
)

const testToken = "the-token"

// awayNode is a node whose flushes never end by themselves.
type awayNode struct {
	held     []HeldUpdate
	flushing chan string
	paused   atomic.Bool
}

func (n *awayNode) Status() Status {
	return Status{Exports: []ExportStatus{{Path: "/vms", Paused: n.paused.Load(), LinkCause: "home said \x1b[2J"}}}
}

func (n *awayNode) Held(limit int) ([]HeldUpdate, error) {
	return n.held[:min(limit, len(n.held))], nil
}

func (n *awayNode) Leave(context.Context) error { return ErrStarting }

func (n *awayNode) Remove(context.Context, string, bool) error { return ErrNotFound }

func (n *awayNode) Flush(ctx context.Context, path string) error {
	n.flushing <- path
	<-ctx.Done()
	return ctx.Err()
}

func (n *awayNode) SetPaused(export string, paused bool) error {
	if export != "" && export != "/vms" {
		return ErrNotFound
	}
	n.paused.Store(paused)
	return nil
}

func start(t *testing.T, held ...HeldUpdate) (node *awayNode, client *Client, stop func()) {
	t.Helper()
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	node = &awayNode{held: held, flushing: make(chan string, maxFlushes)}
	ctx, cancel := context.WithCancel(context.Background())
	served := make(chan error)
	go func() { served <- Serve(ctx, listener, node, testToken, slog.New(slog.DiscardHandler)) }()
	stop = sync.OnceFunc(func() {
		cancel()
		if err := <-served; err != nil {
			t.Error(err)
		}
	})
	t.Cleanup(stop)
	return node, NewClient(listener.Addr().String(), testToken), stop
}

func TestRefusedCallsChangeNothing(t *testing.T) {
	node, client, _ := start(t)
	const good = "Bearer " + testToken
	for _, test := range []struct {
		method, target, authorization, body string
		want                                int
	}{
		{"GET", "/v1/status", "", "", 401},
		{"GET", "/other", "", "", 401},
		{"POST", "/v1/disconnect", "Bearer ", "", 401},
		{"POST", "/v1/disconnect", good + "x", "", 401},
		{"POST", "/v1/disconnect", "Basic " + testToken, "", 401},
		{"GET", "/v1/disconnect", good, "", 405},
		{"POST", "/v1/disconnect?exprot=/vms", good, "", 400},
		{"POST", "/v1/disconnect?export=", good, "", 400},
		{"POST", "/v1/disconnect?export=%zz", good, "", 400},
		{"POST", "/v1/disconnect", good, `{"export":"/vms"}`, 400},
		{"POST", "/v1/disconnect?export=/other", good, "", 404},
		{"POST", "/v1/disconnect?export=" + strings.Repeat("x", 2*maxHeaderBytes), good, "", 431},
		{"POST", "/v1/flush?timeout=soon", good, "", 400},
		{"POST", "/v1/flush?timeout=1ms", good, "", 504},
	} {
		request, err := http.NewRequestWithContext(t.Context(), test.method, "http://"+client.address+test.target, strings.NewReader(test.body))
		if err != nil {
			t.Fatal(err)
		}
		request.Header.Set("Authorization", test.authorization)
		response, err := client.http.Do(request)
		if err != nil {
			t.Fatal(err)
		}
		_ = response.Body.Close()
		if response.StatusCode != test.want || node.paused.Load() {
			t.Errorf("%s %.40s with %q: %s, paused %v; want %d", test.method, test.target, test.authorization, response.Status, node.paused.Load(), test.want)
		}
	}
	if status, err := client.Disconnect(t.Context(), "/vms"); err != nil || !status.Exports[0].Paused {
		t.Errorf("a good call got %+v, %v", status, err)
	}
}

func TestNamesArriveHarmlessAndExact(t *testing.T) {
	const raw = "/vms/caf\xe9\n\x1b[2J"
	node, client, _ := start(t, HeldUpdate{Path: raw, Cause: raw}, HeldUpdate{Path: "/vms/café"})
	list, err := client.Conflicts(t.Context())
	if err != nil {
		t.Fatal(err)
	}
	odd, plain := list.Updates[0], list.Updates[1]
	if odd.Path != `/vms/caf\xe9\n\x1b[2J` || odd.Cause != odd.Path || string(odd.RawPath) != raw || plain.Path != "/vms/café" || plain.RawPath != nil || list.More {
		t.Errorf("got %+v", list)
	}
	if status, err := client.Status(t.Context()); err != nil || status.Exports[0].LinkCause != `home said \x1b[2J` {
		t.Errorf("got %+v, %v", status, err)
	}
	if _, err := client.Flush(t.Context(), raw, time.Millisecond); err == nil || <-node.flushing != raw {
		t.Errorf("the flush lost its path, or did not time out: %v", err)
	}
}

func TestLongListSaysThatItWasCut(t *testing.T) {
	_, client, _ := start(t, slices.Repeat([]HeldUpdate{{Path: "/vms/a"}}, maxListed+5)...)
	if list, err := client.Conflicts(t.Context()); err != nil || len(list.Updates) != maxListed || !list.More {
		t.Errorf("got %d updates, more %v, %v", len(list.Updates), list.More, err)
	}
}

func TestWaitingFlushesAreBoundedAndEndWithTheNode(t *testing.T) {
	node, client, stop := start(t)
	results := make(chan error, maxFlushes)
	for range maxFlushes {
		go func() {
			_, err := client.Flush(t.Context(), "", 0)
			results <- err
		}()
		<-node.flushing
	}
	if _, err := client.Flush(t.Context(), "", 0); err == nil || err.Error() != errBusy.Error() {
		t.Errorf("one flush too many got %v", err)
	}
	if _, err := client.Status(t.Context()); err != nil {
		t.Errorf("status beside the flushes: %v", err)
	}
	stop()
	for range maxFlushes {
		if err := <-results; err == nil || err.Error() != errStopping.Error() {
			t.Errorf("a waiting flush got %v", err)
		}
	}
}

func TestConnectionsAreBounded(t *testing.T) {
	_, client, _ := start(t)
	for range maxConnections {
		conn, err := net.Dial("tcp", client.address)
		if err != nil {
			t.Fatal(err)
		}
		defer conn.Close()
	}
	if _, err := client.Status(t.Context()); err == nil || errors.Is(err, context.DeadlineExceeded) {
		t.Errorf("one connection too many got %v; want a quick refusal", err)
	}
}
