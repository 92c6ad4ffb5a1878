package mesh

import (
	"context"
	"fmt"
	"sync"

	"github.com/nearside/nearside/internal/buffers"
	"github.com/nearside/nearside/internal/fsys"
)

// Past these limits a connection's calls are refused. The first is above
// maxCalls because a handler may outlast its caller.
const (
	maxHandlers  = 2 * maxCalls
	maxHeldBytes = 512 << 20
)

var errOverloaded = fmt.Errorf("%w: the node has too many calls in progress", fsys.ErrBusy)

// server is the answering end of a connection.
type server struct {
	mesh     *Mesh
	wire     *wire
	caller   hello
	handlers sync.WaitGroup

	mu      sync.Mutex // guards the rest
	running map[uint64]context.CancelFunc
	held    int // bytes of the running calls' requests
}

func (m *Mesh) serveCalls(w *wire, caller hello) {
	s := &server{mesh: m, wire: w, caller: caller, running: map[uint64]context.CancelFunc{}}
	w.startFrames()
	w.readFrames(s.take)
	s.handlers.Wait()
}

func (s *server) take(h header) error {
	switch h.kind {
	case callFrame:
		return s.takeCall(h)
	case cancelFrame:
		s.mu.Lock()
		defer s.mu.Unlock()
		if cancel := s.running[h.call]; cancel != nil {
			cancel()
		}
		return nil
	}
	return errBadFrame
}

func (s *server) takeCall(h header) error {
	head, payload := make([]byte, h.name+h.message), (*buffers.Buffer)(nil)
	if err := s.wire.read(head); err != nil {
		return err
	}
	f := frame{call: h.call, name: string(head[:h.name]), message: head[h.name:]}
	if h.payload > 0 {
		payload = buffers.Get(h.payload)
		f.payload = payload.Bytes
		if err := s.wire.read(f.payload); err != nil {
			return err
		}
	}
	if s.caller.Purpose == forGuest { // it may be a member that has moved
		s.mesh.hearFrom(s.caller, s.wire.socket.RemoteAddr())
	}
	ctx, finish := s.admit(h)
	if ctx == nil {
		payload.Release()
		return s.reply(h.call, nil, nil, errOverloaded)
	}
	s.handlers.Go(func() {
		defer finish()
		defer payload.Release()
		message, data, err := s.mesh.run(ctx, s.caller, f)
		defer data.Release()
		// If the connection has ended, that is all the caller should hear.
		if s.wire.alive.Err() == nil {
			_ = s.reply(h.call, message, data, err)
		}
	})
	return nil
}

// admit returns nil if there is no room for the call.
func (s *server) admit(h header) (ctx context.Context, finish func()) {
	size := h.message + h.payload
	s.mu.Lock()
	defer s.mu.Unlock()
	if len(s.running) >= maxHandlers || s.held+size > maxHeldBytes {
		return nil, nil
	}
	ctx, cancel := context.WithCancel(s.wire.alive)
	s.running[h.call] = cancel
	s.held += size
	return ctx, func() {
		cancel()
		s.mu.Lock()
		defer s.mu.Unlock()
		delete(s.running, h.call)
		s.held -= size
	}
}

func (s *server) reply(call uint64, message []byte, data *buffers.Buffer, failed error) (err error) {
	f := frame{kind: replyFrame, call: call, message: message}
	if data != nil {
		f.payload = data.Bytes
	}
	if failed != nil {
		f.kind = failureFrame
		if f.message, err = encode(failureOf(failed)); err != nil {
			s.wire.close(err)
			return err
		}
	}
	return s.wire.send(s.wire.alive, f)
}
