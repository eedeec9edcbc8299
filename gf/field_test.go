package gf

import (
	"crypto/sha256"
	"fmt"
	"math/rand/v2"
	"testing"
)

func seeded(seed uint64) *rand.Rand { return rand.New(rand.NewPCG(seed, 0)) }

func fill(rng *rand.Rand, b []byte) []byte {
	for i := range b {
		b[i] = byte(rng.Uint32())
	}
	return b
}

func randomElement(rng *rand.Rand, f *Field) (a Element) {
	fill(rng, a[:f.degree])
	return a
}

func mustPanic(t *testing.T, name string, call func()) {
	t.Helper()
	defer func() {
		if recover() == nil {
			t.Errorf("%s did not panic", name)
		}
	}()
	call()
}

func TestBytesAgreeWithShiftAndAdd(t *testing.T) {
	for a := range 256 {
		for b := range 256 {
			want := 0
			for bit := 7; bit >= 0; bit-- {
				want = want<<1 ^ want>>7*0x11d ^ b>>bit&1*a
			}
			if got := Mul(byte(a), byte(b)); got != byte(want) {
				t.Fatalf("%#x·%#x = %#x, want %#x", a, b, got, want)
			}
		}
		if a > 0 && Mul(byte(a), Inv(byte(a))) != 1 {
			t.Fatalf("wrong inverse of %#x", a)
		}
		if Exp(a+1) != Mul(Exp(a), 2) {
			t.Fatalf("wrong power %d", a+1)
		}
	}
}

func TestEveryDegree(t *testing.T) {
	rng, moduli := seeded(1), sha256.New()
	for degree := 1; degree <= MaxDegree; degree++ {
		f := NewField(degree)
		moduli.Write(f.modulus[:degree])
		for range 8 {
			a, b, c := randomElement(rng, f), randomElement(rng, f), randomElement(rng, f)
			if f.Mul(f.Mul(a, b), c) != f.Mul(a, f.Mul(c, b)) || f.Mul(a, f.Add(b, c)) != f.Add(f.Mul(a, b), f.Mul(a, c)) {
				t.Fatalf("degree %d: not a commutative ring", degree)
			}
			if a != (Element{}) && f.Mul(a, f.Inv(a)) != (Element{1}) {
				t.Fatalf("degree %d: wrong inverse of %x", degree, a[:degree])
			}
		}
	}
	// Stored data depends on the moduli: this digest must never change.
	const want = "f254d93dedfacb36534e5f805513c8298a27c3dd137df4748763c84ec1d0cd5a"
	if got := fmt.Sprintf("%x", moduli.Sum(nil)); got != want {
		t.Errorf("the moduli have the digest %s, want %s", got, want)
	}
}

// There are (256²-256)/2 irreducible monic quadratics, 128 for each middle
// coefficient other than zero.
func TestIrreducibleCountsQuadratics(t *testing.T) {
	for middle, want := range map[byte]int{0: 0, 1: 128, 0x53: 128} {
		count := 0
		for c := range 256 {
			if (&Field{2, Element{byte(c), middle}}).irreducible() {
				count++
			}
		}
		if count != want {
			t.Errorf("%d of x²+%#x·x+c are irreducible, want %d", count, middle, want)
		}
	}
}

func TestIrreducibleFindsFactorsWithoutRoots(t *testing.T) {
	m := NewField(3).modulus
	square := &Field{6, Element{0: Mul(m[0], m[0]), 2: Mul(m[1], m[1]), 4: Mul(m[2], m[2])}}
	if square.irreducible() {
		t.Error("the square of a cubic passed for irreducible")
	}
}

func TestMisusePanics(t *testing.T) {
	f := NewField(2)
	mustPanic(t, "degree 0", func() { NewField(0) })
	mustPanic(t, "too high a degree", func() { NewField(MaxDegree + 1) })
	mustPanic(t, "1/0", func() { f.Inv(Element{}) })
	mustPanic(t, "unequal vectors", func() { f.NewVector(1).AddScaled(Element{1}, f.NewVector(65)) })
	mustPanic(t, "unequal fields", func() { f.NewVector(1).AddScaled(Element{1}, NewField(1).NewVector(1)) })
	mustPanic(t, "a vector too long for its span", func() { f.NewSpan(1).Add(f.NewVector(2)) })
	mustPanic(t, "a sum that reads its block", func() { f.Compile([]Sum{{0, []Term{{0, Element{1}}}}}) })
	p := f.Compile([]Sum{{0, []Term{{1, Element{2, 3}}}}})
	mustPanic(t, "an unknown kernel", func() { p.Using("abacus") })
	for _, sizes := range [][2]int{{128, 0}, {0, 0}, {128, 256}, {64, 64}, {130, 130}} {
		mustPanic(t, fmt.Sprint("blocks of ", sizes), func() { p.Run([][]byte{make([]byte, sizes[0]), make([]byte, sizes[1])}) })
	}
	mustPanic(t, "too few blocks", func() { p.Run([][]byte{make([]byte, 128)}) })
}
