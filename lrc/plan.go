package lrc

import (
	"fmt"
	"slices"
	"sync"

	"github.com/lrcfs/lrcfs/gf"
)

// Plan works out some blocks of a stripe from others. It serves any number of
// stripes, and is safe for concurrent use.
type Plan struct {
	// The program's blocks are the rows, then the outputs, then the scratch.
	program                *gf.Program
	rows, outputs, scratch int
	inputs                 []int
}

// Inputs returns the rows that [Plan.Apply] reads, in ascending order. The
// caller must not modify them.
func (p *Plan) Inputs() []int { return slices.Clip(p.inputs) }

// Apply writes the i-th wanted block to out[i]. rows is indexed by row number;
// only the inputs are read, the others may be nil, and none is modified.
//
// It panics unless the inputs and out have one valid length, and out must not
// overlap them. In the steady state it does not allocate.
func (p *Plan) Apply(rows, out [][]byte) {
	if len(rows) != p.rows || len(out) != p.outputs {
		panic(fmt.Sprintf("lrc: Apply got %d rows and %d outputs, want %d and %d", len(rows), len(out), p.rows, p.outputs))
	}
	w, _ := workspaces.Get().(*workspace)
	if n := len(rows) + len(out) + p.scratch; cap(w.blocks) < n {
		w.blocks = make([][]byte, 0, n)
	}
	blocks := append(append(w.blocks, rows...), out...)
	if p.scratch > 0 {
		size := len(out[0])
		if len(w.scratch) < p.scratch*size {
			w.scratch = make([]byte, p.scratch*size)
		}
		for i := range p.scratch {
			blocks = append(blocks, w.scratch[i*size:][:size])
		}
	}
	p.program.Run(blocks)
	clear(blocks) // or the pool would keep the caller's buffers alive
	workspaces.Put(w)
}

type workspace struct {
	blocks  [][]byte
	scratch []byte
}

var workspaces = sync.Pool{New: func() any { return new(workspace) }}
