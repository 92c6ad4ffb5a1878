// Package buffers pools the memory that file data passes through.
package buffers

import (
	"math/bits"
	"sync"
)

// A size class holds a power of two and the headers around it, so that the
// usual transfer sizes waste little.
const (
	smallestClassBits = 9
	largestClassBits  = 20
	headroom          = 512
	largestHeadroom   = 16 << 10
)

var pools [largestClassBits - smallestClassBits + 1]sync.Pool

// Buffer is pooled memory. It holds old data, so pass on only what was written.
type Buffer struct {
	Bytes []byte
	pool  *sync.Pool // nil if it is too large for any
}

// classOf returns the pool for size, and the capacity of its buffers.
func classOf(size int) (*sync.Pool, int) {
	class := max(bits.Len(uint(max(size-headroom-1, 0)))-smallestClassBits, 0)
	switch largest := 1<<largestClassBits + largestHeadroom; {
	case size > largest:
		return nil, size
	case class >= len(pools)-1:
		return &pools[len(pools)-1], largest
	}
	return &pools[class], 1<<(class+smallestClassBits) + headroom
}

// Cost is the memory that Get(size) takes.
func Cost(size int) int {
	_, capacity := classOf(size)
	return capacity
}

// Get returns a buffer of size bytes.
func Get(size int) *Buffer {
	pool, capacity := classOf(size)
	if pool != nil {
		if b, ok := pool.Get().(*Buffer); ok {
			b.Bytes = b.Bytes[:size]
			return b
		}
	}
	return &Buffer{make([]byte, size, capacity), pool}
}

// Release gives b back. It does nothing to nil.
func (b *Buffer) Release() {
	if b != nil && b.pool != nil {
		b.pool.Put(b)
	}
}
