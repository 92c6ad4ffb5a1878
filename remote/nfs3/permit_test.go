package nfs3

import (
	"context"
	"errors"
	"net"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/nearside/nearside/internal/nfs3wire"
	"github.com/nearside/nearside/remote"
)

func TestPermitIsAskedBeforeARepeat(t *testing.T) {
	f := startFake(t, on(nfs3wire.ProcWrite, always(status(nfs3wire.StatusJukebox))))
	ctx := remote.WithPermit(t.Context(), func() error {
		if f.calls(nfs3wire.ProcWrite) > 0 {
			return errors.New("fenced")
		}
		return nil
	})
	_, err := connect(t, f.Server).Write(ctx, anyone, fakeFile, 0, []byte("late"), false)
	wantUnreachable(t, err, "fenced")
	wantCalls(t, f, nfs3wire.ProcWrite, 1)
}

func TestRefusedPermitHarmsNoOtherCall(t *testing.T) {
	arrived, proceed := make(chan struct{}), make(chan struct{})
	f := startFake(t, on(nfs3wire.ProcRemove, func(fakeCall) []byte {
		close(arrived)
		<-proceed
		return words(0)
	}))
	h := connect(t, f.Server)
	permitted := background(func() error { return remove(t.Context(), h) })
	receive(t, arrived)
	wantUnreachable(t, remove(remote.WithPermit(t.Context(), func() error { return context.Canceled }), h), "may not change")
	close(proceed)
	must(t, receive(t, permitted))
	wantCalls(t, f, nfs3wire.ProcRemove, 1)
}

func TestKernelGivesUpOnUnacknowledgedBytes(t *testing.T) {
	l, _ := listen(t)
	conn, err := dial(t.Context(), l.Addr().String(), anyPort, time.Minute)
	must(t, err)
	defer conn.Close()
	socket, err := conn.(*net.TCPConn).SyscallConn()
	must(t, err)
	var limit int
	must(t, socket.Control(func(fd uintptr) { limit, err = unix.GetsockoptInt(int(fd), unix.IPPROTO_TCP, unix.TCP_USER_TIMEOUT) }))
	if must(t, err); time.Duration(limit)*time.Millisecond != unacknowledgedLimit {
		t.Errorf("the limit is %d ms", limit)
	}
}
