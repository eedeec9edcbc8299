package gf_test

import (
	"fmt"

	"github.com/lrcfs/lrcfs/gf"
)

func ExampleField() {
	f := gf.NewField(3)
	a := gf.Element{5, 0, 1} // x² + 5
	one := f.Mul(a, f.Inv(a))
	fmt.Printf("%d\n", one[:f.Degree()])
	// Output: [1 0 0]
}

// A program makes a parity block, and another recovers a lost block from it.
func ExampleProgram() {
	f := gf.NewField(2)
	blocks := make([][]byte, 3)
	for i := range blocks {
		blocks[i] = make([]byte, f.Degree()*gf.Alignment)
	}
	copy(blocks[0], "first")
	copy(blocks[1], "other")

	x := gf.Element{0, 1}
	f.Compile([]gf.Sum{{Block: 2, Terms: []gf.Term{
		{Block: 0, Factor: x}, {Block: 1, Factor: gf.Element{1}},
	}}}).Run(blocks)

	clear(blocks[0])
	f.Compile([]gf.Sum{{Block: 0, Terms: []gf.Term{
		{Block: 1, Factor: f.Inv(x)}, {Block: 2, Factor: f.Inv(x)},
	}}}).Run(blocks)
	fmt.Printf("%s\n", blocks[0][:5])
	// Output: first
}

// A span solves linear equations: which sum of (1, 1) and (0, 2) is (3, 1)?
func ExampleSpan() {
	f := gf.NewField(1)
	m := f.NewMatrix(3, 2)
	for i, row := range [][2]byte{{1, 1}, {0, 2}, {3, 1}} {
		m[i].Set(0, gf.Element{row[0]})
		m[i].Set(1, gf.Element{row[1]})
	}
	span := f.NewSpan(2)
	span.Add(m[0])
	span.Add(m[1])
	factors, ok := span.Express(m[2])
	fmt.Println(factors.At(0)[0], factors.At(1)[0], ok)
	// Output: 3 1 true
}
