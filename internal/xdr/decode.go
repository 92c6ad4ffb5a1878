package xdr

import (
	"encoding/binary"
	"errors"
	"fmt"
)

// ErrMalformed matches every error of a Decoder.
var ErrMalformed = errors.New("malformed XDR")

// Decoder reads values from a message. After its first error every method
// returns a zero value, so a caller may decode everything and check Err once.
// The slices that it returns are parts of the message.
type Decoder struct {
	rest []byte
	err  error
}

// NewDecoder decodes message.
func NewDecoder(message []byte) *Decoder { return &Decoder{rest: message} }

// Reset starts again on another message.
func (d *Decoder) Reset(message []byte) { *d = Decoder{rest: message} }

// Err is the first error.
func (d *Decoder) Err() error { return d.err }

// Rest is what has not been decoded yet.
func (d *Decoder) Rest() []byte { return d.rest }

// Failf records that the message holds a value that its type does not allow.
func (d *Decoder) Failf(format string, args ...any) {
	if d.err == nil {
		d.rest, d.err = nil, fmt.Errorf("%w: %s", ErrMalformed, fmt.Sprintf(format, args...))
	}
}

// Uint32 reads an unsigned integer or an enumeration.
func (d *Decoder) Uint32() uint32 {
	if len(d.rest) < 4 {
		d.Failf("the message ends early")
		return 0
	}
	v := binary.BigEndian.Uint32(d.rest)
	d.rest = d.rest[4:]
	return v
}

// Uint64 reads an unsigned hyper integer.
func (d *Decoder) Uint64() uint64 {
	if len(d.rest) < 8 {
		d.Failf("the message ends early")
		return 0
	}
	v := binary.BigEndian.Uint64(d.rest)
	d.rest = d.rest[8:]
	return v
}

// Bool reads a boolean, or the mark before optional data.
func (d *Decoder) Bool() bool {
	v := d.Uint32()
	if v > 1 {
		d.Failf("%d is not a boolean", v)
	}
	return v == 1
}

// Length reads the length of an array, which may be at most limit.
func (d *Decoder) Length(limit int) int {
	n := d.Uint32()
	if int64(n) > int64(limit) {
		d.Failf("length %d is over the limit of %d", n, limit)
		return 0
	}
	return int(n)
}

// Fixed reads n bytes of opaque data and skips their padding.
func (d *Decoder) Fixed(n int) []byte {
	if n > len(d.rest)-len(Padding(n)) {
		d.Failf("the message ends early")
		return nil
	}
	data := d.rest[:n:n]
	d.rest = d.rest[n+len(Padding(n)):]
	return data
}

// Opaque reads variable-length opaque data of at most limit bytes.
func (d *Decoder) Opaque(limit int) []byte { return d.Fixed(d.Length(limit)) }

// String reads a copy of a string of at most limit bytes, in any encoding.
func (d *Decoder) String(limit int) string { return string(d.Opaque(limit)) }
