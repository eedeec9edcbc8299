package format

import (
	"crypto/aes"
	"crypto/cipher"
	"crypto/hmac"
	"crypto/rand"
	"crypto/sha256"
	"encoding/binary"
	"slices"
)

const (
	macSize = 16
	// KeysSize is the length of encoded Keys.
	KeysSize = 64
)

// A MAC vouches for something that is stored in the clear.
type MAC [macSize]byte

// Keys live only inside the volume. Secrecy from the nodes does not rest on them.
type Keys struct {
	Tag   [32]byte // finds nodes that lie
	Index [32]byte // encrypts the local index
}

// NewKeys draws fresh keys.
func NewKeys() *Keys {
	var b [KeysSize]byte
	_, _ = rand.Read(b[:]) // it cannot fail
	return KeysFrom(b[:])
}

// KeysFrom undoes Keys.Bytes.
func KeysFrom(b []byte) *Keys { return &Keys{[32]byte(b), [32]byte(b[32:])} }

// Bytes returns the KeysSize bytes of k.
func (k *Keys) Bytes() []byte { return slices.Concat(k.Tag[:], k.Index[:]) }

func (k *Keys) derive(purpose byte, message []byte) []byte {
	h := hmac.New(sha256.New, k.Tag[:])
	h.Write([]byte{purpose})
	h.Write(message)
	return h.Sum(nil)
}

// Sign returns h with its MAC set.
func (k *Keys) Sign(h Header) Header {
	h.MAC = MAC(k.derive('h', h.signed()))
	return h
}

// Signed reports whether h was written with these keys.
func (k *Keys) Signed(h Header) bool {
	return hmac.Equal(h.MAC[:], k.derive('h', h.signed())[:macSize])
}

// RosterMAC returns the MAC that these keys give a roster.
func (k *Keys) RosterMAC(volume VolumeID, r Roster) MAC {
	return MAC(k.derive('r', r.appendSigned(volume[:])))
}

// A Tagger makes and checks the tags of one segment's data blocks.
type Tagger struct{ gcm cipher.AEAD }

// Tagger derives a segment's own key, which lets a block's address within the
// segment serve as the nonce.
func (k *Keys) Tagger(segment SegmentID) Tagger {
	block, _ := aes.NewCipher(k.derive('s', segment.Append(nil))) // the length is right
	gcm, _ := cipher.NewGCM(block)
	return Tagger{gcm}
}

// FrameTags serves one frame, on one goroutine.
type FrameTags struct {
	gcm   cipher.AEAD
	nonce [12]byte
}

// Frame returns the tags of one frame.
func (t Tagger) Frame(f Frame) *FrameTags {
	tags := &FrameTags{gcm: t.gcm}
	binary.BigEndian.PutUint32(tags.nonce[0:], f.Offset)
	binary.BigEndian.PutUint32(tags.nonce[4:], f.Stripes)
	return tags
}

// SetTag writes the tag at the end of the frame's n-th data block.
func (t *FrameTags) SetTag(n int, block []byte) {
	binary.BigEndian.PutUint32(t.nonce[8:], uint32(n))
	payload := len(block) - TagSize
	t.gcm.Seal(block[payload:payload], t.nonce[:], nil, block[:payload])
}

// Sound reports whether the frame's n-th data block ends in the right tag.
func (t *FrameTags) Sound(n int, block []byte) bool {
	binary.BigEndian.PutUint32(t.nonce[8:], uint32(n))
	payload := len(block) - TagSize
	_, err := t.gcm.Open(nil, t.nonce[:], block[payload:], block[:payload])
	return err == nil
}
