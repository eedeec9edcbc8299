package gf

import (
	"bytes"
	"testing"
)

func TestSpanRecoversTheFactorsOfASum(t *testing.T) {
	rng := seeded(4)
	for _, size := range []struct{ degree, rank, length int }{{1, 5, 9}, {3, 1, 4}, {6, 20, 33}, {13, 7, 70}} {
		f := NewField(size.degree)
		basis := randomMatrix(rng, f, size.rank, size.length)
		factors, sum := randomMatrix(rng, f, 1, size.rank)[0], f.NewVector(size.length)
		factors.Set(size.rank-1, Element{3}) // the sum must need the last row
		span := f.NewSpan(size.length)
		for i, row := range basis {
			sum.AddScaled(factors.At(i), row)
			if !span.Add(row) || span.Add(sum) {
				t.Fatalf("%v: wrong about independence at row %d", size, i)
			}
		}
		if got, ok := span.Express(sum); !ok || !bytes.Equal(got.Block(), factors.Block()) {
			t.Errorf("%v: wrong factors", size)
		}
		if rank := append(basis, sum).Rank(); rank != size.rank {
			t.Errorf("%v: rank %d", size, rank)
		}
		span.Truncate(size.rank - 1)
		if _, ok := span.Express(sum); ok || !span.Add(sum) {
			t.Errorf("%v: the span kept a row that was taken back", size)
		}
	}
}

func TestRankOfFirst(t *testing.T) {
	f := NewField(1)
	span := f.NewSpan(4)
	for _, row := range [][]byte{{0, 0, 0, 1}, {1, 2, 0, 0}, {2, 4, 1, 0}} {
		v := f.NewVector(4)
		copy(v.Block(), row)
		span.Add(v)
	}
	for n, want := range []int{0, 1, 1, 2, 3} {
		if got := span.RankOfFirst(n); got != want {
			t.Errorf("the first %d columns have rank %d, want %d", n, got, want)
		}
	}
}
