// Command gen writes the amd64 kernels of package gf. It is a module of its own
// so that users of gf do not depend on avo. Run "go generate" in gf.
//
// A kernel takes as many outputs at a time as it has registers for. For each
// stretch of the planes it keeps their sums in registers while it passes over
// all the inputs, so an output is stored once and never loaded.
package main

import (
	"fmt"

	"github.com/mmcloughlin/avo/attr"
	asm "github.com/mmcloughlin/avo/build"
	"github.com/mmcloughlin/avo/gotypes"
	op "github.com/mmcloughlin/avo/operand"
	"github.com/mmcloughlin/avo/reg"
)

const (
	alignment   = 64 // of a plane's length
	placeSize   = 8
	pointerSize = 8
)

// A tile is what one pass keeps in registers.
type tile struct{ outputs, bytes int }

// An isa is what differs between instruction sets.
type isa struct {
	name, table string
	tiles       []tile // by falling outputs, down to 1
	width       reg.Spec
	move        func(from, to op.Op)
	zero        func(v op.Op)
	// prepare returns a function that adds the next n inputs to the sums.
	prepare  func(k *kernel) func(sums [][]reg.Register, n int)
	together int // inputs that it best takes at once: 1 or 2
}

// A kernel holds the registers of the function being written.
type kernel struct {
	isa
	accumulate                  func(sums [][]reg.Register, n int)
	blocks, size, table, stride reg.Register
	done, offset                reg.Register // outputs finished, and bytes of the current ones
	input, factor               reg.Register // the next input's place and factors
	addends, outputs            op.Mem       // on the stack: where the current ones' planes start
	vectors, labels             int          // in use
	aside                       []func()     // code that is kept out of the loops
}

func main() {
	for _, set := range []isa{gfni, gfni256, avx2} {
		(&kernel{isa: set}).write()
	}
	asm.Generate()
}

func load(c gotypes.Component) reg.Register { return asm.Load(c, asm.GP64()) }

func (k *kernel) write() {
	asm.TEXT(k.name, attr.NOSPLIT,
		"func(blocks [][]byte, in, add, out []struct{ block, plane uint32 }, factors []byte, size int, table *"+k.isa.table+")")
	k.blocks, k.size = load(asm.Param("blocks").Base()), load(asm.Param("size"))
	k.table, k.stride = load(asm.Param("table")), load(asm.Param("out").Len())
	k.done, k.offset = asm.GP64(), asm.GP64()
	k.addends, k.outputs = asm.AllocLocal(pointerSize*k.tiles[0].outputs), asm.AllocLocal(pointerSize*k.tiles[0].outputs)
	k.accumulate = k.prepare(k)
	asm.XORQ(k.done, k.done)
	for _, t := range k.tiles {
		asm.Commentf("%d outputs at a time", t.outputs)
		k.loop(k.done, t.outputs, k.stride, func() {
			k.locate(t.outputs)
			asm.XORQ(k.offset, k.offset)
			k.loop(k.offset, t.bytes, k.size, func() { k.pass(t) })
			if t.bytes > alignment {
				k.loop(k.offset, alignment, k.size, func() { k.pass(tile{t.outputs, alignment}) })
			}
		})
	}
	asm.VZEROUPPER()
	asm.RET()
	for _, write := range k.aside {
		write()
	}
}

// vector takes the next vector register. Tiles need every one, which is more
// than avo's allocator manages.
func (k *kernel) vector() reg.Register {
	k.vectors++
	return reg.LookupPhysical(reg.KindVector, reg.Index(k.vectors-1), k.width)
}

// release gives back the vector registers taken since there were n.
func (k *kernel) release(n int) { k.vectors = n }

func (k *kernel) label(name string) op.LabelRef {
	k.labels++
	return op.LabelRef(fmt.Sprint(name, k.labels))
}

// loop writes "for ; counter+step <= limit; counter += step { body }".
func (k *kernel) loop(counter reg.Register, step int, limit reg.Register, body func()) {
	top, test, next := k.label("loop"), k.label("test"), asm.GP64()
	asm.JMP(test)
	asm.Label(string(top))
	body()
	asm.ADDQ(op.U32(step), counter)
	asm.Label(string(test))
	asm.LEAQ(op.Mem{Base: counter, Disp: step}, next)
	asm.CMPQ(next, limit)
	asm.JBE(top)
}

