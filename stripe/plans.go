package stripe

import (
	"github.com/lrcfs/lrcfs/lrc"
)

// A planKey says which rows are at hand, and what is wanted of them.
type planKey struct {
	layout       lrc.Layout
	nodes        lrc.Set // whole nodes, unless rows is set
	rows         string
	first, count int  // data blocks
	random       bool // the random rows that are not at hand, instead
}

// decoder returns the plan for a range of data blocks, or nil if the nodes
// do not suffice.
func (s *Store) decoder(code *lrc.Code, nodes lrc.Set, first, count int) *lrc.Plan {
	return s.plan(planKey{layout: code.Layout(), nodes: nodes, first: first, count: count}, func() (*lrc.Plan, error) {
		return code.Decoder(code.RowsOf(nodes), span(first, count, code.Secure()))
	})
}

// rowDecoder returns the plan for all data blocks from any rows.
func (s *Store) rowDecoder(code *lrc.Code, have lrc.Rows) *lrc.Plan {
	return s.plan(planKey{layout: code.Layout(), rows: pack(have)}, func() (*lrc.Plan, error) {
		return code.Decoder(have, span(0, code.Secure(), code.Secure()))
	})
}

// randomFinder returns the plan for want, the random rows that are not in have.
func (s *Store) randomFinder(code *lrc.Code, have lrc.Rows, want []int) *lrc.Plan {
	return s.plan(planKey{layout: code.Layout(), rows: pack(have), random: true}, func() (*lrc.Plan, error) {
		return code.Repairer(have, want)
	})
}

func (s *Store) plan(key planKey, build func() (*lrc.Plan, error)) *lrc.Plan {
	plan, ok := s.plans.Get(key)
	if !ok {
		plan, _ = build() // the only failure is too low a rank, which nil stands for
		s.plans.Add(key, plan)
	}
	return plan
}

func span(first, count, modulus int) []int {
	list := make([]int, count)
	for i := range list {
		list[i] = (first + i) % modulus
	}
	return list
}

func pack(rows lrc.Rows) string {
	b := make([]byte, len(rows))
	for i, have := range rows {
		if have {
			b[i] = 1
		}
	}
	return string(b)
}
