package stripe

import (
	"crypto/aes"
	"crypto/cipher"
	"crypto/rand"
	"fmt"
	"io"
	"sync"
)

// A randomSource fills the random rows.
type randomSource interface{ fill(block []byte) error }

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

// A keystream's key comes from the kernel and is never stored.
type keystream struct{ stream cipher.Stream }

func newKeystream() keystream {
	var key [32]byte
	_, _ = rand.Read(key[:])          // it cannot fail
	block, _ := aes.NewCipher(key[:]) // the length is right
	return keystream{cipher.NewCTR(block, make([]byte, aes.BlockSize))}
}

func (k keystream) fill(block []byte) error {
	clear(block)
	k.stream.XORKeyStream(block, block)
	return nil
}
