package gf

import (
	"fmt"
	"slices"
	"testing"
)

func always(lines []line) bool { return lines[0].planes > 1 }
func never([]line) bool        { return false }

// denseSums sets the blocks after the inputs to random sums of them all.
func denseSums(f *Field, inputs, outputs int) []Sum {
	rng, sums := seeded(5), make([]Sum, outputs)
	for o := range sums {
		sums[o].Block = inputs + o
		for i := range inputs {
			sums[o].Terms = append(sums[o].Terms, Term{i, randomElement(rng, f)})
		}
	}
	return sums
}

func TestEvaluationGivesTheSameBytes(t *testing.T) {
	for _, degree := range []int{2, 3, 12, 33, MaxDegree} {
		f := NewField(degree)
		sums, m := denseSums(f, 3, maxEvaluatedLines+2), randomMatrix(seeded(6), f, 5+maxEvaluatedLines, 128)
		want, got := blocksOf(m), blocksOf(m)
		f.compile(sums, never).Run(want)
		f.compile(sums, always).Run(got)
		if !slices.EqualFunc(got, want, slices.Equal) {
			t.Errorf("degree %d: the sums differ", degree)
		}
	}
}

func TestEvaluationIsForManySumsInLargeFields(t *testing.T) {
	for _, test := range []struct {
		degree, inputs, outputs int
		evaluated               bool
	}{{12, 24, 16, true}, {12, 24, 1, false}, {6, 4, 16, false}, {2, 50, 50, false}, {1, 50, 50, false}} {
		f := NewField(test.degree)
		p := f.Compile(denseSums(f, test.inputs, test.outputs))
		blocks := f.NewMatrix(test.inputs+test.outputs, 64).Blocks()
		if allocs := testing.AllocsPerRun(100, func() { p.Run(blocks) }); p.scratch > 0 != test.evaluated || allocs > 1 {
			t.Errorf("%+v: %d planes of scratch and %v allocations", test, p.scratch, allocs)
		}
	}
}

// BenchmarkSums shows where evaluation starts to pay, in output bytes a second.
func BenchmarkSums(b *testing.B) {
	for _, size := range [][3]int{{6, 4, 16}, {6, 20, 4}, {6, 20, 12}, {7, 9, 18}, {8, 8, 24}, {8, 28, 4}, {9, 12, 16}, {12, 24, 4}, {12, 24, 16}} {
		f := NewField(size[0])
		sums, blocks := denseSums(f, size[1], size[2]), f.NewMatrix(size[1]+size[2], 6144/size[0]).Blocks()
		for _, p := range []*Program{f.compile(sums, never), f.compile(sums, always)} {
			b.Run(fmt.Sprintf("degree=%d/in=%d/out=%d/evaluated=%t", size[0], size[1], size[2], p.scratch > 0), func(b *testing.B) {
				b.SetBytes(int64(len(sums) * len(blocks[0])))
				for b.Loop() {
					p.Run(blocks)
				}
			})
		}
	}
}
