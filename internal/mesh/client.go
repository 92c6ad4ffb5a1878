package mesh

import (
	"context"
	"sync"

	"github.com/nearside/nearside/internal/fsys"
)

// maxCalls are in flight on one connection. Further callers wait.
const maxCalls = 4096

// client is the calling end of a connection.
type client struct {
	wire      *wire
	slots     chan struct{}
	abandoned chan uint64 // calls to cancel; each still holds its slot

	mu      sync.Mutex // guards the rest
	last    uint64
	waiting map[uint64]*outgoing
}

// outgoing is a call that awaits its reply. Whoever takes it out of
// client.waiting owns into.
type outgoing struct {
	into []byte
	done chan struct{}
	result
	err error
}

type result struct {
	message []byte
	n       int // bytes of payload
}

func (m *Mesh) connect(ctx context.Context, address string, p purpose, to fsys.NodeID) (*client, error) {
	w, err := m.dial(ctx, address, p, to)
	if err != nil {
		return nil, err
	}
	w.startFrames()
	c := &client{wire: w, slots: make(chan struct{}, maxCalls), abandoned: make(chan uint64, maxCalls), waiting: map[uint64]*outgoing{}}
	if !m.spawn(func() { w.readFrames(c.takeReply) }) || !m.spawn(c.sendCancels) {
		return nil, errClosed
	}
	return c, nil
}

func (c *client) call(ctx context.Context, f frame, into []byte) (result, error) {
	select {
	case c.slots <- struct{}{}:
	case <-ctx.Done():
		return result{}, ctx.Err()
	case <-c.wire.alive.Done():
		return result{}, c.wire.failure()
	}
	call := &outgoing{into: into, done: make(chan struct{})}
	c.mu.Lock()
	c.last++
	f.call = c.last
	c.waiting[f.call] = call
	c.mu.Unlock()

	err := c.wire.send(ctx, f)
	if err == nil {
		select {
		case <-call.done:
		case <-ctx.Done():
			err = ctx.Err()
		case <-c.wire.alive.Done():
			err = c.wire.failure()
		}
	}
	if err != nil && c.claim(f.call) != nil {
		c.abandoned <- f.call
		return result{}, err
	}
	<-call.done
	<-c.slots
	return call.result, call.err
}

func (c *client) claim(id uint64) *outgoing {
	c.mu.Lock()
	defer c.mu.Unlock()
	call := c.waiting[id]
	delete(c.waiting, id)
	return call
}

func (c *client) sendCancels() {
	for {
		select {
		case id := <-c.abandoned:
			_ = c.wire.send(c.wire.alive, frame{kind: cancelFrame, call: id})
			<-c.slots
		case <-c.wire.alive.Done():
			return
		}
	}
}

func (c *client) takeReply(h header) error {
	if h.kind != replyFrame && h.kind != failureFrame {
		return errBadFrame
	}
	call := c.claim(h.call)
	if call == nil {
		return c.wire.skip(h.message + h.payload)
	}
	defer close(call.done)
	err := c.readReply(h, call)
	if err != nil {
		call.err = unreachable(flatten(err))
	}
	return err
}

func (c *client) readReply(h header, call *outgoing) error {
	call.message = make([]byte, h.message)
	if err := c.wire.read(call.message); err != nil {
		return err
	}
	switch {
	case h.kind == failureFrame:
		remote := &failure{}
		call.err = remote
		if h.payload > 0 {
			return errBadFrame
		}
		return decode(call.message, remote)
	case h.payload > len(call.into):
		call.err = errNoRoom(h.payload, call.into)
		return c.wire.skip(h.payload)
	}
	call.n = h.payload
	return c.wire.read(call.into[:h.payload])
}
