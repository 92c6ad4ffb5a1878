package oncrpc

import (
	"bufio"
	"context"
	"net"
	"net/netip"
	"sync"
	"sync/atomic"
	"time"
)

const readBufferSize = 64 << 10

// connection is the server's side of one TCP connection.
type connection struct {
	server *server
	socket net.Conn
	client netip.AddrPort
	local  netip.Addr
	ctx    context.Context // of its calls
	cancel context.CancelFunc

	// users counts the reader and each call whose reply has not been written.
	users    atomic.Int64
	lastCall atomic.Int64 // by server.now

	calls, requestBytes, patientBytes, probeBytes allowance

	bytesRead, batchesSent atomic.Int64
	receiving, sending     transfer

	// One goroutine at a time is the reader, and owns these.
	input      *bufio.Reader
	closeTimer *time.Timer // set when reading ends
	detours    detours

	outboxMu    sync.Mutex // guards the next two fields
	outbox      []*call
	outboxBytes int
	// The goroutine that has set sending.underWay, under outboxMu, owns these.
	batch         []*call
	parts, unsent net.Buffers
}

func newConnection(ctx context.Context, s *server, socket net.Conn) *connection {
	c := &connection{
		server:       s,
		socket:       socket,
		client:       addressOf(socket.RemoteAddr()),
		local:        addressOf(socket.LocalAddr()).Addr(),
		calls:        allowance{quota: s.limits.calls, lent: &s.lentCalls},
		requestBytes: allowance{quota: s.limits.requestBytes, lent: &s.lentRequestBytes},
		patientBytes: allowance{quota: s.limits.patientBytes, lent: &s.lentPatientBytes},
		probeBytes:   allowance{quota: s.limits.probeBytes, lent: &s.lentProbeBytes},
	}
	c.ctx, c.cancel = context.WithCancel(ctx)
	c.input = bufio.NewReaderSize(meteredReader{socket, &c.bytesRead}, readBufferSize)
	c.detours.timer = time.AfterFunc(time.Hour, c.relieveReader)
	c.detours.timer.Stop()
	c.users.Store(1)
	c.lastCall.Store(int64(s.now()))
	return c
}

// addressOf is the zero address, which no export admits, for anything but TCP.
func addressOf(address net.Addr) netip.AddrPort {
	if tcp, ok := address.(*net.TCPAddr); ok {
		return unmapped(tcp.AddrPort())
	}
	return netip.AddrPort{}
}

func (c *connection) stopReading() { _ = c.socket.SetReadDeadline(time.Unix(1, 0)) }

// close ends the socket before the calls, so that no client hears the error of
// a call that was only cancelled.
func (c *connection) close() {
	_ = c.socket.Close()
	c.cancel()
	c.server.forget(c)
}

func (c *connection) dropUser() {
	if c.users.Add(-1) == 0 {
		c.closeTimer.Stop()
		c.close()
		c.server.live.Done()
	}
}

// call is a Request on a connection.
type call struct {
	Request
	rejection error // from the header
	head      [512]byte
}

var callPool = sync.Pool{New: func() any { return new(call) }}

// run serves the call on a worker.
func (k *call) run() {
	c := k.conn
	k.execute()
	c.flush()
}

// execute runs the call and puts its reply in the outbox, which then owns k.
func (k *call) execute() (outboxBytes int) {
	c := k.conn
	start := c.server.now()
	c.lastCall.Store(int64(start))
	k.Reply = k.head[:0]
	k.answer(c.ctx, c.server.programs, k.rejection)
	c.detours.note(k.Procedure, c.server.now()-start)

	c.outboxMu.Lock()
	defer c.outboxMu.Unlock()
	c.outbox = append(c.outbox, k)
	c.outboxBytes += len(k.Reply) + len(k.payloadBytes())
	return c.outboxBytes
}

func (k *call) finish() {
	c := k.conn
	k.record.release()
	k.payload.release()
	k.Request = Request{}
	callPool.Put(k)
	c.calls.give(1)
	c.dropUser()
}

// flush writes the outbox, all that is ready in each writev, unless another
// goroutine is already doing so.
func (c *connection) flush() {
	c.outboxMu.Lock()
	defer c.outboxMu.Unlock()
	if c.sending.underWay.Load() {
		return
	}
	c.sending.underWay.Store(true)
	for len(c.outbox) > 0 {
		c.batch, c.outbox, c.outboxBytes = c.outbox, c.batch[:0], 0
		c.outboxMu.Unlock()
		c.writeBatch()
		c.outboxMu.Lock()
	}
	c.sending.underWay.Store(false)
}

func (c *connection) writeBatch() {
	c.parts = c.parts[:0]
	for _, k := range c.batch {
		c.parts = append(c.parts, k.Reply)
		if payload := k.payloadBytes(); len(payload) > 0 {
			c.parts = append(c.parts, payload)
		}
	}
	c.unsent = c.parts // WriteTo consumes its receiver
	if _, err := c.unsent.WriteTo(c.socket); err != nil {
		c.close()
	}
	c.batchesSent.Add(1)
	for _, k := range c.batch {
		k.finish()
	}
	clear(c.batch)
}
