package format

import (
	"bytes"
	"crypto/aes"
	"crypto/cipher"
	"crypto/rand"
	"encoding/binary"

	"github.com/lrcfs/lrcfs/internal/wire"
)

// A Salt is random and public. No stored one is zero.
type Salt [16]byte

// A Seed is the key from which a data segment's random rows are computed.
type Seed [32]byte

// An Origin is what was drawn at random for one segment. A part is zero if there
// is none, or if it is not known.
type Origin struct {
	Salt Salt
	Seed Seed
}

// NewOrigin draws what a new segment needs. Metadata gets no seed, since that is
// where the seeds are kept.
func (g Generation) NewOrigin(kind Kind, seeded bool) (o Origin) {
	if g.Has(Cipher) {
		_, _ = rand.Read(o.Salt[:]) // it cannot fail
	}
	if g.Has(Seeds) && kind == KindData && seeded {
		_, _ = rand.Read(o.Seed[:])
	}
	return o
}

// Append appends the parts that o has.
func (o Origin) Append(b []byte) []byte {
	if o.Salt == (Salt{}) {
		return b
	}
	b = append(b, o.Salt[:]...)
	if o.Seed != (Seed{}) {
		b = append(b, o.Seed[:]...)
	}
	return b
}

// ReadOrigin undoes Origin.Append, at the end of a value.
func ReadOrigin(r *wire.Reader) (o Origin) {
	stored := r.Rest()
	copy(o.Seed[:], stored[copy(o.Salt[:], stored):])
	if !bytes.Equal(o.Append(nil), stored) {
		r.Fail()
	}
	return o
}

func newGCM(key []byte) cipher.AEAD { return must(cipher.NewGCM(must(aes.NewCipher(key)))) }

// A SegmentCipher encrypts and decrypts the data blocks of one segment. A segment with
// no salt is in format 1, and its blocks are tagged but not encrypted.
type SegmentCipher struct {
	gcm      cipher.AEAD
	encrypts bool
	seed     cipher.Block // nil if there is none
}

// Segment derives a segment's own key, which lets a block's address within the
// segment serve as the nonce. The keys must not be locked.
func (k *Keys) Segment(id SegmentID, o Origin) SegmentCipher {
	if k.locked {
		panic("format: the keys are locked")
	}
	c := SegmentCipher{
		gcm:      newGCM(derive(k.payload, 's', Origin{Salt: o.Salt}.Append(id.Append(nil)))),
		encrypts: o.Salt != Salt{},
	}
	if o.Seed != (Seed{}) {
		c.seed = must(aes.NewCipher(o.Seed[:]))
	}
	return c
}

// A FrameCipher serves one frame, on one goroutine.
type FrameCipher struct {
	SegmentCipher
	nonce [12]byte
}

// Frame returns the cipher of one frame.
func (c SegmentCipher) Frame(f Frame) *FrameCipher {
	fc := &FrameCipher{SegmentCipher: c}
	binary.BigEndian.PutUint32(fc.nonce[0:], f.Offset)
	binary.BigEndian.PutUint32(fc.nonce[4:], f.Stripes)
	return fc
}

func (c *FrameCipher) nonceOf(n int) []byte {
	binary.BigEndian.PutUint32(c.nonce[8:], uint32(n))
	return c.nonce[:]
}

// Encrypt makes the frame's n-th data block from the start of payload, padded with zeros.
func (c *FrameCipher) Encrypt(n int, block, payload []byte) {
	size := len(block) - TagSize
	if len(payload) < size || !c.encrypts {
		clear(block[copy(block[:size], payload):size])
		payload = block
	}
	if c.encrypts {
		c.gcm.Seal(block[:0], c.nonceOf(n), payload[:size], nil)
	} else {
		c.gcm.Seal(block[size:size], c.nonceOf(n), nil, block[:size])
	}
}

// Decrypt checks the frame's n-th data block, and puts its payload into out. That
// must have room for it, and may be the block itself.
func (c *FrameCipher) Decrypt(n int, out, block []byte) (sound bool) {
	if c.encrypts {
		_, err := c.gcm.Open(out[:0], c.nonceOf(n), block, nil)
		return err == nil
	}
	size := len(block) - TagSize
	if _, err := c.gcm.Open(nil, c.nonceOf(n), block[size:], block[:size]); err != nil {
		return false
	}
	copy(out, block[:size])
	return true
}

// Seeded reports whether the random rows can be computed.
func (c SegmentCipher) Seeded() bool { return c.seed != nil }

// Random computes the given rows of a stripe, which must be all its random rows.
func (c *FrameCipher) Random(stripe int, rows [][]byte, random []int) {
	var counter [aes.BlockSize]byte
	copy(counter[:], c.nonceOf(stripe))
	stream := cipher.NewCTR(c.seed, counter[:])
	for _, row := range random {
		clear(rows[row])
		stream.XORKeyStream(rows[row], rows[row])
	}
}