// pass works out one tile.
func (k *kernel) pass(t tile) {
	defer k.release(k.vectors)
	sums := make([][]reg.Register, t.outputs)
	for o := range sums {
		for range t.bytes / int(k.width.Size()) {
			sums[o] = append(sums[o], k.vector())
		}
	}
	k.start(sums)
	k.input, k.factor = load(asm.Param("in").Base()), load(asm.Param("factors").Base())
	asm.ADDQ(k.done, k.factor)
	end := load(asm.Param("in").Len())
	asm.LEAQ(op.Mem{Base: k.input, Index: end, Scale: placeSize}, end)
	for n := k.together; n > 0; n-- {
		k.loop(k.input, n*placeSize, end, func() {
			defer k.release(k.vectors)
			k.accumulate(sums, n)
			asm.LEAQ(op.Mem{Base: k.factor, Index: k.stride, Scale: uint8(n)}, k.factor)
		})
	}
	k.each(k.outputs, sums, func(sum reg.Register, at op.Mem) { k.move(sum, at) })
}

// locate works out once for all stretches where the next outputs and their addends are.
func (k *kernel) locate(outputs int) {
	save := func(list string, to op.Mem) {
		places := load(asm.Param(list).Base())
		for o := range outputs {
			asm.MOVQ(k.address(op.Mem{Base: places, Index: k.done, Scale: placeSize, Disp: o * placeSize}), to.Offset(o*pointerSize))
		}
	}
	save("out", k.outputs)
	located := k.label("located")
	k.unlessAdding(located)
	save("add", k.addends)
	asm.Label(string(located))
}

// unlessAdding jumps if there are no addends.
func (k *kernel) unlessAdding(to op.LabelRef) {
	addends := load(asm.Param("add").Len())
	asm.TESTQ(addends, addends)
	asm.JZ(to)
}

// start loads the addends into the sums, or zero if there are none.
func (k *kernel) start(sums [][]reg.Register) {
	empty, started := k.label("empty"), k.label("started")
	k.unlessAdding(empty)
	k.each(k.addends, sums, func(sum reg.Register, at op.Mem) { k.move(at, sum) })
	asm.JMP(started)
	asm.Label(string(empty))
	for _, output := range sums {
		for _, sum := range output {
			k.zero(sum)
		}
	}
	asm.Label(string(started))
}

// each pairs the sums with their memory in some planes that have been located.
func (k *kernel) each(planes op.Mem, sums [][]reg.Register, do func(reg.Register, op.Mem)) {
	for o, output := range sums {
		plane := asm.GP64()
		asm.MOVQ(planes.Offset(o*pointerSize), plane)
		for v, sum := range output {
			do(sum, k.stretch(plane, v))
		}
	}
}

// stretch returns a vector of a plane's current stretch.
func (k *kernel) stretch(plane reg.Register, v int) op.Mem {
	return op.Mem{Base: plane, Index: k.offset, Scale: 1, Disp: v * int(k.width.Size())}
}

// address returns the start of the plane that a place names.
func (k *kernel) address(place op.Mem) reg.Register {
	block, plane := asm.GP64(), asm.GP64()
	asm.MOVL(place, block.As32())
	asm.MOVL(place.Offset(4), plane.As32())
	asm.LEAQ(op.Mem{Base: block, Index: block, Scale: 2}, block) // a slice is three words
	asm.IMULQ(k.size, plane)
	asm.ADDQ(op.Mem{Base: k.blocks, Index: block, Scale: 8}, plane)
	return plane
}

// loadInput loads the current stretch of the next input (i = 0) or the one after.
func (k *kernel) loadInput(i, vectors int) []reg.Register {
	plane := k.address(op.Mem{Base: k.input, Disp: i * placeSize})
	data := make([]reg.Register, vectors)
	for v := range data {
		data[v] = k.vector()
		k.move(k.stretch(plane, v), data[v])
	}
	return data
}

// loadFactor loads that input's factor for output o.
func (k *kernel) loadFactor(i, o int) reg.Register {
	at, factor := op.Mem{Base: k.factor, Disp: o}, asm.GP64()
	if i == 1 {
		at = at.Idx(k.stride, 1)
	}
	asm.MOVBQZX(at, factor)
	return factor
}
