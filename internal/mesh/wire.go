package mesh

import (
	"bufio"
	"context"
	"crypto/tls"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"net"
	"sync"
	"sync/atomic"
	"time"
)

const (
	// MaxPayload bounds the payload of a request or a reply.
	MaxPayload = 4 << 20
	// MaxMessage bounds an encoded request or reply, without its payload.
	MaxMessage = 64 << 20

	// Each end of a connection for calls sends something every pulse, and gives
	// up after silentPulses of hearing nothing. Counting pulses rather than time
	// keeps a node that was itself paused from blaming the other.
	pulse        = 500 * time.Millisecond
	silentPulses = 7

	socketBuffer = 128 << 10
	// A payload up to this size shares a TLS record with its header.
	inlinePayload = 4 << 10
)

var (
	errSilent   = errors.New("it does not answer")
	errBadFrame = errors.New("it sent a malformed frame")
)

type frameKind uint8

const (
	pingFrame frameKind = iota + 1
	callFrame
	cancelFrame
	replyFrame
	failureFrame
)

// A frame is a header, then a method's name, a message and a payload.
type frame struct {
	kind             frameKind
	call             uint64
	name             string
	message, payload []byte
}

type header struct {
	kind                   frameKind
	call                   uint64
	name, message, payload int // sizes
}

const headerSize = 1 + 8 + 1 + 4 + 4

// socket lies under TLS, and can gather its small records into few system calls.
type socket struct {
	net.Conn
	heard atomic.Bool
	in    io.Reader

	mu  sync.Mutex    // guards out
	out *bufio.Writer // nil if writes go straight out
}

func (s *socket) Read(p []byte) (int, error) {
	n, err := s.in.Read(p)
	s.heard.Store(true)
	return n, err
}

func (s *socket) Write(p []byte) (int, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.out == nil {
		return s.Conn.Write(p)
	}
	return s.out.Write(p)
}

func (s *socket) flush() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.out.Flush()
}

// wire is one authenticated connection.
type wire struct {
	socket *socket
	secure *tls.Conn
	alive  context.Context // its cause is why the connection ended
	close  context.CancelCauseFunc

	turn    chan struct{} // held while sending; guards head
	head    []byte
	scratch [headerSize]byte // the reader's
}

func (m *Mesh) newWire(raw net.Conn, side func(net.Conn, *tls.Config) *tls.Conn) *wire {
	if m.faults != nil {
		raw = m.faults.Stream(raw)
	}
	w := &wire{socket: &socket{Conn: raw, in: raw}, turn: make(chan struct{}, 1)}
	w.secure = side(w.socket, m.keys.tls)
	w.alive, w.close = context.WithCancelCause(m.alive)
	context.AfterFunc(w.alive, func() { _ = raw.Close() })
	return w
}

// startFrames ends the handshake's unbuffered use of the socket.
func (w *wire) startFrames() {
	w.socket.in = bufio.NewReaderSize(w.socket.Conn, socketBuffer)
	w.socket.out = bufio.NewWriterSize(w.socket.Conn, socketBuffer)
}

func (w *wire) failure() error {
	cause := context.Cause(w.alive)
	if errors.Is(cause, context.Canceled) {
		cause = errClosed
	}
	return unreachable(cause)
}

// readFrames passes each frame's header to take, which must read the rest. It
// returns once the connection has ended.
func (w *wire) readFrames(take func(header) error) {
	var keepers sync.WaitGroup
	defer keepers.Wait()
	keepers.Go(w.sendPulses)
	keepers.Go(w.expectPulses)
	for {
		h, err := w.readHeader()
		if err == nil && h.kind != pingFrame {
			err = take(h)
		}
		if err != nil {
			w.close(fmt.Errorf("the connection ended: %s", err.Error()))
			return
		}
	}
}

func (w *wire) sendPulses() {
	for sleep(w.alive, pulse) {
		_ = w.send(w.alive, frame{kind: pingFrame})
	}
}

func (w *wire) expectPulses() {
	for missed := 0; sleep(w.alive, pulse); {
		if missed++; w.socket.heard.Swap(false) {
			missed = 0
		}
		if missed == silentPulses {
			w.close(errSilent)
		}
	}
}

// sleep reports whether all of d passed before ctx ended.
func sleep(ctx context.Context, d time.Duration) bool {
	select {
	case <-time.After(d):
		return true
	case <-ctx.Done():
		return false
	}
}

func (w *wire) readHeader() (header, error) {
	b := w.scratch[:]
	if err := w.read(b); err != nil {
		return header{}, err
	}
	message, payload := binary.BigEndian.Uint32(b[10:]), binary.BigEndian.Uint32(b[14:])
	h := header{frameKind(b[0]), binary.BigEndian.Uint64(b[1:]), int(b[9]), int(message), int(payload)}
	bare := h.kind == pingFrame || h.kind == cancelFrame
	if message > MaxMessage || payload > MaxPayload || h.kind != callFrame && h.name > 0 || bare && h.message+h.payload > 0 {
		return h, errBadFrame
	}
	return h, nil
}

func (w *wire) read(into []byte) error {
	_, err := io.ReadFull(w.secure, into)
	return err
}

func (w *wire) skip(n int) error {
	_, err := io.CopyN(io.Discard, w.secure, int64(n))
	return err
}

// send is done with f's memory when it returns. Once it has begun to write, only
// the end of the connection stops it.
func (w *wire) send(ctx context.Context, f frame) error {
	select {
	case w.turn <- struct{}{}:
		defer func() { <-w.turn }()
	case <-ctx.Done():
		return ctx.Err()
	case <-w.alive.Done():
		return w.failure()
	}
	if err := w.write(f); err != nil {
		w.close(fmt.Errorf("the connection ended: %s", err.Error()))
		return w.failure()
	}
	return nil
}

func (w *wire) write(f frame) error {
	head := binary.BigEndian.AppendUint64(append(w.head[:0], byte(f.kind)), f.call)
	head = append(head, byte(len(f.name)))
	head = binary.BigEndian.AppendUint32(head, uint32(len(f.message)))
	head = binary.BigEndian.AppendUint32(head, uint32(len(f.payload)))
	head = append(head, f.name...)
	rest := [][]byte{f.message, f.payload}
	for len(rest) > 0 && len(rest[0]) <= inlinePayload {
		head, rest = append(head, rest[0]...), rest[1:]
	}
	w.head = head
	if _, err := w.secure.Write(head); err != nil {
		return err
	}
	for _, part := range rest {
		if _, err := w.secure.Write(part); err != nil {
			return err
		}
	}
	return w.socket.flush()
}
