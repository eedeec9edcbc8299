// Package buffer recycles the large byte slices of the data path.
package buffer

import (
	"math/bits"
	"sync"
)

const smallest = 12 // log2 of the smallest size class

var pools [bits.UintSize]sync.Pool

// A Buffer holds bytes left by an earlier user, plain text perhaps.
type Buffer struct{ B []byte }

// Get returns a buffer of n bytes.
func Get(n int) *Buffer {
	class := bits.Len(uint(max(n, 1<<smallest) - 1))
	if b, ok := pools[class].Get().(*Buffer); ok {
		b.B = b.B[:n]
		return b
	}
	return &Buffer{B: make([]byte, n, 1<<class)}
}

// Release recycles b. A buffer that a hung call may still touch must instead
// be left to the garbage collector.
func (b *Buffer) Release() {
	pools[bits.Len(uint(cap(b.B)-1))].Put(b)
}
