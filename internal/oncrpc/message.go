// Package oncrpc is a client and a server for ONC RPC version 2 (RFC 5531) over
// TCP, with AUTH_NONE and AUTH_SYS. Both keep many calls in flight on one
// connection. Arguments and results are XDR that the caller encodes.
package oncrpc

import (
	"fmt"

	"github.com/nearside/nearside/internal/fsys"
	"github.com/nearside/nearside/internal/xdr"
)

const (
	// MaxPayload is the most file data that one record may carry.
	MaxPayload = 1 << 20
	// MaxRecord leaves room for every header around a full payload.
	MaxRecord = MaxPayload + 4096
)

// Flavor is a kind of credentials.
type Flavor uint32

// The flavors that this package speaks.
const (
	AuthNone Flavor = 0
	AuthSys  Flavor = 1
)

const (
	rpcVersion uint32 = 2

	typeCall  uint32 = 0
	typeReply uint32 = 1

	replyAccepted uint32 = 0
	replyDenied   uint32 = 1

	acceptSuccess uint32 = 0

	deniedVersion uint32 = 0
	deniedAuth    uint32 = 1

	authBadCredentials uint32 = 1

	maxAuthSize    = 400
	maxMachineName = 255
	maxGroups      = 16
)

// Rejection says that the server answered a call without running it, or, for
// ErrSystem, failed while it ran.
type Rejection uint32

// The rejections. The first five have the values of accept_stat.
const (
	ErrProgram Rejection = iota + 1
	ErrProgramVersion
	ErrProcedure
	ErrGarbageArgs
	ErrSystem
	ErrRPCVersion
	ErrAuth
)

func (r Rejection) Error() string {
	switch r {
	case ErrProgram:
		return "the server does not offer this RPC program"
	case ErrProgramVersion:
		return "the server does not offer this version of the RPC program"
	case ErrProcedure:
		return "the server does not offer this procedure"
	case ErrGarbageArgs:
		return "the server could not decode the arguments"
	case ErrSystem:
		return "the server had an internal error"
	case ErrRPCVersion:
		return "the server does not speak RPC version 2"
	case ErrAuth:
		return "the server refused the credentials"
	default:
		return fmt.Sprintf("RPC rejection %d", uint32(r))
	}
}

func appendAuthNone(b []byte) []byte {
	return xdr.AppendOpaque(xdr.AppendUint32(b, AuthNone), nil)
}

func appendAuthSys(b []byte, machine string, cred *fsys.Cred) []byte {
	machine = machine[:min(len(machine), maxMachineName)]
	groups := cred.Groups[:min(len(cred.Groups), maxGroups)]
	b = xdr.AppendUint32(b, AuthSys)
	b = xdr.AppendUint32(b, uint32(16+xdr.OpaqueSize(len(machine))+4*len(groups)))
	b = xdr.AppendUint32(b, uint32(0)) // stamp
	b = xdr.AppendString(b, machine)
	b = xdr.AppendUint32(b, cred.UID)
	b = xdr.AppendUint32(b, cred.GID)
	b = xdr.AppendUint32(b, uint32(len(groups)))
	for _, gid := range groups {
		b = xdr.AppendUint32(b, gid)
	}
	return b
}

// decodeReplyHeader reads from after a reply's type up to its results.
func decodeReplyHeader(d *xdr.Decoder) error {
	var rejection error
	switch status := d.Uint32(); status {
	case replyAccepted:
		rejection = decodeAccepted(d)
	case replyDenied:
		rejection = decodeDenied(d)
	default:
		d.Failf("%d is not a reply status", status)
	}
	if d.Err() != nil {
		return fmt.Errorf("decode the reply's header: %w", d.Err())
	}
	return rejection
}

func decodeAccepted(d *xdr.Decoder) error {
	d.Uint32() // the verifier means nothing for our flavors
	d.Opaque(maxAuthSize)
	switch status := d.Uint32(); {
	case status == acceptSuccess:
		return nil
	case status == uint32(ErrProgramVersion):
		return fmt.Errorf("%w (it offers %d to %d)", ErrProgramVersion, d.Uint32(), d.Uint32())
	case status <= uint32(ErrSystem):
		return Rejection(status)
	default:
		d.Failf("%d is not an accept status", status)
		return nil
	}
}

func decodeDenied(d *xdr.Decoder) error {
	if d.Uint32() == deniedVersion {
		return ErrRPCVersion
	}
	reasons := [...]string{
		1: "AUTH_BADCRED", 2: "AUTH_REJECTEDCRED", 3: "AUTH_BADVERF", 4: "AUTH_REJECTEDVERF",
		5: "AUTH_TOOWEAK: it may want a source port below 1024, or Kerberos",
	}
	reason := d.Uint32()
	if reason == 0 || reason >= uint32(len(reasons)) {
		return fmt.Errorf("%w (reason %d)", ErrAuth, reason)
	}
	return fmt.Errorf("%w (%s)", ErrAuth, reasons[reason])
}
