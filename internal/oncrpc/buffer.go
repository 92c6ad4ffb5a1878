package oncrpc

import (
	"math/bits"
	"sync"
)

// A size class holds a power of two and the headers around it, so that the
// usual transfer sizes waste little.
const (
	smallestClassBits = 9
	largestClassBits  = 20
	classHeadroom     = 512
)

var pools [largestClassBits - smallestClassBits + 1]sync.Pool

// buffer is pooled memory. It holds old messages, so send only what was written.
type buffer struct {
	bytes []byte
	pool  *sync.Pool // nil if it is too large for any
}

func classOf(size int) int {
	if size > MaxPayload && size <= MaxRecord {
		return len(pools) - 1
	}
	return max(bits.Len(uint(max(size-classHeadroom-1, 0)))-smallestClassBits, 0)
}

// capacityFor is the memory that newBuffer(size) takes.
func capacityFor(size int) int {
	class := classOf(size)
	if class >= len(pools)-1 {
		return max(size, MaxRecord)
	}
	return 1<<(class+smallestClassBits) + classHeadroom
}

// newBuffer returns an empty buffer with room for size bytes.
func newBuffer(size int) *buffer {
	class := classOf(size)
	if class >= len(pools) {
		return &buffer{bytes: make([]byte, 0, size)}
	}
	if b, ok := pools[class].Get().(*buffer); ok {
		return b
	}
	return &buffer{bytes: make([]byte, 0, capacityFor(size)), pool: &pools[class]}
}

func (b *buffer) release() {
	if b != nil && b.pool != nil {
		b.bytes = b.bytes[:0]
		b.pool.Put(b)
	}
}
