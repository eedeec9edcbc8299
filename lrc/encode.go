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
	run(c.encoder(), rows, data, 0)
}

// compileEncoder writes a program over the rows, followed by the data.
func (c *Code) compileEncoder() *gf.Program {
	var sums []gf.Sum
	random := c.RandomRows()
	for symbol := c.random; symbol < len(c.symbols); symbol++ {
		// The masking codeword, plus the one that is zero on the random rows
		// and equals the data on the rows after them.
		terms := termsOf(c.masks[symbol], random)
		for i := range c.secure() {
			if !c.symbols[symbol].IsZero(c.random + i) {
				terms = append(terms, gf.Term{Block: c.rows() + i, Factor: c.symbols[symbol].At(c.random + i)})
			}
		}
		sums = append(sums, gf.Sum{Block: c.symbolRow(symbol), Terms: terms})
	}
	for i, g := range c.groups {
		data := sequence(c.firstRow(i), g.rank())
		for row := g.rank(); row < len(g.rows); row++ {
			sums = append(sums, gf.Sum{Block: c.firstRow(i) + row, Terms: termsOf(g.rows[row], data)})
		}
	}
	return c.field.Compile(sums)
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
