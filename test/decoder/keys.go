package decoder

import (
	"bytes"
	"crypto/aes"
	"crypto/cipher"
	"crypto/hkdf"
	"crypto/hmac"
	"crypto/sha256"
	"slices"

	"golang.org/x/crypto/argon2"
)

const (
	keySize  = 32
	macSize  = 16
	saltSize = 16
	tagSize  = 16
)

// Keys are those of a generation. Format 1 has no Secret and no Data.
type Keys struct {
	Secret, Header       []byte
	Data, Payload, Index []byte // nil if the data key does not unwrap
}

// Derive returns the keys that would follow from the random rows and data blocks
// of a key stripe. It uses nothing else but what every node's identity shows.
func (v *Volume) Derive(blocks [][]byte, passphrase string) (k Keys) {
	if !v.has(featureCipher) {
		c := cursor(blocks[v.code.random])
		k.Header, k.Index = c.take(keySize), c.take(keySize)
		k.Payload = k.Header
		return k
	}
	k.Secret = must(hkdf.Extract(sha256.New, slices.Concat(blocks...), slices.Concat(v.id, v.stored)))
	k.Header = expand(k.Secret, "lrcfs header")
	var passkey []byte
	if s := v.stretch; s.passes > 0 {
		passkey = argon2.IDKey([]byte(passphrase), s.salt, uint32(s.passes), uint32(s.memory), uint8(s.lanes), keySize)
	}
	wrapping := must(hkdf.Key(sha256.New, slices.Concat(k.Secret, passkey), nil, "lrcfs wrap", keySize))
	if data, err := gcm(wrapping).Open(nil, make([]byte, 12), v.wrapped, nil); err == nil {
		k.Data, k.Payload, k.Index = data, expand(data, "lrcfs payload"), expand(data, "lrcfs index")
	}
	return k
}

func expand(key []byte, info string) []byte { return must(hkdf.Expand(sha256.New, key, info, keySize)) }

func gcm(key []byte) cipher.AEAD { return must(cipher.NewGCM(must(aes.NewCipher(key)))) }

func hash(key []byte, letter byte, parts ...[]byte) []byte {
	h := hmac.New(sha256.New, key)
	h.Write(append([]byte{letter}, slices.Concat(parts...)...))
	return h.Sum(nil)
}

func (h header) cipher(payloadKey []byte) cipher.AEAD {
	return gcm(hash(payloadKey, 's', h.segment.bytes(), h.salt))
}

func (f frame) nonce(block int) []byte { return appendU32(nil, f.offset, f.stripes, block) }

func (v *Volume) keyFrame(sequence int) frame {
	return frame{segment{v.epoch, sequence, kindKeys}, v.firstFrame(), 1}
}

func (v *Volume) checkKeySegments(first Stripe) {
	if !v.has(featureCipher) {
		v.payload(v.keyFrame(0))
		return
	}
	for sequence := range 3 {
		f := v.keyFrame(sequence)
		h := v.header(f.segment, f.offset)
		check(h.frame == f && bytes.Equal(h.salt, hash(v.Keys.Header, 'k', f.segment.bytes())[:saltSize]), "the header of %s", f.name())
		check(slices.EqualFunc(v.stripes(f)[0].Rows, first.Rows, bytes.Equal), "the blocks of %s", f.name())
	}
}
