package lrc

import (
	"fmt"
	"slices"
	"sync"

	lru "github.com/hashicorp/golang-lru/v2"

	"github.com/lrcfs/lrcfs/gf"
)

// Code encodes, decodes and repairs the stripes of one layout. It is safe for
// concurrent use.
type Code struct {
	shape
	groups []*group
	field  *gf.Field
	// Each symbol in terms of the first rank() symbols, and in the subcode that
	// masks the data, in terms of the random rows.
	symbols, masks gf.Matrix
	strands        bool // whether programs may use them; only tests turn them off
	encoder        func() *Plan
}

// A shape is what can be known of a code without the big field.
type shape struct {
	layout Layout
	local  localCode
	random int
}

func newShape(l Layout) (shape, error) {
	if err := l.Validate(); err != nil {
		return shape{}, err
	}
	local, err := chooseLocal(l)
	if err != nil {
		return shape{}, err
	}
	s := shape{l, local, expose(l, local)[l.ExposedNodes][l.ExposedRepairs]}
	if s.secure() < 1 {
		problem := fmt.Sprintf("the eavesdropper would see all %d independent rows, which leaves none for data", s.rank())
		return shape{}, &LayoutError{"exposed_repairs", problem, `expose less, raise the dimension, or use smaller or "paired" groups`}
	}
	return s, nil
}

func (s shape) rank() int   { return s.layout.Dimension * s.local.alpha }
func (s shape) secure() int { return s.rank() - s.random }
func (s shape) rows() int   { return s.layout.Nodes * s.local.alpha }
func (s shape) degree() int { return s.local.q.degree(s.layout.dataRows()) }

// A volume has one layout, and two while it is reshaped.
var codes, _ = lru.New[Layout, *Code](8) // fails only for a size below 1

// New returns the code of a layout, or a [*LayoutError]. The last few codes are
// remembered, so asking again is free.
func New(l Layout) (*Code, error) {
	if c, ok := codes.Get(l); ok {
		return c, nil
	}
	s, err := newShape(l)
	if err != nil {
		return nil, err
	}
	c := newCode(s, points(s.local.q, l.dataRows()))
	// chooseLocal took scalar codes on trust. Those that are small enough to
	// try are the ones in real use.
	if s.local.scalar() && binomial(l.groupSize(), l.GroupParity) <= 1000 && !c.groups[0].isMDS() {
		return nil, errNotMDS(l)
	}
	codes.Add(l, c)
	return c, nil
}

func newCode(s shape, points []gf.Element) *Code {
	c := &Code{shape: s, field: gf.NewField(s.degree()), strands: true}
	c.groups = slices.Repeat([]*group{newGroup(s.local, s.layout.GroupData)}, s.layout.groups())
	if last := len(c.groups) - 1; s.layout.dataIn(last) < s.layout.GroupData {
		c.groups[last] = newGroup(s.local, s.layout.dataIn(last))
	}
	c.symbols = systematic(c.field, s.local.q, points, s.rank())
	c.masks = systematic(c.field, s.local.q, points, s.random)
	c.encoder = sync.OnceValue(c.compileEncoder)
	return c
}

// Layout returns the code's parameters.
func (c *Code) Layout() Layout { return c.layout }

// Alpha returns the number of rows that each node holds of a stripe.
func (c *Code) Alpha() int { return c.local.alpha }

// Random returns the number of random blocks in a stripe: the highest rank that
// a permitted eavesdropper sees.
func (c *Code) Random() int { return c.random }

// Secure returns the number of data blocks in a stripe.
func (c *Code) Secure() int { return c.secure() }

// Degree returns the number of planes in a block.
func (c *Code) Degree() int { return c.field.Degree() }

// Groups returns the number of groups.
func (c *Code) Groups() int { return len(c.groups) }

// Group returns the group of a node.
func (c *Code) Group(node int) int { return node / c.layout.groupSize() }

// GroupNodes returns the nodes of a group.
func (c *Code) GroupNodes(group int) Set { return c.layout.nodesIn(group) }

// IsData tells a data node from a parity node.
func (c *Code) IsData(node int) bool { return c.layout.isData(node) }

// Protects reports whether the layout allows for an eavesdropper who watches
// the repair of this node. The caller must see to it that at most ExposedRepairs
// nodes are rebuilt in view, each from the rows that [Code.Repairer] picks when
// it alone is lost. With [WatchOneParity] this is true of every parity node, and
// the caller must also allow only one of them.
func (c *Code) Protects(node int) bool {
	l := c.layout
	return l.ExposedRepairs > 0 && All(l.Nodes).Has(node) && (l.Watched != WatchData || l.isData(node))
}

// RowsOf returns the rows that the nodes hold.
func (c *Code) RowsOf(nodes Set) Rows {
	rows := make(Rows, c.rows())
	for row := range rows {
		rows[row] = nodes.Has(row / c.Alpha())
	}
	return rows
}

// RandomRows returns the rows that hold the random blocks as they are.
func (c *Code) RandomRows() []int {
	rows := make([]int, c.random)
	for symbol := range rows {
		rows[symbol] = c.symbolRow(symbol)
	}
	return rows
}

// firstRow returns the number of a group's first row.
func (c *Code) firstRow(group int) int { return group * c.layout.groupSize() * c.Alpha() }

// symbolRow returns the row that holds a symbol.
func (c *Code) symbolRow(symbol int) int {
	perGroup := c.groups[0].rank()
	return c.firstRow(symbol/perGroup) + symbol%perGroup
}
