package oncrpc

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"time"

	"github.com/nearside/nearside/internal/buffers"
	"github.com/nearside/nearside/internal/xdr"
)

const maxCallHeader = markSize + 40 + maxAuthSize

// send writes a call and arranges for its reply to go to replies. It fails only
// if the server cannot have the whole record.
func (c *Client) send(ctx context.Context, xid uint32, call Call, replies chan *buffers.Buffer) error {
	head := buffers.Get(maxCallHeader + len(call.Args))
	defer head.Release()
	head.Bytes = append(c.appendCallHeader(head.Bytes[:0], xid, call), call.Args...)
	padding := xdr.Padding(len(call.Payload))
	sealRecord(head.Bytes, len(call.Payload)+len(padding))
	record := net.Buffers{head.Bytes}
	for _, part := range [][]byte{call.Payload, padding} {
		if len(part) > 0 {
			record = append(record, part)
		}
	}
	size := int64(len(head.Bytes) + len(call.Payload) + len(padding))

	if err := c.begin(ctx, xid, size, replies); err != nil {
		return fmt.Errorf("%w: %w", ErrNotSent, err)
	}
	written, err := c.writeUntil(ctx, &record, call.Permit)
	interrupted := ctx.Err() != nil && errors.Is(err, os.ErrDeadlineExceeded)
	objection, forbidden := errors.AsType[permitError](err)
	switch {
	case written == size:
		<-c.turn
		return nil
	case forbidden:
		c.withdraw(xid, size, written)
		return fmt.Errorf("%w: %w", ErrNotSent, objection.error)
	case interrupted && call.Permit != nil:
		c.withdraw(xid, size, written)
		return fmt.Errorf("%w: %w", ErrNotSent, ctx.Err())
	case interrupted:
		if c.finishLater(bytes.Join(record, nil)) {
			return nil
		}
	default:
		c.fail(fmt.Errorf("write to the server: %w", err))
	}
	<-c.turn
	return fmt.Errorf("%w: %w", ErrNotSent, c.Err())
}

func (c *Client) appendCallHeader(b []byte, xid uint32, call Call) []byte {
	for _, word := range [...]uint32{0, xid, typeCall, rpcVersion, call.Program, call.Version, call.Procedure} {
		b = xdr.AppendUint32(b, word)
	}
	if call.Cred == nil {
		return appendAuthNone(appendAuthNone(b))
	}
	return appendAuthNone(appendAuthSys(b, c.options.Machine, call.Cred))
}

// begin takes the turn to write and registers the call.
func (c *Client) begin(ctx context.Context, xid uint32, size int64, replies chan *buffers.Buffer) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	select {
	case c.turn <- struct{}{}:
	case <-ctx.Done():
		return ctx.Err()
	case <-c.done:
		return c.Err()
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.err != nil {
		<-c.turn
		return c.err
	}
	c.pending[xid] = replies
	c.begun += size
	if c.awaited == 0 {
		c.awaited = c.begun
	}
	return nil
}

// withdraw undoes begin for a call that must not be finished.
func (c *Client) withdraw(xid uint32, size, written int64) {
	if written > 0 {
		c.fail(fmt.Errorf("a call was withdrawn half sent: %w", net.ErrClosed))
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	delete(c.pending, xid)
	if c.begun -= size; len(c.pending) == 0 {
		c.awaited = 0
	}
	c.awaited = min(c.awaited, c.begun)
	<-c.turn
}

// writeUntil writes record until ctx ends. Without a permit, it leaves in record
// what is unwritten.
func (c *Client) writeUntil(ctx context.Context, record *net.Buffers, permit func() error) (written int64, err error) {
	interrupted := make(chan struct{})
	stop := context.AfterFunc(ctx, func() {
		_ = c.conn.SetWriteDeadline(time.Unix(1, 0))
		close(interrupted)
	})
	if permit == nil {
		written, err = record.WriteTo(c.conn)
	} else {
		written, err = writePermitted(c.conn, *record, permit)
	}
	c.bytesWritten.Add(written)
	if !stop() {
		<-interrupted
		_ = c.conn.SetWriteDeadline(time.Time{})
	}
	return written, err
}

// finishLater writes the rest of a record whose caller has left, because half a
// record would ruin the stream for the other calls. It then gives up the turn.
// It reports false if the connection has ended.
func (c *Client) finishLater(rest []byte) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.err != nil {
		return false
	}
	c.running.Go(func() {
		written, err := c.conn.Write(rest)
		c.bytesWritten.Add(int64(written))
		if err != nil {
			c.fail(fmt.Errorf("write to the server: %w", err))
		}
		<-c.turn
	})
	return true
}
