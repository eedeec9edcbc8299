package lrc

import (
	"cmp"
	"fmt"

	"github.com/lrcfs/lrcfs/gf"
)

// Limits on a layout. They bound the time and memory that [New] can take.
const (
	MaxNodes    = 64
	MaxAlpha    = 64           // rows on a node
	MaxDataRows = 192          // rows on all the data nodes together
	MaxDegree   = gf.MaxDegree // of the Gabidulin code's field over GF(256)
)

// Local names the code within each group.
type Local string

// The local codes.
const (
	// MDS is XOR or Reed-Solomon: a repair reads GroupData whole nodes.
	MDS Local = "mds"
	// Zigzag rebuilds a data node from 1/GroupParity of each other node of its group.
	Zigzag Local = "zigzag"
	// Paired rebuilds parity nodes that way too.
	Paired Local = "paired"
)

// Watched says whose repairs an eavesdropper may watch.
type Watched string

// The kinds of node whose repair may be watched.
const (
	WatchAny  Watched = "any"
	WatchData Watched = "data"
	// WatchOneParity is data nodes, and at most one parity node of the whole layout.
	WatchOneParity Watched = "one-parity"
)

// Layout holds the parameters of a code. Nodes are numbered group by group,
// data nodes first. The last group may have fewer data nodes than the others.
type Layout struct {
	Local          Local
	Nodes          int
	GroupData      int // data nodes in a group; the paper's r
	GroupParity    int // parity nodes in a group; δ-1
	Dimension      int // nodes' worth of independent rows; M/α
	ExposedNodes   int // nodes that an eavesdropper may hold; ℓ1
	ExposedRepairs int // further nodes whose repair it may watch; ℓ2
	Watched        Watched
}

// String describes the layout on one line.
func (l Layout) String() string {
	return fmt.Sprintf("%s %d+%d on %d nodes, dimension %d, exposed nodes %d, exposed repairs %d (%s)",
		plain(string(l.Local)), l.GroupData, l.GroupParity, l.Nodes, l.Dimension,
		l.ExposedNodes, l.ExposedRepairs, plain(string(l.Watched)))
}

// plain escapes and shortens a name that may come from an untrusted node.
func plain(name string) string {
	quoted := fmt.Sprintf("%.32q", name)
	return quoted[1 : len(quoted)-1]
}

// LayoutError says why a layout is impossible.
type LayoutError struct {
	Key     string // the configuration key at fault, such as "group_data"
	Problem string
	Remedy  string
}

func (e *LayoutError) Error() string { return e.Key + ": " + e.Problem + "; " + e.Remedy }

// Validate returns a [*LayoutError] if the numbers do not fit together. It is
// quick whatever they are. What takes linear algebra is left to [New], which
// can still refuse a layout that needs too large a field or has no room for data.
func (l Layout) Validate() error {
	for _, check := range []func() error{l.checkNames, l.checkGroups, l.checkSize, l.checkSecrecy} {
		if err := check(); err != nil {
			return err
		}
	}
	return nil
}

func (l Layout) checkNames() error { return cmp.Or(l.Local.check(), l.Watched.check()) }

func (l Local) check() error {
	if l != MDS && l != Zigzag && l != Paired {
		return &LayoutError{"local", fmt.Sprintf("%.32q is not a local code", l), `use "mds", "zigzag" or "paired"`}
	}
	return nil
}

func (w Watched) check() error {
	if w != WatchAny && w != WatchData && w != WatchOneParity {
		return &LayoutError{"watched", fmt.Sprintf("%.32q is not a kind of node", w), `use "any", "data" or "one-parity"`}
	}
	return nil
}

func checkRange(key string, value, low, high int, why string) error {
	if value >= low && value <= high {
		return nil
	}
	remedy := fmt.Sprintf("use %d to %d", low, high)
	if low == high {
		remedy = fmt.Sprintf("use %d", low)
	}
	return &LayoutError{key, fmt.Sprintf("%d is out of range, as %s", value, why), remedy}
}

func checkNodes(n int) error {
	return checkRange("nodes", n, 2, MaxNodes, fmt.Sprintf("a volume has at least 2 nodes and at most %d", MaxNodes))
}

func (l Layout) checkGroups() error {
	why := fmt.Sprintf("a group needs data and parity, and must fit in %d nodes", l.Nodes)
	parity := checkRange("group_parity", l.GroupParity, 1, l.Nodes-1, why)
	data := checkRange("group_data", l.GroupData, 1, l.Nodes-l.GroupParity, why)
	if err := cmp.Or(checkNodes(l.Nodes), parity, data); err != nil {
		return err
	}
	if last := l.Nodes % l.groupSize(); last > 0 && last <= l.GroupParity {
		return &LayoutError{
			"group_data",
			fmt.Sprintf("%d nodes in groups of %d+%d leave the last group no data node", l.Nodes, l.GroupData, l.GroupParity),
			fmt.Sprintf("change group_data or group_parity, or the number of nodes (%d would do)", l.Nodes-last),
		}
	}
	return nil
}

const smallerRemedy = `use smaller or fewer groups, or the local code "mds"`

func (l Layout) checkSize() error {
	if l.alpha() > MaxAlpha {
		problem := fmt.Sprintf("%s groups of %d+%d need more than %d rows on a node", l.Local, l.GroupData, l.GroupParity, MaxAlpha)
		return &LayoutError{"group_data", problem, `use smaller groups, or the local code "mds"`}
	}
	if rows := l.dataRows(); rows > MaxDataRows {
		problem := fmt.Sprintf("the data nodes would hold %d rows, and the limit is %d", rows, MaxDataRows)
		return &LayoutError{"group_data", problem, smallerRemedy}
	}
	return nil
}

func (l Layout) checkSecrecy() error {
	why := fmt.Sprintf("exposed nodes and repairs together must stay below the dimension, %d", l.Dimension)
	return cmp.Or(
		checkRange("dimension", l.Dimension, 1, l.dataNodes(), "it counts some of the data nodes"),
		checkRange("exposed_nodes", l.ExposedNodes, 0, l.Dimension-1, why),
		checkRange("exposed_repairs", l.ExposedRepairs, 0, l.Dimension-1-l.ExposedNodes, why),
	)
}

// The methods below take a layout whose groups are valid.

func (l Layout) groupSize() int { return l.GroupData + l.GroupParity }
func (l Layout) groups() int    { return ceilDiv(l.Nodes, l.groupSize()) }
func (l Layout) dataNodes() int { return l.Nodes - l.groups()*l.GroupParity }
func (l Layout) dataRows() int  { return l.dataNodes() * l.alpha() }

// dataIn returns the number of data nodes in a group.
func (l Layout) dataIn(group int) int {
	return min(l.GroupData, l.dataNodes()-group*l.GroupData)
}

func (l Layout) nodesIn(group int) Set {
	return All(l.dataIn(group)+l.GroupParity) << (group * l.groupSize())
}

func (l Layout) isData(node int) bool {
	return node%l.groupSize() < l.dataIn(node/l.groupSize())
}

// alpha returns the rows on a node, or some number above MaxAlpha.
func (l Layout) alpha() int {
	digits := 0
	switch l.Local {
	case MDS:
	case Zigzag:
		digits = l.GroupData - 1
	case Paired:
		digits = l.GroupData
	}
	alpha := 1
	for ; digits > 0 && alpha <= MaxAlpha; digits-- {
		alpha *= l.GroupParity
	}
	return alpha
}
