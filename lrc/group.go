package lrc

import (
	"fmt"
	"slices"

	"github.com/lrcfs/lrcfs/gf"
)

// byteField is GF(256) itself, in which the local codes work.
var byteField = gf.NewField(1)

// A group is a local code written out for some number of data nodes. Its nodes
// and rows count from its own start.
type group struct {
	localCode
	dataNodes int       // fewer than the code has, in a short group
	rows      gf.Matrix // every row, in terms of the data rows
	cheapest  []int     // every row, those made of fewer data rows first
}

func newGroup(code localCode, dataNodes int) *group {
	g := &group{localCode: code, dataNodes: dataNodes}
	g.rows = byteField.NewMatrix(g.nodes()*g.alpha, g.rank())
	weights := make([]int, len(g.rows))
	for from := range g.rank() {
		g.rows[from].Set(from, gf.Element{1})
		code.contribute(from/g.alpha, from%g.alpha, func(parity, row int, factor byte) {
			to := (dataNodes+parity)*g.alpha + row
			g.rows[to].Set(from, gf.Element{factor})
			weights[to]++
		})
	}
	g.cheapest = sequence(0, len(g.rows))
	slices.SortStableFunc(g.cheapest, func(a, b int) int { return weights[a] - weights[b] })
	return g
}

func (g *group) nodes() int { return g.dataNodes + g.parity }
func (g *group) rank() int  { return g.dataNodes * g.alpha }

// repairRows lists the rows that the other nodes send to rebuild one.
func (g *group) repairRows(lost int) []int {
	unsent := func(row int) bool { return !g.sends(g.dataNodes, lost, row/g.alpha, row%g.alpha) }
	return slices.DeleteFunc(sequence(0, len(g.rows)), unsent)
}

// isMDS checks by rank that any dataNodes nodes determine the group.
func (g *group) isMDS() bool {
	span := byteField.NewSpan(g.rank())
	var extend func(from, left int) bool
	extend = func(from, left int) bool {
		rank := span.Rank()
		for node := from; left > 0 && node+left <= g.nodes(); node++ {
			addRows(span, g.rows, sequence(node*g.alpha, g.alpha))
			if span.Rank() != rank+g.alpha || !extend(node+1, left-1) {
				return false
			}
			span.Truncate(rank)
		}
		return true
	}
	return extend(0, g.dataNodes)
}

// chooseLocal returns a layout's local code over the smallest subfield that
// makes it MDS. For a scalar code theory gives the answer; others are tried.
func chooseLocal(l Layout) (localCode, error) {
	code := localCode{kind: l.Local, data: l.GroupData, parity: l.GroupParity, alpha: l.alpha()}
	for _, code.q = range subfields {
		if code.q.degree(l.dataRows()) > MaxDegree {
			problem := fmt.Sprintf("%s groups of %d+%d on %d nodes need a field of degree above %d",
				l.Local, l.GroupData, l.GroupParity, l.Nodes, MaxDegree)
			return code, &LayoutError{"group_data", problem, smallerRemedy}
		}
		if code.scalar() && code.cauchyFits() || !code.scalar() && newGroup(code, code.data).isMDS() {
			return code, nil
		}
	}
	return code, errNotMDS(l)
}

func errNotMDS(l Layout) error {
	problem := fmt.Sprintf("a %s group of %d+%d does not survive every loss of %d nodes", l.Local, l.GroupData, l.GroupParity, l.GroupParity)
	return &LayoutError{"group_parity", problem, `use fewer parity nodes, or the local code "mds"`}
}

func addRows(span *gf.Span, m gf.Matrix, rows []int) {
	for _, row := range rows {
		span.Add(m[row])
	}
}

// sequence returns n numbers counting up from first.
func sequence(first, n int) []int {
	numbers := make([]int, n)
	for i := range numbers {
		numbers[i] = first + i
	}
	return numbers
}
