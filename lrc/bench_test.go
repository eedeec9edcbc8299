package lrc

import (
	"slices"
	"testing"
	"unsafe"

	"github.com/klauspost/reedsolomon"

	"github.com/lrcfs/lrcfs/gf"
)

// aligned returns blocks that start on cache lines, as a frame's do.
func aligned(n, size int) [][]byte {
	memory := noise(seeded(0), 1, n*size+gf.Alignment)[0]
	skip := int(-uintptr(unsafe.Pointer(&memory[0])) % gf.Alignment)
	return slices.Collect(slices.Chunk(memory[skip:][:n*size], size))
}

// benchProgram reports data bytes a second for blocks of the given size.
func benchProgram(b *testing.B, name string, c *Code, size int, p *Plan) {
	b.Helper()
	b.Run(name, func(b *testing.B) {
		rows, data := aligned(c.rows(), size), aligned(c.Secure(), size)
		b.SetBytes(int64(p.outputs * size))
		b.ReportAllocs()
		for b.Loop() {
			p.Apply(rows, data[:p.outputs])
		}
	})
}

// benchKernels times bulk blocks with each kernel, with strands and without, and then
// journal blocks.
func benchKernels(b *testing.B, plan func(*Code) *Plan) {
	b.Helper()
	c := mustNew(b, defaultLayout)
	for _, kernel := range gf.Kernels() {
		for _, strands := range []bool{true, false} {
			name, p := kernel, plan(withStrands(c, strands))
			if !strands {
				name += "-without-strands"
			}
			p.program = p.program.Using(kernel)
			benchProgram(b, name, c, 6<<10, p)
		}
	}
	benchProgram(b, "narrow", c, gf.Alignment*c.Degree(), plan(c))
}

func mustDecoder(b *testing.B, c *Code, have Rows, blocks int) *Plan {
	b.Helper()
	p, err := c.Decoder(have, sequence(0, blocks))
	if err != nil {
		b.Fatal(err)
	}
	return p
}

func BenchmarkEncode(b *testing.B) {
	benchKernels(b, (*Code).compileEncoder)
}

func BenchmarkDecode(b *testing.B) {
	benchKernels(b, func(c *Code) *Plan { return mustDecoder(b, c, without(c), c.Secure()) })
}

// BenchmarkReedSolomon encodes with a plain code that also survives three losses in ten.
func BenchmarkReedSolomon(b *testing.B) {
	const data, parity, size = 7, 3, 24 << 10 // a node's share of a stripe
	for _, gfni := range []bool{true, false} {
		name, options := "fastest", []reedsolomon.Option{reedsolomon.WithMaxGoroutines(1)}
		if !gfni {
			name = "without-gfni"
			options = append(options, reedsolomon.WithAVX512(false), reedsolomon.WithGFNI(false), reedsolomon.WithAVXGFNI(false))
		}
		b.Run(name, func(b *testing.B) {
			code, err := reedsolomon.New(data, parity, options...)
			shards := aligned(data+parity, size)
			b.SetBytes(data * size)
			for err == nil && b.Loop() {
				err = code.Encode(shards)
			}
			if err != nil {
				b.Fatal(err)
			}
		})
	}
}

func BenchmarkRead(b *testing.B) {
	c := mustNew(b, defaultLayout)
	benchProgram(b, "one-block", c, 6<<10, mustDecoder(b, c, without(c), 1))
	benchProgram(b, "one-lost", c, 6<<10, mustDecoder(b, c, without(c, 0), c.Secure()))
	benchProgram(b, "three-lost", c, 6<<10, mustDecoder(b, c, without(c, 0, 1, 2), c.Secure()))
}

func BenchmarkPlanning(b *testing.B) {
	c := mustNew(b, defaultLayout)
	for lost, name := range []string{"healthy", "one-lost", "two-lost", "three-lost"} {
		b.Run(name, func(b *testing.B) {
			have := c.RowsOf(^All(lost))
			for b.Loop() {
				mustDecoder(b, c, have, c.Secure())
			}
		})
	}
}

func BenchmarkNew(b *testing.B) {
	for b.Loop() {
		codes.Purge()
		mustNew(b, defaultLayout).encoder()
	}
}

// BenchmarkTable times each layout of the table, with blocks as in a bulk frame.
func BenchmarkTable(b *testing.B) {
	for _, row := range readTable(b) {
		c := mustNew(b, row.layout)
		size := ceilDiv(6<<10, 128*c.Degree()) * 128 * c.Degree()
		benchProgram(b, row.name+"/write", c, size, c.encoder())
		benchProgram(b, row.name+"/read", c, size, mustDecoder(b, c, without(c), c.Secure()))
	}
}
