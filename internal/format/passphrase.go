package format

import (
	"crypto/cipher"
	"crypto/hkdf"
	"crypto/rand"
	"crypto/sha256"
	"encoding/binary"
	"slices"

	"golang.org/x/crypto/argon2"

	"github.com/lrcfs/lrcfs/internal/wire"
)

// A Stretch is how Argon2id turns a passphrase into a key.
type Stretch struct {
	Passes uint32
	Memory uint32 // KiB
	Lanes  uint8
	Salt   Salt
}

// The bounds keep whoever can write every node from exhausting this host.
const (
	maxPasses = 64
	maxMemory = 4 << 20
)

// IsZero reports whether there is no passphrase.
func (s Stretch) IsZero() bool { return s == Stretch{} }

func (s Stretch) append(b []byte) []byte {
	b = binary.BigEndian.AppendUint32(binary.BigEndian.AppendUint32(b, s.Passes), s.Memory)
	return append(append(b, s.Lanes), s.Salt[:]...)
}

func readStretch(r *wire.Reader) Stretch {
	s := Stretch{Passes: r.U32(), Memory: r.U32(), Lanes: r.U8()}
	copy(s.Salt[:], r.Bytes(len(s.Salt)))
	sound := 1 <= s.Passes && s.Passes <= maxPasses && s.Lanes >= 1 && 8*uint32(s.Lanes) <= s.Memory && s.Memory <= maxMemory
	if !sound && !s.IsZero() {
		r.Fail()
	}
	return s
}

// A Passkey is a passphrase after stretching. The zero value stands for none.
type Passkey struct {
	Stretch
	key []byte
}

// NewPasskey stretches a passphrase with a fresh salt, at the cost that RFC 9106
// recommends where memory is limited. An empty one gives the zero Passkey.
func NewPasskey(passphrase []byte) Passkey {
	if len(passphrase) == 0 {
		return Passkey{}
	}
	s := Stretch{Passes: 3, Memory: 64 << 10, Lanes: 4}
	_, _ = rand.Read(s.Salt[:]) // it cannot fail
	return s.Apply(passphrase)
}

// Apply stretches a passphrase, unless the volume has none.
func (s Stretch) Apply(passphrase []byte) Passkey {
	if s.IsZero() {
		return Passkey{}
	}
	return Passkey{s, argon2.IDKey(passphrase, s.Salt[:], s.Passes, s.Memory, s.Lanes, uint32(len(key{})))}
}

// A WrappedKey is a generation's data key, encrypted.
type WrappedKey [len(key{}) + TagSize]byte

// wrapper depends on the secret too, so that nodes which cannot decode cannot test
// a guess. Its key encrypts only ever this one data key, so the nonce is zero.
func (k *Keys) wrapper(p Passkey) (gcm cipher.AEAD, nonce []byte) {
	gcm = newGCM(must(hkdf.Key(sha256.New, slices.Concat(k.secret[:], p.key), nil, "lrcfs wrap", len(key{}))))
	return gcm, make([]byte, gcm.NonceSize())
}

// Wrap encrypts the data key.
func (k *Keys) Wrap(p Passkey) WrappedKey {
	gcm, nonce := k.wrapper(p)
	return WrappedKey(gcm.Seal(nil, nonce, k.data[:], nil))
}

// Unwrap returns the keys unlocked, or false if the passkey is wrong.
func (k *Keys) Unwrap(w WrappedKey, p Passkey) (*Keys, bool) {
	gcm, nonce := k.wrapper(p)
	data, err := gcm.Open(nil, nonce, w[:], nil)
	if err != nil {
		return nil, false
	}
	return k.withDataKey(key(data)), true
}
