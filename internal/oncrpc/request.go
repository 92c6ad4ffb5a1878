package oncrpc

import (
	"context"
	"errors"
	"net/netip"
	"slices"
	"sync/atomic"

	"github.com/nearside/nearside/internal/buffers"
	"github.com/nearside/nearside/internal/fsys"
	"github.com/nearside/nearside/internal/xdr"
)

// Program is an RPC program that a server offers.
type Program struct {
	Number                  uint32
	LowVersion, HighVersion uint32
	// Handle runs one call, concurrently with others, and may block until ctx
	// ends. It returns nil to send r.Reply, ErrProcedure, or the error of
	// r.Args; any other error is sent as ErrSystem.
	Handle func(ctx context.Context, r *Request) error
}

// Request is a call being served. A handler may keep nothing of it but Cred.
type Request struct {
	XID, Version, Procedure uint32
	Client                  netip.AddrPort
	Local                   netip.Addr // the address that the client called
	Datagram                bool       // it came by UDP, so Client may be forged
	// Cred is who the client claims to be: nobody, for AUTH_NONE.
	Cred fsys.Cred
	Args xdr.Decoder
	// Reply is where the handler appends its results. It starts out holding
	// the RPC header. Results of more than a few KiB belong in Produce.
	Reply []byte

	program uint32
	conn    *connection // nil for a datagram
	record  lease
	payload lease
}

// Produce has fill write up to size bytes, at most MaxPayload, straight into
// the memory from which they are sent. They follow Reply, and are then padded.
// The buffer holds old data, so fill must write every byte that it counts.
// Datagrams have no payload.
//
// Fill may run twice. When calls that wait for something slow hold all the
// memory that they may, a new call gets a brief try with other memory, which is
// enough for an answer that is at hand. If it runs out of time, it queues with
// the slow ones, holding no memory, and starts again.
func (r *Request) Produce(ctx context.Context, size int, fill func(ctx context.Context, buf []byte) (int, error)) error {
	c := r.conn
	amount := costOf(size)
	if amount <= smallBuffer {
		return r.fillPayload(ctx, size, lease{}, fill)
	}
	if !c.patientBytes.tryTake(amount) {
		c.probeBytes.take(amount)
		brief, cancel := context.WithTimeout(ctx, c.server.limits.probeTime)
		watched := &watchedContext{Context: brief}
		err := r.fillPayload(watched, size, lease{account: &c.probeBytes, amount: amount}, fill)
		// Even a success is void if fill may have cut a wait short to give it.
		hurried := brief.Err() != nil && (err != nil || watched.waitedOn.Load())
		cancel()
		if !hurried {
			return err
		}
		r.payload.release()
		c.patientBytes.take(amount)
	}
	return r.fillPayload(ctx, size, lease{account: &c.patientBytes, amount: amount}, fill)
}

// watchedContext tells work that waited from work that only lacked a CPU.
type watchedContext struct {
	context.Context
	waitedOn atomic.Bool
}

func (c *watchedContext) Done() <-chan struct{} {
	c.waitedOn.Store(true)
	return c.Context.Done()
}

func (r *Request) fillPayload(ctx context.Context, size int, memory lease, fill func(context.Context, []byte) (int, error)) error {
	n, err := 0, r.conn.ctx.Err()
	if err == nil {
		memory.buffer = buffers.Get(size)
		n, err = fill(ctx, memory.buffer.Bytes[:size:size])
	}
	if err != nil {
		memory.release()
		return err
	}
	memory.buffer.Bytes = append(memory.buffer.Bytes[:n], xdr.Padding(n)...)
	r.payload = memory
	return nil
}

func (r *Request) payloadBytes() []byte {
	if r.payload.buffer == nil {
		return nil
	}
	return r.payload.buffer.Bytes
}

const errNotACall = recordError("an RPC record is not a call")

