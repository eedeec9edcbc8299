package stripe

import (
	"iter"
	"slices"

	"github.com/lrcfs/lrcfs/internal/plans"
	"github.com/lrcfs/lrcfs/lrc"
)

// maxGuesses bounds the search for the nodes that lie about one stripe.
const maxGuesses = 600

// guesses yields sets of nodes to distrust: those that have lied already, then
// none, then each one, each pair, and so on.
func guesses(code *lrc.Code, nodes, liars lrc.Set) iter.Seq[lrc.Set] {
	return func(yield func(lrc.Set) bool) {
		if liars != 0 && !yield(liars) {
			return
		}
		left := maxGuesses
		var choose func(chosen lrc.Set, from []int, more int) bool
		choose = func(chosen lrc.Set, from []int, more int) bool {
			if more == 0 {
				left--
				return left >= 0 && yield(chosen)
			}
			for k, i := range from {
				if !choose(chosen.With(i), from[k+1:], more-1) {
					return false
				}
			}
			return true
		}
		for size := range code.Distance() {
			if !choose(0, nodes.Nodes(), size) {
				return
			}
		}
	}
}

// without returns the rows at hand, less some.
func without(have lrc.Rows, rows []int) lrc.Rows {
	have = slices.Clone(have)
	for _, row := range rows {
		have[row] = false
	}
	return have
}

// recoverRandom puts a stripe's random rows into the same rows of out.
func recoverRandom(code *lrc.Code, have lrc.Rows, rows, out [][]byte) bool {
	var want []int
	var wanted [][]byte
	for _, row := range code.RandomRows() {
		if have[row] {
			copy(out[row], rows[row])
		} else {
			want, wanted = append(want, row), append(wanted, out[row])
		}
	}
	if len(want) == 0 {
		return true
	}
	plan, err := plans.Repairer(code, have, want)
	if err == nil {
		plan.Apply(rows, wanted)
	}
	return err == nil
}
