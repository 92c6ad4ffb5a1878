package acceptance

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"slices"
	"time"

	"github.com/nearside/nearside/internal/nfs3wire"
	"github.com/nearside/nearside/internal/oncrpc"
	"github.com/nearside/nearside/internal/xdr"
)

// errUnknown is from a call that may have been carried out, or may yet be.
var errUnknown = errors.New("the outcome is unknown")

// roamer carries one call at a time to a cluster, as a floating address would:
// if its node is lost or hangs up, the same call, with the same xid and from the
// same address, goes to the next.
type roamer struct {
	members []*member // the first that is not lost gets each call
	// stays keeps to the first member even if it is lost, and sends nothing twice.
	stays bool
	// insists repeats a call after JUKEBOX, which is otherwise errUnknown.
	insists bool
	// timeout, if set, is when a call becomes errUnknown.
	timeout time.Duration

	xid   uint32
	conns map[*member]net.Conn
}

// connect returns a client that makes its calls through r. The first member must
// be serving.
func (c *cluster) connect(r *roamer) *client {
	c.t.Helper()
	client := mount(c.t, r.members[0].Endpoint)
	client.rpc.Close()
	client.rpc = r
	return client
}

// clientOf returns a client that uses m while it can, and gets every call through.
func (c *cluster) clientOf(m *member) *client {
	c.t.Helper()
	return c.connect(&roamer{members: c.preferring(m), insists: true})
}

func (c *cluster) preferring(m *member) []*member { return slices.Insert(c.without(m), 0, m) }

func (r *roamer) Close() {
	for m := range r.conns {
		r.hangUp(m)
	}
}

func (r *roamer) hangUp(m *member) {
	_ = r.conns[m].Close()
	delete(r.conns, m)
}

func (r *roamer) Do(ctx context.Context, call oncrpc.Call, decode func(*xdr.Decoder)) error {
	if r.timeout > 0 {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, r.timeout)
		defer cancel()
	}
	if r.conns == nil {
		r.xid, r.conns = rand.Uint32(), map[*member]net.Conn{}
	}
	r.xid++
	record := encodeCall(r.xid, call)
	var last error
	for next := 0; ctx.Err() == nil; {
		m := r.members[next%len(r.members)]
		if !r.stays && m.isLost() && slices.ContainsFunc(r.members, func(m *member) bool { return !m.isLost() }) {
			next++
			continue
		}
		reply, err := r.exchange(ctx, m, record)
		if err == nil {
			results, err := resultsOf(reply, r.xid)
			if err != nil {
				return err
			}
			if status := nfs3wire.Status(xdr.NewDecoder(results).Uint32()); status != nfs3wire.StatusJukebox {
				decode(xdr.NewDecoder(results))
				return nil
			}
			if last = errors.New("JUKEBOX"); !r.insists {
				break
			}
		} else if last, next = err, next+1; r.stays {
			break
		}
		time.Sleep(20 * time.Millisecond)
	}
	return errors.Join(errUnknown, last)
}

func (r *roamer) exchange(ctx context.Context, m *member, record []byte) (reply []byte, err error) {
	ctx, abandon := context.WithCancel(ctx)
	defer abandon()
	if !r.stays {
		defer context.AfterFunc(m.currentSpell(), abandon)()
	}
	conn := r.conns[m]
	if conn == nil {
		if conn, err = new(net.Dialer).DialContext(ctx, "tcp", m.NFSAddress()); err != nil {
			return nil, err
		}
		r.conns[m] = conn
	}
	disarm := context.AfterFunc(ctx, func() { _ = conn.Close() })
	if err = writeRecord(conn, record); err == nil {
		reply, err = readRecord(conn)
	}
	if !disarm() || err != nil {
		r.hangUp(m)
	}
	return reply, err
}

const lastFragment = 1 << 31

func writeRecord(w io.Writer, record []byte) error {
	_, err := w.Write(append(xdr.AppendUint32(nil, lastFragment|uint32(len(record))), record...))
	return err
}

func readRecord(r io.Reader) (record []byte, err error) {
	for mark := uint32(0); mark&lastFragment == 0; {
		if err := binary.Read(r, binary.BigEndian, &mark); err != nil {
			return nil, err
		}
		fragment := make([]byte, mark&^lastFragment)
		if _, err := io.ReadFull(r, fragment); err != nil {
			return nil, err
		}
		record = append(record, fragment...)
	}
	return record, nil
}

func encodeCall(xid uint32, call oncrpc.Call) (record []byte) {
	const typeCall, rpcVersion, authSys, credSize = 0, 2, 1, 20
	for _, word := range []uint32{
		xid, typeCall, rpcVersion, call.Program, call.Version, call.Procedure,
		authSys, credSize, 0, 0, uint32(call.Cred.UID), uint32(call.Cred.GID), 0, // no stamp, machine name or groups
		0, 0, // no verifier
	} {
		record = xdr.AppendUint32(record, word)
	}
	return append(record, call.Args...)
}

func resultsOf(reply []byte, xid uint32) ([]byte, error) {
	const typeReply, accepted, success, maxVerifier = 1, 0, 0, 400
	d := xdr.NewDecoder(reply)
	header := [...]uint32{d.Uint32(), d.Uint32(), d.Uint32()}
	_, _ = d.Uint32(), d.Opaque(maxVerifier)
	if header != [...]uint32{xid, typeReply, accepted} || d.Uint32() != success || d.Err() != nil {
		return nil, fmt.Errorf("the reply to call %x is %.32x", xid, reply)
	}
	return d.Rest(), nil
}
