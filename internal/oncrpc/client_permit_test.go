package oncrpc

import (
	"context"
	"errors"
	"io"
	"net"
	"sync/atomic"
	"syscall"
	"testing"
)

// A call that is larger than the sockets' buffers waits half sent, as it would
// in a process that is stopped.
func TestWithdrawnCallIsNeverFinished(t *testing.T) {
	errFenced := errors.New("fenced")
	for _, want := range []error{errFenced, context.Canceled} {
		t.Run(want.Error(), func(t *testing.T) {
			l, err := net.Listen("tcp", "127.0.0.1:0")
			if err != nil {
				t.Fatal(err)
			}
			defer l.Close()
			conn, err := net.Dial("tcp", l.Addr().String())
			if err != nil {
				t.Fatal(err)
			}
			client := NewClient(conn, ClientOptions{})
			defer client.Close()
			peer, err := l.Accept()
			if err != nil {
				t.Fatal(err)
			}
			defer peer.Close()

			var fenced atomic.Bool
			call := Call{Payload: make([]byte, 64<<20), Permit: func() error {
				if fenced.Load() {
					return errFenced
				}
				return nil
			}}
			ctx, cancel := context.WithCancel(t.Context())
			defer cancel()
			outcome := make(chan error, 1)
			go func() { outcome <- client.Do(ctx, call, nil) }()
			if _, err := peer.Read(make([]byte, 1)); err != nil {
				t.Fatal(err)
			}
			if errors.Is(want, errFenced) {
				fenced.Store(true)
			} else {
				cancel()
				<-client.Done()
			}
			if n, err := io.Copy(io.Discard, peer); !errors.Is(err, syscall.ECONNRESET) || n >= int64(len(call.Payload)) {
				t.Errorf("the server got %d bytes, and then %v", n, err)
			}
			if err := <-outcome; !errors.Is(err, ErrNotSent) || !errors.Is(err, want) {
				t.Errorf("got %v, want ErrNotSent and %v", err, want)
			}
		})
	}
}
