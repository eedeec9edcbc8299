package gf

import (
	"bytes"
	"math/rand/v2"
	"testing"
)

// randomSums favours what the compiler treats specially: zeros, ones, factors
// in GF(256), and neighbours with the same inputs, even when one feeds the next.
func randomSums(rng *rand.Rand, f *Field, blocks int) []Sum {
	var sums []Sum
	order := rng.Perm(blocks)
	for range 10 {
		if rng.IntN(3) == 0 {
			order = rng.Perm(blocks)
		}
		pair := rng.Perm(3)
		sum := Sum{order[pair[0]], []Term{{order[pair[1]], Element{byte(rng.IntN(2))}}}}
		for _, block := range order[3:] {
			factors := []Element{{}, {1}, {7}, randomElement(rng, f), randomElement(rng, f), randomElement(rng, f)}
			sum.Terms = append(sum.Terms, Term{block, factors[rng.IntN(len(factors))]})
		}
		sums = append(sums, sum)
	}
	return sums
}

func randomMatrix(rng *rand.Rand, f *Field, rows, columns int) Matrix {
	m := f.NewMatrix(rows, columns)
	for _, row := range m {
		for i := range columns {
			row.Set(i, randomElement(rng, f))
		}
	}
	return m
}

func blocksOf(m Matrix) (blocks [][]byte) {
	for _, row := range m {
		blocks = append(blocks, bytes.Clone(row.Block()))
	}
	return blocks
}

func TestProgramsAgreeWithArithmetic(t *testing.T) {
	rng := seeded(3)
	for trial := range 60 {
		f := NewField(1 + trial%7)
		m := randomMatrix(rng, f, 3+trial%4, 64)
		sums := randomSums(rng, f, len(m))
		results := map[string][][]byte{}
		for _, name := range Kernels() {
			results[name] = blocksOf(m)
			f.Compile(sums).Using(name).Run(results[name])
			results[name+" by evaluation"] = blocksOf(m)
			f.compile(sums, always).Using(name).Run(results[name+" by evaluation"])
		}
		for _, sum := range sums {
			for i := range 64 {
				var total Element
				for _, term := range sum.Terms {
					total = f.Add(total, f.Mul(term.Factor, m[term.Block].At(i)))
				}
				m[sum.Block].Set(i, total)
			}
		}
		for name, blocks := range results {
			for i, block := range blocks {
				if !bytes.Equal(block, m[i].Block()) {
					t.Fatalf("trial %d, %s: block %d is wrong", trial, name, i)
				}
			}
		}
	}
}

func TestZeroFactorsReadNothing(t *testing.T) {
	f := NewField(2)
	out := bytes.Repeat([]byte{1}, 128)
	f.Compile([]Sum{{0, []Term{{1, Element{}}}}}).Run([][]byte{out, nil})
	if !bytes.Equal(out, make([]byte, 128)) {
		t.Error("an empty sum is not zero")
	}
}
