package nfs3

import (
	"encoding/binary"
	"fmt"
	"io"
	"net"
	"os"
	"sync/atomic"
	"testing"
	"time"

	"github.com/nearside/nearside/internal/fsys"
	wire "github.com/nearside/nearside/internal/nfs3wire"
	"github.com/nearside/nearside/internal/xdr"
)

var lastXID atomic.Uint32

// rawClient writes records by hand, one call at a time.
type rawClient struct {
	t    *testing.T
	conn *net.TCPConn
	cred *fsys.Cred // nil for AUTH_NONE
}

type handle string

// client calls as the user who runs the test, and so owns the homes.
func (s *site) client() *rawClient { return s.clientFrom("127.0.0.1") }

func (s *site) clientFrom(source string) *rawClient {
	conn := must(net.DialTCP("tcp", &net.TCPAddr{IP: net.ParseIP(source)}, &net.TCPAddr{IP: net.IPv4(127, 0, 0, 1), Port: s.port}))
	s.t.Cleanup(func() { conn.Close() })
	return &rawClient{s.t, conn, &fsys.Cred{UID: fsys.UID(os.Getuid()), GID: fsys.GID(os.Getgid())}}
}

func (c *rawClient) as(cred *fsys.Cred) *rawClient { return &rawClient{c.t, c.conn, cred} }

// encode takes an int as 32 bits.
func encode(values ...any) (b []byte) {
	for _, value := range values {
		switch v := value.(type) {
		case int:
			b = xdr.AppendUint32(b, uint32(v))
		case uint32:
			b = xdr.AppendUint32(b, v)
		case uint64:
			b = xdr.AppendUint64(b, v)
		case bool:
			b = xdr.AppendBool(b, v)
		case string:
			b = xdr.AppendString(b, v)
		case handle:
			b = xdr.AppendString(b, string(v))
		case []byte:
			b = xdr.AppendOpaque(b, v)
		case wire.CreateMode:
			b = xdr.AppendUint32(b, v)
		case wire.Stability:
			b = xdr.AppendUint32(b, v)
		case fsys.Change:
			b = wire.AppendChange(b, v)
		case fsys.Time:
			b = wire.AppendTime(b, v)
		default:
			panic(fmt.Sprintf("cannot encode %T", v))
		}
	}
	return b
}

func withMode(mode fsys.Mode) fsys.Change { return fsys.Change{Fields: fsys.FieldMode, Mode: mode} }

// message is a call with a new xid.
func (c *rawClient) message(program, version, procedure uint32, args []byte) []byte {
	auth := encode(0, "")
	if c.cred != nil {
		auth = encode(1, encode(0, "test", uint32(c.cred.UID), uint32(c.cred.GID), 0))
	}
	b := append(encode(lastXID.Add(1), 0, 2, program, version, procedure), auth...)
	return append(append(b, encode(0, "")...), args...)
}

func (c *rawClient) nfsMessage(procedure uint32, args ...any) []byte {
	return c.message(wire.Program, wire.Version, procedure, encode(args...))
}

func (c *rawClient) send(message []byte) {
	check(c.t, c.conn.SetDeadline(time.Now().Add(patience)))
	must(c.conn.Write(append(encode(uint32(len(message))|1<<31), message...)))
}

// receive returns an accepted reply from its accept status on.
func (c *rawClient) receive() []byte {
	c.t.Helper()
	var mark uint32
	check(c.t, binary.Read(c.conn, binary.BigEndian, &mark))
	reply := make([]byte, mark&^(1<<31))
	must(io.ReadFull(c.conn, reply))
	want(c.t, "the reply's header", string(reply[4:20]), string(encode(1, 0, 0, 0)))
	return reply[20:]
}

func (c *rawClient) exchange(message []byte) []byte {
	c.t.Helper()
	c.send(message)
	return c.receive()
}

// results checks the status and returns what follows it.
func (c *rawClient) results(status wire.Status, reply []byte) *xdr.Decoder {
	c.t.Helper()
	d := xdr.NewDecoder(reply)
	if accepted, got := d.Uint32(), wire.Status(d.Uint32()); accepted != 0 || got != status {
		c.t.Fatalf("got accept status %d and %v, want %v", accepted, got, status)
	}
	return d
}