// decodeHeader reads message up to its arguments. It returns errNotACall, or a
// Rejection to be sent.
func (r *Request) decodeHeader(message []byte) error {
	d := &r.Args
	d.Reset(message)
	r.XID = d.Uint32()
	messageType, version := d.Uint32(), d.Uint32()
	if d.Err() != nil || messageType != typeCall {
		return errNotACall
	}
	if version != rpcVersion {
		return ErrRPCVersion
	}
	r.program, r.Version, r.Procedure = d.Uint32(), d.Uint32(), d.Uint32()
	if d.Err() != nil {
		return ErrGarbageArgs
	}
	flavor, credentials := Flavor(d.Uint32()), d.Opaque(maxAuthSize)
	d.Uint32() // the verifier means nothing for our flavors
	d.Opaque(maxAuthSize)
	switch {
	case d.Err() != nil:
		return ErrAuth
	case flavor == AuthNone:
		r.Cred = fsys.Cred{UID: fsys.NobodyUID, GID: fsys.NobodyGID}
		return nil
	case flavor == AuthSys:
		return r.decodeAuthSys(credentials)
	default:
		return ErrAuth
	}
}

func (r *Request) decodeAuthSys(credentials []byte) error {
	d := xdr.NewDecoder(credentials)
	d.Uint32() // stamp
	d.Opaque(maxMachineName)
	r.Cred = fsys.Cred{UID: fsys.UID(d.Uint32()), GID: fsys.GID(d.Uint32())}
	if count := d.Length(maxGroups); count > 0 {
		r.Cred.Groups = make([]fsys.GID, count)
		for i := range count {
			r.Cred.Groups[i] = fsys.GID(d.Uint32())
		}
	}
	if d.Err() != nil {
		return ErrAuth
	}
	return nil
}

// answer runs the call, unless decodeHeader has rejected it, and leaves a whole
// record in Reply and the payload.
func (r *Request) answer(ctx context.Context, programs []Program, rejection error) {
	var program Program
	if rejection == nil {
		program, rejection = r.findProgram(programs)
	}
	if rejection == nil {
		r.startReply(replyAccepted, uint32(AuthNone), 0, acceptSuccess)
		rejection = program.Handle(ctx, r)
	}
	if rejection != nil {
		r.payload.release()
		r.reject(rejection, program)
	}
	sealRecord(r.Reply, len(r.payloadBytes()))
}

func (r *Request) findProgram(programs []Program) (Program, error) {
	i := slices.IndexFunc(programs, func(p Program) bool { return p.Number == r.program })
	if i < 0 {
		return Program{}, ErrProgram
	}
	if r.Version < programs[i].LowVersion || r.Version > programs[i].HighVersion {
		return programs[i], ErrProgramVersion
	}
	return programs[i], nil
}

func (r *Request) reject(cause error, program Program) {
	rejection, known := errors.AsType[Rejection](cause)
	switch {
	case errors.Is(cause, xdr.ErrMalformed):
		rejection = ErrGarbageArgs
	case !known:
		rejection = ErrSystem
	}
	switch rejection {
	case ErrRPCVersion:
		r.startReply(replyDenied, deniedVersion, rpcVersion, rpcVersion)
	case ErrAuth:
		r.startReply(replyDenied, deniedAuth, authBadCredentials)
	case ErrProgramVersion:
		r.startReply(replyAccepted, uint32(AuthNone), 0, uint32(rejection), program.LowVersion, program.HighVersion)
	default:
		r.startReply(replyAccepted, uint32(AuthNone), 0, uint32(rejection))
	}
}

func (r *Request) startReply(words ...uint32) {
	b := xdr.AppendUint32(r.Reply[:0], uint32(0)) // the record mark
	b = xdr.AppendUint32(xdr.AppendUint32(b, r.XID), typeReply)
	for _, word := range words {
		b = xdr.AppendUint32(b, word)
	}
	r.Reply = b
}

// AnswerDatagram serves one call that came by UDP. It returns the reply, or nil
// if the message is not a call.
func AnswerDatagram(ctx context.Context, message []byte, client netip.AddrPort, local netip.Addr, programs ...Program) []byte {
	r := Request{Client: unmapped(client), Local: local.Unmap(), Datagram: true}
	rejection := r.decodeHeader(message)
	if errors.Is(rejection, errNotACall) {
		return nil
	}
	r.answer(ctx, programs, rejection)
	return r.Reply[markSize:]
}

// unmapped gives an IPv4 client of a dual-stack socket its IPv4 address.
func unmapped(address netip.AddrPort) netip.AddrPort {
	return netip.AddrPortFrom(address.Addr().Unmap(), address.Port())
}
