package format

import (
	"bytes"
	"slices"
	"testing"
)

func TestSecretDependsOnEveryBlockTheVolumeAndTheGeneration(t *testing.T) {
	blocks := [][]byte{{1, 2}, {3, 4}, {5, 6}}
	seen := map[key]string{sampleScheme(t, 2).KeysOfStripe(blocks).secret: "nothing"}
	for name, change := range map[string]func(*Scheme, [][]byte){
		"the first block": func(_ *Scheme, b [][]byte) { b[0] = []byte{0, 2} },
		"the last block":  func(_ *Scheme, b [][]byte) { b[2] = []byte{5, 7} },
		"the volume":      func(s *Scheme, _ [][]byte) { s.Volume[15]++ },
		"the epoch":       func(s *Scheme, _ [][]byte) { s.Epoch++ },
		"the features":    func(s *Scheme, _ [][]byte) { s.Features &^= Rotation },
	} {
		s, b := sampleScheme(t, 2), slices.Clone(blocks)
		change(s, b)
		secret := s.KeysOfStripe(b).secret
		if other, ok := seen[secret]; ok {
			t.Errorf("changing %s gives the same secret as changing %s", name, other)
		}
		seen[secret] = name
	}
}

func TestDataKeyNeedsBothTheSecretAndThePassphrase(t *testing.T) {
	s, stretch := sampleScheme(t, 2), Stretch{Passes: 1, Memory: 8, Lanes: 1, Salt: Salt{1}}
	locked, other := s.KeysOfStripe([][]byte{{1}}), s.KeysOfStripe([][]byte{{2}})
	keys, right := locked.WithNewDataKey(), stretch.Apply([]byte("right"))
	wrapped := keys.Wrap(right)
	if again, ok := locked.Unwrap(wrapped, right); !ok || *again != *keys || again.Locked() || !locked.Locked() {
		t.Fatal("the right passphrase does not give the keys back")
	}
	_, withWrong := locked.Unwrap(wrapped, stretch.Apply([]byte("wrong")))
	_, withNone := locked.Unwrap(wrapped, Passkey{})
	_, withoutSecret := other.Unwrap(wrapped, right)
	if withWrong || withNone || withoutSecret {
		t.Errorf("opened with a wrong passphrase: %t; with none: %t; with another secret: %t", withWrong, withNone, withoutSecret)
	}
	if distinct := map[key]bool{keys.header: true, keys.payload: true, keys.Index: true, keys.secret: true, keys.data: true}; len(distinct) != 5 {
		t.Error("two of the keys are the same")
	}
}

// Two restored copies of a volume can write different bytes at one address.
func TestOneAddressWithTwoSaltsSharesNoKeyStream(t *testing.T) {
	s := sampleScheme(t, 2)
	keys := s.KeysOfStripe([][]byte{{1}}).WithNewDataKey()
	var sealed [2][256]byte
	for i := range sealed {
		keys.Segment(sampleFrame.Segment, s.NewOrigin(KindJournal, true)).Frame(sampleFrame).Encrypt(0, sealed[i][:], nil)
	}
	if bytes.Equal(sealed[0][:16], sealed[1][:16]) || bytes.Contains(sealed[0][:], make([]byte, 16)) {
		t.Error("the key stream repeats, or the padding shows")
	}
}
