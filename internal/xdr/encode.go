// Package xdr reads and writes the External Data Representation (RFC 4506)
// without reflection. Encoders append to a slice; the Decoder copies nothing.
package xdr

import "encoding/binary"

var zeros [3]byte

// Padding is the zeros that follow n bytes of opaque data. Do not change them.
func Padding(n int) []byte { return zeros[:-n&3] }

// OpaqueSize is the encoded size of a string or opaque of n bytes.
func OpaqueSize(n int) int { return 4 + n + -n&3 }

// AppendUint32 appends an unsigned integer or an enumeration.
func AppendUint32[T ~uint32](b []byte, v T) []byte {
	return binary.BigEndian.AppendUint32(b, uint32(v))
}

// AppendUint64 appends an unsigned hyper integer.
func AppendUint64[T ~uint64](b []byte, v T) []byte {
	return binary.BigEndian.AppendUint64(b, uint64(v))
}

// AppendBool appends a boolean, or the mark before optional data.
func AppendBool(b []byte, v bool) []byte {
	if v {
		return append(b, 0, 0, 0, 1)
	}
	return append(b, 0, 0, 0, 0)
}

// AppendFixed appends fixed-length opaque data.
func AppendFixed(b, data []byte) []byte {
	return append(append(b, data...), Padding(len(data))...)
}

// AppendOpaque appends variable-length opaque data.
func AppendOpaque(b, data []byte) []byte {
	return AppendFixed(AppendUint32(b, uint32(len(data))), data)
}

// AppendString appends the bytes of s, whatever their encoding.
func AppendString(b []byte, s string) []byte {
	b = AppendUint32(b, uint32(len(s)))
	return append(append(b, s...), Padding(len(s))...)
}
