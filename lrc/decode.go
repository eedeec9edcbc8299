package lrc

import (
	"errors"
	"fmt"
	"slices"

	"github.com/lrcfs/lrcfs/gf"
)

// ErrRank means that the rows at hand do not determine the blocks wanted.
var ErrRank = errors.New("too few independent rows")

// Decoder plans how to get data blocks, numbered from 0 to Secure()-1, from the
// rows at hand, or returns an error that wraps [ErrRank].
//
// A data block is its own row less a combination of the random rows, and the
// plan reads no more if those are there. It recovers missing ones within their
// group if it can, and otherwise from Dimension nodes' worth of rows.
func (c *Code) Decoder(have Rows, want []int) (*Plan, error) {
	var needed []int
	if len(want) > 0 {
		needed = c.RandomRows()
	}
	for _, block := range want {
		if block < 0 || block >= c.secure() {
			return nil, fmt.Errorf("data block %d is not between 0 and %d", block, c.secure()-1)
		}
		needed = append(needed, c.symbolRow(c.random+block))
	}
	s := c.newSolver(have, len(want))
	if err := s.obtain(needed); err != nil {
		return nil, err
	}
	blocks := make([]int, len(needed))
	for i, row := range needed {
		blocks[i] = s.block[row]
	}
	p := precoding{inputs: blocks[:min(c.random, len(blocks))], factors: func(symbol int) gf.Vector { return c.masks[symbol] }}
	for i, block := range want {
		masked := gf.Term{Block: blocks[c.random+i], Factor: gf.Element{1}}
		p.outputs = append(p.outputs, output{c.random + block, c.rows() + i, []gf.Term{masked}})
	}
	sums, scratch := c.precode(p, c.rows()+s.outputs+s.scratch)
	s.sums, s.scratch = append(s.sums, sums...), s.scratch+scratch
	return s.plan(), nil
}

// Repairer plans how to rebuild distinct rows that are not at hand, or returns
// an error that wraps [ErrRank].
//
// One whole node is rebuilt from the least that its local code allows, if its
// helpers have those rows. Otherwise each row comes from its own group if that
// suffices, whatever the state of the other groups, and else from Dimension
// nodes' worth of rows.
func (c *Code) Repairer(have Rows, want []int) (*Plan, error) {
	s := c.newSolver(have, len(want))
	for i, row := range want {
		if row < 0 || row >= c.rows() {
			return nil, fmt.Errorf("row %d is not between 0 and %d", row, c.rows()-1)
		}
		if have.has(row) || slices.Contains(want[:i], row) {
			return nil, fmt.Errorf("row %d is wanted twice, or is already at hand", row)
		}
		s.block[row] = c.rows() + i
	}
	if err := s.obtain(want); err != nil {
		return nil, err
	}
	return s.plan(), nil
}
