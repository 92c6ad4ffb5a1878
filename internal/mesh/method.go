package mesh

import (
	"context"
	"fmt"
	"math"
	"sync"

	"github.com/hashicorp/go-msgpack/v2/codec"

	"github.com/nearside/nearside/internal/buffers"
	"github.com/nearside/nearside/internal/fsys"
)

// Method is one kind of call. Request and Reply are plain structs with exported
// fields; their strings may hold any bytes. Calls are not ordered.
type Method[Request, Reply any] struct {
	Name string
	// Urgent calls have a connection that no others share.
	Urgent bool
	// Guests says that nodes from outside the cluster may call, if they have
	// the secret.
	Guests bool
}

type handler struct {
	guests bool
	run    func(ctx context.Context, from fsys.NodeID, message, payload []byte) ([]byte, *buffers.Buffer, error)
}

// Handle answers the method's calls from now on, each in its own goroutine. It
// does nothing if m is nil.
//
// The handler's ctx ends when the caller gives up or the connection dies. The
// payload is valid until it returns. The mesh releases the buffer that it returns.
func (method Method[Request, Reply]) Handle(m *Mesh, h func(ctx context.Context, from fsys.NodeID, request Request, payload []byte) (Reply, *buffers.Buffer, error)) {
	if m == nil {
		return
	}
	run := func(ctx context.Context, from fsys.NodeID, message, payload []byte) ([]byte, *buffers.Buffer, error) {
		var request Request
		if err := decode(message, &request); err != nil {
			return nil, nil, fmt.Errorf("decode a call of %s: %w", method.Name, err)
		}
		reply, data, err := h(ctx, from, request, payload)
		if err == nil {
			message, err = encode(&reply)
		}
		if err == nil && data != nil {
			err = checkPayload(data.Bytes)
		}
		if err != nil {
			data.Release()
			return nil, nil, err
		}
		return message, data, nil
	}
	if _, taken := m.handlers.LoadOrStore(method.Name, handler{method.Guests, run}); taken || len(method.Name) > math.MaxUint8 {
		panic("mesh: the method name is taken or too long: " + method.Name)
	}
}

// Call runs the method on a node, which may be this one, at most once. It puts
// the n bytes of the reply's payload in into. It is done with payload and into
// when it returns. If ctx ends first it returns ctx.Err(), and the method may
// still run.
func (method Method[Request, Reply]) Call(ctx context.Context, m *Mesh, to fsys.NodeID, request Request, payload, into []byte) (reply Reply, n int, err error) {
	if m == nil {
		return reply, 0, unreachable(errNoCluster)
	}
	return method.call(request, payload, func(f frame) (result, error) {
		if err := ctx.Err(); err != nil {
			return result{}, err
		}
		if to == m.self {
			return m.callSelf(ctx, f, into)
		}
		c, err := m.clientFor(ctx, to, laneFor(method.Urgent, len(f.message)+len(payload)+len(into)))
		if err != nil {
			return result{}, err
		}
		return c.call(ctx, f, into)
	})
}

// Visit is Call as a guest, to whichever node has an address.
func (method Method[Request, Reply]) Visit(ctx context.Context, m *Mesh, address string, request Request) (Reply, error) {
	reply, _, err := method.call(request, nil, func(f frame) (result, error) {
		c, err := m.guestClient(ctx, address)
		if err != nil {
			return result{}, err
		}
		return c.call(ctx, f, nil)
	})
	return reply, err
}

func (method Method[Request, Reply]) call(request Request, payload []byte, exchange func(frame) (result, error)) (reply Reply, n int, err error) {
	message, err := encode(&request)
	if err == nil {
		err = checkPayload(payload)
	}
	if err != nil {
		return reply, 0, fmt.Errorf("call %s: %w", method.Name, err)
	}
	got, err := exchange(frame{kind: callFrame, name: method.Name, message: message, payload: payload})
	if err != nil {
		return reply, 0, err
	}
	return reply, got.n, decode(got.message, &reply)
}

func (m *Mesh) callSelf(ctx context.Context, f frame, into []byte) (result, error) {
	if m.alive.Err() != nil {
		return result{}, unreachable(errClosed)
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(m.alive, cancel)()
	message, data, err := m.run(ctx, hello{From: m.self, Purpose: forCalls}, f)
	if err != nil || data == nil {
		return result{message: message}, err
	}
	defer data.Release()
	if len(data.Bytes) > len(into) {
		return result{}, errNoRoom(len(data.Bytes), into)
	}
	return result{message: message, n: copy(into, data.Bytes)}, nil
}

func (m *Mesh) run(ctx context.Context, caller hello, f frame) ([]byte, *buffers.Buffer, error) {
	found, _ := m.handlers.Load(f.name)
	h, ok := found.(handler)
	if !ok || caller.Purpose == forGuest && !h.guests {
		return nil, nil, unreachable(fmt.Errorf("it does not serve %q now", f.name))
	}
	return h.run(ctx, caller.From, f.message, f.payload)
}

func checkPayload(payload []byte) error {
	if len(payload) > MaxPayload {
		return fmt.Errorf("a payload of %d bytes is over the limit of %d", len(payload), MaxPayload)
	}
	return nil
}

func errNoRoom(size int, into []byte) error {
	return fmt.Errorf("the reply has %d bytes, where at most %d were expected", size, len(into))
}

var (
	format = func() *codec.MsgpackHandle {
		h := &codec.MsgpackHandle{WriteExt: true}
		h.StructToArray = true
		return h
	}()
	encoders = sync.Pool{New: func() any { return codec.NewEncoderBytes(new([]byte), format) }}
	decoders = sync.Pool{New: func() any { return codec.NewDecoderBytes(nil, format) }}
)

func encode(value any) ([]byte, error) {
	encoder := encoders.Get().(*codec.Encoder)
	defer encoders.Put(encoder)
	message := make([]byte, 0, 128)
	encoder.ResetBytes(&message)
	if err := encoder.Encode(value); err != nil {
		return nil, err
	}
	if len(message) > MaxMessage {
		return nil, fmt.Errorf("a message of %d bytes is over the limit of %d", len(message), MaxMessage)
	}
	return message, nil
}

func decode(message []byte, into any) error {
	if len(message) == 0 {
		return errBadFrame
	}
	decoder := decoders.Get().(*codec.Decoder)
	defer decoders.Put(decoder)
	decoder.ResetBytes(message)
	return decoder.Decode(into)
}
