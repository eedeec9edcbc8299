package stripe

import (
	"crypto/aes"
	"crypto/cipher"
	"crypto/rand"
	"io"
)

// A generator makes random rows that are recorded nowhere. Its key comes from the
// kernel, and the user's source is only added, so no source can make them worse.
type generator struct {
	stream  cipher.Stream
	entropy io.Reader
}

func (s *Store) newGenerator() generator {
	var key [32]byte
	_, _ = rand.Read(key[:])          // it cannot fail
	block, _ := aes.NewCipher(key[:]) // the length is right
	return generator{cipher.NewCTR(block, make([]byte, aes.BlockSize)), s.entropy}
}

func (g generator) fill(block []byte) error {
	if g.entropy == nil {
		clear(block)
	} else if _, err := io.ReadFull(g.entropy, block); err != nil {
		return err
	}
	g.stream.XORKeyStream(block, block)
	return nil
}
