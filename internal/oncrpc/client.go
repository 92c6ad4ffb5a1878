package oncrpc

import (
	"bufio"
	"cmp"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"github.com/nearside/nearside/internal/buffers"
	"github.com/nearside/nearside/internal/fsys"
	"github.com/nearside/nearside/internal/xdr"
)

// The two ways in which a call ends without a reply. Each comes wrapped with
// its cause: the context's error, or what Client.Err returns.
var (
	// ErrNotSent says that the server has certainly not run the call.
	ErrNotSent = errors.New("call not sent")
	// ErrNoReply says that the server may or may not have run the call.
	ErrNoReply = errors.New("no reply")
)

// ErrStalled is why a client ends when its StallTimeout runs out.
var ErrStalled = errors.New("the server has gone silent")

// ClientOptions are a client's settings. The zero value works.
type ClientOptions struct {
	// Machine is the host name in AUTH_SYS credentials.
	Machine string
	// MaxReply is the size past which a reply ends the connection. Zero means
	// MaxRecord.
	MaxReply int
	// StallTimeout ends the connection when a reply is owed and nothing has
	// moved for this long, however long the transfer as a whole takes. Zero
	// means never. A single call that the server drops while it answers others
	// ends only with its context.
	StallTimeout time.Duration
}

// Call is one request.
type Call struct {
	Program, Version, Procedure uint32
	// Cred is sent as AUTH_SYS, with its first 16 groups. Nil means AUTH_NONE.
	Cred *fsys.Cred
	Args []byte
	// Payload follows Args, uncopied, and is then padded. Args ends with its length.
	Payload []byte
	// Permit, if set, is asked before each system call that sends a part of this
	// call, and must not wait. If it objects, or the context ends, with the call
	// half sent, the connection is reset.
	Permit func() error
}

// Client makes concurrent calls on one connection. It never repeats a call and
// never reconnects. The caller bounds the number of calls in flight.
type Client struct {
	conn    net.Conn
	options ClientOptions
	lastXID atomic.Uint32
	turn    chan struct{} // full while a record is being written
	done    chan struct{} // closed once err is set and conn is reset
	running sync.WaitGroup

	bytesRead, bytesWritten atomic.Int64

	mu      sync.Mutex // guards the fields below
	err     error
	pending map[uint32]chan *buffers.Buffer // by xid; whoever removes one may send on it
	begun   int64                           // bytes of all the calls that have begun
	// awaited is how much of the outgoing stream the server needs before it
	// owes a reply. It is zero when no reply is expected.
	awaited int64
}

// NewClient takes over conn, which should be a bare *net.TCPConn: a wrapper
// costs it writev and the kernel's view of progress. Close it when done.
func NewClient(conn net.Conn, options ClientOptions) *Client {
	options.MaxReply = cmp.Or(options.MaxReply, MaxRecord)
	c := &Client{
		conn:    conn,
		options: options,
		turn:    make(chan struct{}, 1),
		done:    make(chan struct{}),
		pending: make(map[uint32]chan *buffers.Buffer),
	}
	// A server may remember the xids of an earlier connection from this address.
	c.lastXID.Store(rand.Uint32())
	c.running.Go(func() { c.fail(c.receive()) })
	if options.StallTimeout > 0 {
		delivered := c.deliveryMeter()
		c.running.Go(func() { c.watchForStall(delivered) })
	}
	return c
}

// Do makes a call and, if the server ran it, passes the results to decode,
// which may be nil and must keep no slice of them. Once Do returns, the client
// is done with call's buffers. Ending ctx does not harm other calls, unless this
// one has a Permit.
//
// An error matches ErrNotSent, ErrNoReply, a Rejection or xdr.ErrMalformed.
func (c *Client) Do(ctx context.Context, call Call, decode func(*xdr.Decoder)) error {
	xid := c.lastXID.Add(1)
	replies := make(chan *buffers.Buffer, 1)
	if err := c.send(ctx, xid, call, replies); err != nil {
		return err
	}
	reply, err := c.await(ctx, xid, replies)
	if err != nil {
		return fmt.Errorf("%w: %w", ErrNoReply, err)
	}
	defer reply.Release()
	d := xdr.NewDecoder(reply.Bytes[8:]) // receive has checked the xid and the type
	if err := decodeReplyHeader(d); err != nil {
		return err
	}
	if decode != nil {
		decode(d)
	}
	if d.Err() != nil {
		return fmt.Errorf("decode the reply: %w", d.Err())
	}
	return nil
}

// Done is closed when the connection has ended.
func (c *Client) Done() <-chan struct{} { return c.done }

// Err is why the connection ended, or nil while it lives.
func (c *Client) Err() error {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.err
}

// Close ends the connection and every call in flight.
func (c *Client) Close() {
	c.fail(net.ErrClosed)
	c.running.Wait()
}

func (c *Client) fail(cause error) {
	c.mu.Lock()
	first := c.err == nil
	if first {
		c.err = cause
	}
	c.mu.Unlock()
	if first {
		// Calls that are given up must not trickle in after their retries.
		if tcp, ok := c.conn.(*net.TCPConn); ok {
			_ = tcp.SetLinger(0)
		}
		_ = c.conn.Close()
		close(c.done)
	}
	<-c.done
}

func (c *Client) await(ctx context.Context, xid uint32, replies chan *buffers.Buffer) (*buffers.Buffer, error) {
	var cause error
	select {
	case reply := <-replies:
		return reply, nil
	case <-ctx.Done():
		cause = ctx.Err()
	case <-c.done:
		cause = c.Err()
	}
	c.mu.Lock()
	_, unanswered := c.pending[xid]
	delete(c.pending, xid)
	c.mu.Unlock()
	if unanswered {
		return nil, cause
	}
	return <-replies, nil
}

func (c *Client) receive() error {
	reader := bufio.NewReaderSize(meteredReader{c.conn, &c.bytesRead}, 32<<10)
	for {
		record, err := readRecord(reader, c.options.MaxReply, buffers.Get)
		if err != nil {
			return fmt.Errorf("read from the server: %w", err)
		}
		d := xdr.NewDecoder(record.Bytes)
		xid := d.Uint32()
		if d.Uint32() != typeReply {
			record.Release()
			return errors.New("the server sent something that is not an RPC reply")
		}
		c.deliver(xid, record)
	}
}

func (c *Client) deliver(xid uint32, reply *buffers.Buffer) {
	c.mu.Lock()
	replies, wanted := c.pending[xid]
	delete(c.pending, xid)
	c.awaited = 0
	if len(c.pending) > 0 {
		c.awaited = c.begun
	}
	c.mu.Unlock()
	if wanted {
		replies <- reply
	} else {
		reply.Release()
	}
}
