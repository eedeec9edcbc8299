package index

import (
	"crypto/aes"
	"crypto/cipher"
	"crypto/hmac"
	"crypto/sha256"
)

// A secret is the key from which those of the index's files are derived.
type secret [32]byte

// cipher returns AES-256-GCM under the key for one purpose, which must include
// a random salt, since nonces are counted from zero.
func (s secret) cipher(purpose string) cipher.AEAD {
	mac := hmac.New(sha256.New, s[:])
	mac.Write([]byte("lrcfs index " + purpose))
	block, _ := aes.NewCipher(mac.Sum(nil)) // the length is valid
	aead, _ := cipher.NewGCM(block)         // and so is the block size
	return aead
}
