package lrc

import (
	"fmt"
	"math/big"
	"math/bits"
	"strings"
)

// Set is a set of node positions: bit i stands for node i.
type Set uint64

// All returns the nodes 0 to n-1.
func All(n int) Set { return 1<<max(n, 0) - 1 }

// only returns the set of node i, which is empty if i is out of range.
func only(i int) Set { return 1 << uint(i) }

// Has reports whether node i is in the set.
func (s Set) Has(i int) bool { return s&only(i) != 0 }

// With returns the set with node i.
func (s Set) With(i int) Set { return s | only(i) }

// Without returns the set without node i.
func (s Set) Without(i int) Set { return s &^ only(i) }

// Len returns the number of nodes.
func (s Set) Len() int { return bits.OnesCount64(uint64(s)) }

// Nodes lists the nodes in ascending order.
func (s Set) Nodes() []int {
	nodes := make([]int, 0, s.Len())
	for ; s != 0; s &= s - 1 {
		nodes = append(nodes, bits.TrailingZeros64(uint64(s)))
	}
	return nodes
}

// String formats the set like "{0, 3, 4}".
func (s Set) String() string {
	return strings.NewReplacer("[", "{", " ", ", ", "]", "}").Replace(fmt.Sprint(s.Nodes()))
}

// Rows is a set of rows, indexed by row number.
type Rows []bool

func (r Rows) has(row int) bool { return row < len(r) && r[row] }

// binomial returns n choose k, for n up to MaxNodes.
func binomial(n, k int) uint64 {
	if k < 0 {
		return 0
	}
	return new(big.Int).Binomial(int64(n), int64(k)).Uint64()
}
