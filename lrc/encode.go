package lrc

import (
	"fmt"

	"github.com/lrcfs/lrcfs/gf"
)

// Encode makes a stripe from Secure() blocks of data, which it does not modify.
// rows has a block for every row. The caller has filled those of
// [Code.RandomRows] with fresh random bytes, and Encode fills the others.
//
// It panics unless all blocks have one valid length. After its first call it
// does not allocate.
func (c *Code) Encode(data, rows [][]byte) {
	if len(data) != c.secure() || len(rows) != c.rows() {
		panic(fmt.Sprintf("lrc: Encode got %d data blocks and %d rows, want %d and %d", len(data), len(rows), c.secure(), c.rows()))
	}
	c.encoder().Apply(rows, data)
}

// compileEncoder writes a plan that runs backwards: it reads the data where
// others write their outputs, and fills the rows.
func (c *Code) compileEncoder() *Plan {
	p := precoding{inputs: append(c.RandomRows(), sequence(c.rows(), c.secure())...), factors: c.encoding}
	for symbol := c.random; symbol < len(c.symbols); symbol++ {
		out := output{symbol: symbol, block: c.symbolRow(symbol)}
		if symbol < c.rank() {
			out.plus = []gf.Term{{Block: p.inputs[symbol], Factor: c.symbols[symbol].At(symbol)}}
		}
		p.outputs = append(p.outputs, out)
	}
	sums, scratch := c.precode(p, c.rows()+c.secure())
	for i, g := range c.groups {
		data := sequence(c.firstRow(i), g.rank())
		for row := g.rank(); row < len(g.rows); row++ {
			sums = append(sums, gf.Sum{Block: c.firstRow(i) + row, Terms: termsOf(g.rows[row], data)})
		}
	}
	return &Plan{program: c.field.Compile(sums), rows: c.rows(), outputs: c.secure(), scratch: scratch}
}

// encoding returns a symbol's factors for the random rows and the data: the
// masking codeword, plus the one that is zero on the random rows and equals the
// data on the rows after them. Those rows get their data apart, by one addition.
func (c *Code) encoding(symbol int) gf.Vector {
	factors := c.field.NewVector(c.rank())
	for i := range c.rank() {
		if i < c.random {
			factors.Set(i, c.masks[symbol].At(i))
		} else if symbol >= c.rank() {
			factors.Set(i, c.symbols[symbol].At(i))
		}
	}
	return factors
}

// termsOf pairs the nonzero factors with their blocks.
func termsOf(factors gf.Vector, blocks []int) []gf.Term {
	var terms []gf.Term
	for i := range factors.Len() {
		if !factors.IsZero(i) {
			terms = append(terms, gf.Term{Block: blocks[i], Factor: factors.At(i)})
		}
	}
	return terms
}