func (c *rawClient) expect(status wire.Status, procedure uint32, args ...any) *xdr.Decoder {
	c.t.Helper()
	return c.results(status, c.exchange(c.nfsMessage(procedure, args...)))
}

func (c *rawClient) ok(procedure uint32, args ...any) *xdr.Decoder {
	c.t.Helper()
	return c.expect(wire.OK, procedure, args...)
}

// end checks that the results have been decoded exactly.
func (c *rawClient) end(d *xdr.Decoder) {
	c.t.Helper()
	if d.Err() != nil || len(d.Rest()) != 0 {
		c.t.Fatalf("results have %d bytes left, error %v", len(d.Rest()), d.Err())
	}
}

func (c *rawClient) callMount(procedure uint32, args ...any) []byte {
	c.t.Helper()
	return c.exchange(c.message(wire.MountProgram, wire.MountVersion, procedure, encode(args...)))
}

func decodeHandle(d *xdr.Decoder) handle { return handle(d.String(56)) }

func postOp(d *xdr.Decoder) fsys.Attr {
	attr, _ := wire.DecodePostOpAttr(d)
	return attr
}

func wcc(d *xdr.Decoder) fsys.Delta {
	delta, _ := wire.DecodeWCC(d)
	return delta
}

func (c *rawClient) mount(path string) handle {
	c.t.Helper()
	d := c.results(wire.OK, c.callMount(wire.MountProcMount, path))
	root := decodeHandle(d)
	want(c.t, "flavors", string(d.Rest()), string(encode(1, 1)))
	return root
}

func (c *rawClient) stat(file handle) fsys.Attr {
	c.t.Helper()
	d := c.ok(wire.ProcGetAttr, file)
	attr, _ := wire.DecodeAttr(d)
	c.end(d)
	return attr
}

func (c *rawClient) lookup(dir handle, name string) handle {
	c.t.Helper()
	d := c.ok(wire.ProcLookup, dir, name)
	file, _, dirAttr := decodeHandle(d), postOp(d), postOp(d)
	c.end(d)
	want(c.t, "the directory's kind", dirAttr.Kind, fsys.Directory)
	return file
}

// make calls CREATE, MKDIR, SYMLINK or MKNOD.
func (c *rawClient) make(procedure uint32, args ...any) (handle, fsys.Attr) {
	c.t.Helper()
	d := c.ok(procedure, args...)
	_, file, attr, _ := d.Bool(), decodeHandle(d), postOp(d), wcc(d)
	c.end(d)
	return file, attr
}

func (c *rawClient) create(dir handle, name string, mode fsys.Mode) handle {
	c.t.Helper()
	file, _ := c.make(wire.ProcCreate, dir, name, wire.CreateGuarded, withMode(mode))
	return file
}

type written struct {
	delta     fsys.Delta
	stability wire.Stability
	verifier  fsys.Verifier
}

func (c *rawClient) write(file handle, offset uint64, data []byte, stability wire.Stability) written {
	c.t.Helper()
	d := c.ok(wire.ProcWrite, file, offset, len(data), stability, data)
	delta, count := wcc(d), d.Uint32()
	result := written{delta, wire.Stability(d.Uint32()), wire.DecodeVerifier(d)}
	c.end(d)
	want(c.t, "bytes written", int(count), len(data))
	return result
}

func (c *rawClient) read(file handle, offset uint64, count uint32) (data string, eof bool) {
	c.t.Helper()
	d := c.ok(wire.ProcRead, file, offset, count)
	_, count, eof, data = postOp(d), d.Uint32(), d.Bool(), d.String(maxTransfer)
	c.end(d)
	want(c.t, "bytes read", int(count), len(data))
	return data, eof
}

func (c *rawClient) contents(file handle) string {
	c.t.Helper()
	data, _ := c.read(file, 0, maxTransfer)
	return data
}
