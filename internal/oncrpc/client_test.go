package oncrpc

import (
	"bufio"
	"bytes"
	"context"
	"errors"
	"io"
	"net"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/nearside/nearside/internal/buffers"
	"github.com/nearside/nearside/internal/fsys"
	"github.com/nearside/nearside/internal/xdr"
)

func wantErrors(t *testing.T, err error, targets ...error) {
	t.Helper()
	for _, target := range targets {
		if !errors.Is(err, target) {
			t.Errorf("got %v, want %v", err, target)
		}
	}
}

// piped is a client whose server the test plays, with no buffer between them.
func piped(t *testing.T, options ClientOptions) (*Client, net.Conn) {
	near, far := net.Pipe()
	t.Cleanup(func() { _ = far.Close() })
	return newTestClient(t, near, options), far
}

func goDo(ctx context.Context, client *Client, call Call) <-chan error {
	result := make(chan error, 1)
	go func() { result <- client.Do(ctx, call, nil) }()
	return result
}

func replyTo(call []byte) []byte {
	return record(append(bytes.Clone(call[:4]), words(typeReply, replyAccepted, 0, 0, acceptSuccess)...))
}

func TestCredentialsArePerCall(t *testing.T) {
	client := newTestClient(t, start(t, defaultLimits).dial(), ClientOptions{Machine: "edge1"})
	for cred, want := range map[*fsys.Cred][]byte{
		nil:                                    words(65534),
		{UID: 5, Groups: []fsys.GID{8, 9}}:     words(5, 8, 9),
		{UID: 6, Groups: make([]fsys.GID, 40)}: append(words(6), make([]byte, 4*maxGroups)...),
	} {
		call := Call{Program: testProgram, Version: 2, Procedure: procWhoAmI, Cred: cred}
		check(t, client.Do(t.Context(), call, func(d *xdr.Decoder) {
			if !bytes.Equal(d.Rest(), want) {
				t.Errorf("%v arrived as %x", cred, d.Rest())
			}
		}))
	}
}

func TestRejectionsAndShortResults(t *testing.T) {
	client := start(t, defaultLimits).client()
	wantErrors(t, client.Do(t.Context(), Call{Program: 9}, nil), ErrProgram)
	wantErrors(t, client.Do(t.Context(), Call{Program: testProgram, Version: 9}, nil), ErrProgramVersion)
	wantErrors(t, client.Do(t.Context(), Call{Program: testProgram, Version: 2}, nil), ErrGarbageArgs)
	wantErrors(t, client.Do(t.Context(), echoCall(nil), func(d *xdr.Decoder) { d.Uint64() }), xdr.ErrMalformed)
	wantErrors(t, decodeReplyHeader(xdr.NewDecoder(words(replyDenied, deniedAuth, 5))), ErrAuth)
}

func TestCancellingMidWriteSparesTheBufferAndTheConnection(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		client, far := piped(t, ClientOptions{})
		payload := bytes.Repeat([]byte("payload!"), 1000)
		original := bytes.Clone(payload)
		ctx, cancel := context.WithCancel(t.Context())
		halfSent := goDo(ctx, client, echoCall(payload))
		beginning := make([]byte, 100)
		must(io.ReadFull(far, beginning))
		queued := goDo(ctx, client, echoCall(nil))
		synctest.Wait()
		cancel()
		wantErrors(t, <-halfSent, ErrNoReply, context.Canceled)
		wantErrors(t, <-queued, ErrNotSent, context.Canceled)
		clear(payload)

		next := goDo(t.Context(), client, echoCall([]byte("next")))
		stream := bufio.NewReader(io.MultiReader(bytes.NewReader(beginning), far))
		for _, want := range [][]byte{original, []byte("next")} {
			call := must(readRecord(stream, MaxRecord, buffers.Get)).Bytes
			if !bytes.HasSuffix(call, want) {
				t.Errorf("a payload of %d bytes was garbled", len(want))
			}
			must(far.Write(replyTo(call)))
		}
		check(t, <-next)
	})
}

func TestALostConnectionTellsSentFromUnsent(t *testing.T) {
	client, far := piped(t, ClientOptions{})
	sent := goDo(t.Context(), client, echoCall(nil))
	must(receive(far))
	halfSent := goDo(t.Context(), client, echoCall(nil))
	must(io.ReadFull(far, make([]byte, 10)))
	check(t, far.Close())
	wantErrors(t, <-sent, ErrNoReply)
	wantErrors(t, <-halfSent, ErrNotSent)
	<-client.Done()
	wantErrors(t, client.Do(t.Context(), echoCall(nil), nil), ErrNotSent, client.Err())
}

func TestAnOversizedReplyEndsTheConnection(t *testing.T) {
	client := newTestClient(t, start(t, defaultLimits).dial(), ClientOptions{MaxReply: 1000})
	check(t, client.Do(t.Context(), readCall(900, false), nil))
	wantErrors(t, client.Do(t.Context(), readCall(1000, false), nil), ErrNoReply)
}

func TestSlownessAndIdlenessAreNotStalls(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		client, far := piped(t, ClientOptions{StallTimeout: time.Second})
		time.Sleep(time.Minute)
		result := goDo(t.Context(), client, echoCall(nil))
		for _, b := range replyTo(must(receive(far))) {
			time.Sleep(900 * time.Millisecond)
			must(far.Write([]byte{b}))
		}
		check(t, <-result)
		time.Sleep(time.Minute)
		check(t, client.Err())
	})
}

func TestAServerThatOnlyTakesCallsHasStalled(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		client, far := piped(t, ClientOptions{StallTimeout: time.Second})
		go func() { _, _ = io.Copy(io.Discard, far) }()
		for range 15 {
			ctx, cancel := context.WithTimeout(t.Context(), 100*time.Millisecond)
			_ = client.Do(ctx, echoCall(nil), nil)
			cancel()
		}
		wantErrors(t, client.Err(), ErrStalled)
	})
}

func TestASilentTCPPeerHasStalled(t *testing.T) {
	conn := must(net.Dial("tcp", listen(t).Addr().String())) // never accepted
	client := newTestClient(t, conn, ClientOptions{StallTimeout: 100 * time.Millisecond})
	var callers sync.WaitGroup
	for range 20 {
		callers.Go(func() { wantErrors(t, client.Do(t.Context(), echoCall(make([]byte, MaxPayload)), nil), ErrStalled) })
	}
	callers.Wait()
}

func TestDeliveryIsCountedFromTheStartOfTheClient(t *testing.T) {
	client := start(t, defaultLimits).client()
	delivered, call := client.deliveryMeter(), echoCall(make([]byte, MaxPayload))
	check(t, client.Do(t.Context(), call, nil))
	eventually(t, "the whole call counts", func() bool { return delivered() == int64(len(rawCall(call))) })
}
