package stripe

import (
	"crypto/aes"
	"crypto/cipher"
	"crypto/rand"
	"fmt"
	"io"
	"sync"
)

// entropy draws from a device that the user trusts.
type entropy struct {
	mu     sync.Mutex
	source io.Reader
}

func (e *entropy) fill(block []byte) error {
	e.mu.Lock()
	defer e.mu.Unlock()
	if _, err := io.ReadFull(e.source, block); err != nil {
		return fmt.Errorf("reading the entropy source: %w", err)
	}
	return nil
}

// newKeystream returns a filler of random rows. Its key comes from the kernel and
// is never stored.
func newKeystream() func(block []byte) error {
	var key [32]byte
	_, _ = rand.Read(key[:])          // it cannot fail
	block, _ := aes.NewCipher(key[:]) // the length is right
	stream := cipher.NewCTR(block, make([]byte, aes.BlockSize))
	return func(block []byte) error {
		clear(block)
		stream.XORKeyStream(block, block)
		return nil
	}
}
