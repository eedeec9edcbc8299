// Package plans remembers the plans that were used last to decode and to repair,
// since making one takes linear algebra.
package plans

import (
	lru "github.com/hashicorp/golang-lru/v2"

	"github.com/lrcfs/lrcfs/lrc"
)

// A key says which rows are at hand, and what is wanted of them.
type key struct {
	layout       lrc.Layout
	nodes        lrc.Set // whole nodes, unless rows is set
	rows         string  // for each row, 1 if it is at hand and 2 if it is wanted
	seeded       bool    // the random rows are at hand, whatever the nodes
	first, count int     // the data blocks that are wanted
}

type outcome struct {
	plan *lrc.Plan
	err  error
}

var cache, _ = lru.New[key, outcome](256) // fails only for a size below 1

func cached(k key, build func() (*lrc.Plan, error)) (*lrc.Plan, error) {
	o, ok := cache.Get(k)
	if !ok {
		o.plan, o.err = build()
		cache.Add(k, o)
	}
	return o.plan, o.err
}

// Decoder returns the plan for a range of data blocks, which may wrap round, or
// nil if the nodes do not suffice. With seeded, the random rows need no node.
func Decoder(code *lrc.Code, nodes lrc.Set, seeded bool, first, count int) *lrc.Plan {
	plan, _ := cached(key{layout: code.Layout(), nodes: nodes, seeded: seeded, first: first, count: count}, func() (*lrc.Plan, error) {
		have := code.RowsOf(nodes)
		for _, row := range code.RandomRows() {
			have[row] = have[row] || seeded
		}
		return code.Decoder(have, span(first, count, code.Secure()))
	})
	return plan
}

// RowDecoder is Decoder for all data blocks, from any rows.
func RowDecoder(code *lrc.Code, have lrc.Rows) *lrc.Plan {
	plan, _ := cached(key{layout: code.Layout(), rows: pack(have, nil), count: code.Secure()}, func() (*lrc.Plan, error) {
		return code.Decoder(have, span(0, code.Secure(), code.Secure()))
	})
	return plan
}

// Repairer is code.Repairer for wanted rows in ascending order.
func Repairer(code *lrc.Code, have lrc.Rows, want []int) (*lrc.Plan, error) {
	return cached(key{layout: code.Layout(), rows: pack(have, want)}, func() (*lrc.Plan, error) { return code.Repairer(have, want) })
}

func span(first, count, modulus int) []int {
	list := make([]int, count)
	for i := range list {
		list[i] = (first + i) % modulus
	}
	return list
}

func pack(have lrc.Rows, want []int) string {
	b := make([]byte, len(have))
	for row, ok := range have {
		if ok {
			b[row] = 1
		}
	}
	for _, row := range want {
		b[row] |= 2
	}
	return string(b)
}
