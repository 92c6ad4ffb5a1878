package appliance_test

import (
	"encoding/binary"
	"errors"
	"io"
	"net"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/willscott/go-nfs-client/nfs"
	"github.com/willscott/go-nfs-client/nfs/xdr"
)

// rawCall is a whole record that can be sent more than once.
func rawCall(t *testing.T, xid, procedure uint32, args any) []byte {
	t.Helper()
	var body, record strings.Builder
	must(t, errors.Join(xdr.Write(&body, [2]uint32{xid, 0}), xdr.Write(&body, callHeader(procedure)), xdr.Write(&body, args)))
	must(t, xdr.Write(&record, uint32(1<<31|body.Len())))
	return []byte(record.String() + body.String())
}

func dial(t *testing.T, address string) net.Conn {
	t.Helper()
	conn, err := net.Dial("tcp", address)
	must(t, err)
	t.Cleanup(func() { conn.Close() })
	must(t, conn.SetDeadline(time.Now().Add(patience)))
	return conn
}

func send(t *testing.T, conn net.Conn, record []byte) {
	t.Helper()
	_, err := conn.Write(record)
	must(t, err)
}

// answer reads a reply, and returns its NFS status.
func answer(conn net.Conn) (uint32, error) {
	var head [8]uint32 // the record mark, an accepted reply's header, and the status
	if err := binary.Read(conn, binary.BigEndian, &head); err != nil {
		return 0, err
	}
	_, err := io.CopyN(io.Discard, conn, int64(head[0]&^(1<<31))-7*4)
	return head[7], err
}

type nameArgs struct {
	Dir  []byte
	Name string
}

type writeArgs struct {
	File          []byte
	Offset        uint64
	Count, Stable uint32
	Data          []byte
}

func handleOf(t *testing.T, target *nfs.Target, name string) []byte {
	t.Helper()
	_, handle, err := target.Lookup(name)
	must(t, err)
	return handle
}

func TestACallRepeatedOnAnotherNodeIsNotAppliedAgain(t *testing.T) {
	a, b, _ := threeNodes(t)
	edge := a.mount()
	must(t, errors.Join(put(edge, "removed", "first"), put(edge, "written", "---")))
	calls := [][]byte{
		rawCall(t, 1, nfs.NFSProc3Remove, nameArgs{handleOf(t, edge, "."), "removed"}),
		rawCall(t, 2, nfs.NFSProc3Write, writeArgs{handleOf(t, edge, "written"), 0, 3, 2, []byte("old")}),
	}
	sendAll := func(m *member) {
		conn := dial(t, m.nfs)
		for _, call := range calls {
			send(t, conn, call)
			if status, err := answer(conn); status != nfs.NFS3Ok || err != nil {
				t.Fatalf("%s answered %d, %v", m.name, status, err)
			}
		}
	}
	sendAll(a)
	must(t, errors.Join(put(edge, "removed", "second"), put(edge, "written", "new")))
	sendAll(b)
	wantRead(t, edge, "removed", "second")
	wantRead(t, edge, "written", "new")
}

func TestAWokenNodeAppliesNothingFromItsSockets(t *testing.T) {
	a, b, _ := threeNodes(t)
	edge := b.mount()
	must(t, put(edge, "file", "---"))
	file := handleOf(t, edge, "file")
	write := func(conn net.Conn, xid uint32, text string) {
		send(t, conn, rawCall(t, xid, nfs.NFSProc3Write, writeArgs{file, 0, 3, 2, []byte(text)}))
	}
	accepted := dial(t, a.nfs)
	write(accepted, 1, "1st")
	if status, err := answer(accepted); status != nfs.NFS3Ok || err != nil {
		t.Fatalf("got %d, %v", status, err)
	}

	must(t, a.cmd.Process.Signal(syscall.SIGSTOP))
	b.awaitMember("a", "up", false)
	waiting := dial(t, a.nfs)
	write(accepted, 2, "old")
	write(waiting, 3, "old")
	must(t, put(edge, "file", "new"))
	must(t, a.cmd.Process.Signal(syscall.SIGCONT))
	for _, conn := range []net.Conn{accepted, waiting} {
		const jukebox = 10008 // which a call may get before the reset
		status, err := answer(conn)
		if status == jukebox {
			status, err = answer(conn)
		}
		if !errors.Is(err, syscall.ECONNRESET) {
			t.Errorf("a stale call got %d, %v", status, err)
		}
	}
	a.awaitState("serving")
	wantRead(t, a.mount(), "file", "new")
}
