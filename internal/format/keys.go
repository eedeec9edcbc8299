package format

import (
	"crypto/hkdf"
	"crypto/hmac"
	"crypto/rand"
	"crypto/sha256"
	"slices"
)

const (
	macSize = 16
	// KeysSize is the length of the keys that format 1 stores.
	KeysSize = 64
)

// A MAC vouches for something that is stored in the clear.
type MAC [macSize]byte

type key = [32]byte

// Keys are those of one generation. They never change once they are made.
type Keys struct {
	Index [32]byte // encrypts the local index

	header  key // signs headers and rosters
	payload key // gives each segment's key
	locked  bool

	secret, data key // only with the cipher
}

// NewKeys draws the keys of a generation of format 1.
func NewKeys() *Keys {
	var b [KeysSize]byte
	_, _ = rand.Read(b[:]) // it cannot fail
	return KeysFrom(b[:])
}

// KeysFrom undoes Keys.Bytes.
func KeysFrom(b []byte) *Keys { return &Keys{header: key(b), payload: key(b), Index: key(b[32:])} }

// Bytes returns the KeysSize bytes that format 1 stores.
func (k *Keys) Bytes() []byte { return slices.Concat(k.header[:], k.Index[:]) }

// KeysOfStripe derives a generation's secret from the random rows and the data
// blocks of its key stripe. The keys are locked until they have a data key.
func (s *Scheme) KeysOfStripe(blocks [][]byte) *Keys {
	secret := key(must(hkdf.Extract(sha256.New, slices.Concat(blocks...), s.Append(slices.Clone(s.Volume[:])))))
	return &Keys{secret: secret, header: expand(secret, "lrcfs header"), locked: true}
}

// Locked reports whether the keys serve only to check headers and rosters.
func (k *Keys) Locked() bool { return k.locked }

// WithNewDataKey returns the keys of a generation that is being begun.
func (k *Keys) WithNewDataKey() *Keys {
	var data key
	_, _ = rand.Read(data[:]) // it cannot fail
	return k.withDataKey(data)
}

func (k *Keys) withDataKey(data key) *Keys {
	return &Keys{
		secret: k.secret, header: k.header,
		data: data, payload: expand(data, "lrcfs payload"), Index: expand(data, "lrcfs index"),
	}
}

func expand(from key, purpose string) key {
	return key(must(hkdf.Expand(sha256.New, from[:], purpose, len(key{}))))
}

// must is for calls that fail only on a length that is wrong.
func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func derive(from key, purpose byte, message []byte) []byte {
	h := hmac.New(sha256.New, from[:])
	h.Write([]byte{purpose})
	h.Write(message)
	return h.Sum(nil)
}

// Sign returns h with its MAC set.
func (k *Keys) Sign(h Header) Header {
	h.MAC = MAC(derive(k.header, 'h', h.signed()))
	return h
}

// Signed reports whether h was written with these keys.
func (k *Keys) Signed(h Header) bool {
	return hmac.Equal(h.MAC[:], derive(k.header, 'h', h.signed())[:macSize])
}

// KeyHeader returns the header of a copy of the key stripe. It follows from the
// secret, so a copy that every node has lost can be made again.
func (k *Keys) KeyHeader(f Frame) Header {
	return k.Sign(Header{Frame: f, Salt: Salt(derive(k.header, 'k', f.Segment.Append(nil)))})
}

// RosterMAC returns the MAC that these keys give a roster.
func (k *Keys) RosterMAC(volume VolumeID, r Roster) MAC {
	return MAC(derive(k.header, 'r', r.appendSigned(volume[:])))
}
