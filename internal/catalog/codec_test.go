package catalog

import (
	"errors"
	"math/rand/v2"
	"reflect"
	"testing"
	"unsafe"
)

func storedRecords() []record {
	return []record{
		&header{}, new(Index), &Export{}, &Inode{}, &Entry{}, &listed{}, &fileRef{}, &Update{}, &Receipt{}, &receiptRef{},
		&logEntry{}, &membership{}, new(groupID), &nodeFile{},
	}
}

// fill gives every field, exported or not, a value that is not zero. So a field
// that a codec forgets fails the round trip.
func fill(t *testing.T, v reflect.Value, rng *rand.Rand) {
	v = reflect.NewAt(v.Type(), unsafe.Pointer(v.UnsafeAddr())).Elem()
	switch {
	case v.CanInt():
		v.SetInt(int64(rng.Uint64()) | 1)
	case v.CanUint():
		v.SetUint(rng.Uint64() | 1)
	case v.Kind() == reflect.Bool:
		v.SetBool(true)
	case v.Kind() == reflect.String:
		v.SetString(string([]byte{0xff, 0, byte(rng.Uint32())}))
	case v.Kind() == reflect.Slice:
		v.Set(reflect.MakeSlice(v.Type(), 2, 2))
		fallthrough
	case v.Kind() == reflect.Array:
		for i := range v.Len() {
			fill(t, v.Index(i), rng)
		}
	case v.Kind() == reflect.Struct:
		for i := range v.NumField() {
			fill(t, v.Field(i), rng)
		}
	default:
		t.Fatalf("cannot fill a %v", v.Type())
	}
}

// eachSample visits a filled record of each kind, with a way to get an empty one.
func eachSample(t *testing.T, visit func(t *testing.T, sample record, empty func() record)) {
	for _, sample := range storedRecords() {
		value := reflect.ValueOf(sample).Elem()
		t.Run(value.Type().Name(), func(t *testing.T) {
			fill(t, value, rand.New(rand.NewPCG(1, 2)))
			switch r := sample.(type) { // these are not stored
			case *nodeFile:
				r.path = ""
			case *Update:
				r.Change.Size = 0
			}
			visit(t, sample, func() record { return reflect.New(value.Type()).Interface().(record) })
		})
	}
}

func TestRecordsSurviveARoundTrip(t *testing.T) {
	eachSample(t, func(t *testing.T, sample record, empty func() record) {
		got := empty()
		check(t, decode(encode(sample), got))
		if !reflect.DeepEqual(got, sample) {
			t.Fatalf("got  %+v\nwant %+v", got, sample)
		}
	})
}

func TestDamagedRecordsAreRefused(t *testing.T) {
	eachSample(t, func(t *testing.T, sample record, empty func() record) {
		data := encode(sample)
		for size := range data {
			if err := decode(data[:size], empty()); !errors.Is(err, errDamaged) {
				t.Fatalf("%d of %d bytes give %v", size, len(data), err)
			}
		}
		if err := decode(append(data, 0), empty()); !errors.Is(err, errDamaged) {
			t.Fatalf("a byte too many gives %v", err)
		}
		// A wrong byte may pass for another value, but must not crash the reader.
		for i := 1; i < len(data); i++ {
			data[i] ^= 0xff
			if err := decode(data, empty()); err != nil && !errors.Is(err, errDamaged) {
				t.Fatalf("damage at %d gives %v", i, err)
			}
			data[i] ^= 0xff
		}
		data[0] = 99
		wantError(t, decode(data, empty()), "format 99 is unknown")
	})
}
