package xdr

import (
	"bytes"
	"errors"
	"math"
	"testing"
)

// The example in section 7 of RFC 4506.
const rfcExample = "\x00\x00\x00\x09sillyprog\x00\x00\x00" + "\x00\x00\x00\x02" + "\x00\x00\x00\x04lisp" +
	"\x00\x00\x00\x04john" + "\x00\x00\x00\x06(quit)\x00\x00"

func TestRFCExample(t *testing.T) {
	b := AppendUint32(AppendString(nil, "sillyprog"), uint32(2))
	b = AppendOpaque(AppendString(AppendString(b, "lisp"), "john"), []byte("(quit)"))
	if string(b) != rfcExample {
		t.Errorf("encoded %q", b)
	}
	for cut := range len(rfcExample) + 1 {
		d := NewDecoder([]byte(rfcExample[:cut]))
		name, kind, interpreter, owner, data := d.String(255), d.Uint32(), d.String(255), d.String(32), d.Opaque(6)
		if cut < len(rfcExample) {
			if !errors.Is(d.Err(), ErrMalformed) || data != nil {
				t.Errorf("cut at %d: data %q, error %v", cut, data, d.Err())
			}
		} else if d.Err() != nil || name != "sillyprog" || kind != 2 || interpreter != "lisp" || owner != "john" || string(data) != "(quit)" {
			t.Errorf("decoded %q %d %q %q %q, error %v", name, kind, interpreter, owner, data, d.Err())
		}
	}
}

func TestOpaqueOfEveryAlignment(t *testing.T) {
	for n := range 9 {
		data := bytes.Repeat([]byte{0xff}, n)
		b := AppendOpaque(nil, data)
		if len(b) != OpaqueSize(n) || len(b)%4 != 0 {
			t.Errorf("%d bytes took %d; OpaqueSize says %d", n, len(b), OpaqueSize(n))
		}
		d := NewDecoder(AppendBool(AppendUint64(b, uint64(1<<63+5)), true))
		if got := d.Opaque(n); !bytes.Equal(got, data) || cap(got) != n || d.Uint64() != 1<<63+5 || !d.Bool() || len(d.Rest()) != 0 {
			t.Errorf("%d bytes came back as %x, error %v", n, got, d.Err())
		}
	}
}

func TestFirstErrorSticks(t *testing.T) {
	for name, c := range map[string]struct {
		first  uint32
		decode func(*Decoder)
	}{
		"boolean":     {2, func(d *Decoder) { d.Bool() }},
		"over limit":  {4, func(d *Decoder) { d.Opaque(3) }},
		"huge length": {math.MaxUint32, func(d *Decoder) { d.Opaque(math.MaxInt) }},
	} {
		d := NewDecoder(AppendUint64(AppendUint32(nil, c.first), uint64(math.MaxUint64)))
		c.decode(d)
		first := d.Err()
		if first == nil || d.Uint32() != 0 || !errors.Is(d.Err(), first) {
			t.Errorf("%s: first %v, then %v", name, first, d.Err())
		}
	}
}
