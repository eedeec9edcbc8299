// Package buffer recycles the large byte slices of the data path.
package buffer

import (
	"math/bits"
	"sync"
)

const (
	smallest = 12 // log2 of the smallest size class
	// headroom lets a header join a power of two without doubling the buffer.
	headroom = 64
)

var pools [bits.UintSize]sync.Pool

// A Buffer holds bytes left by an earlier user, plain text perhaps.
type Buffer struct{ B []byte }

// Get returns a buffer of n bytes.
func Get(n int) *Buffer {
	class := classOf(n)
	if b, ok := pools[class].Get().(*Buffer); ok {
		b.B = b.B[:n]
		return b
	}
	return &Buffer{B: make([]byte, n, 1<<class+headroom)}
}

func classOf(n int) int { return bits.Len(uint(max(n-headroom, 1<<smallest) - 1)) }

// Release recycles b. A buffer that a hung call may still touch must instead
// be left to the garbage collector.
func (b *Buffer) Release() {
	pools[classOf(cap(b.B))].Put(b)
}
