package format

import "github.com/lrcfs/lrcfs/lrc"

// A Deal says which node plays which of the code's roles in one frame. Rows are
// numbered by role, and nodes by position. Without rotation the two are the same.
type Deal struct {
	code *lrc.Code
	turn uint32
}

// Deal returns the roles in a frame. Neighbouring frames of one size take the turns
// in order, which spreads even a few of them evenly.
func (s *Scheme) Deal(f Frame) Deal {
	if !s.Has(Rotation) || f.Segment.Kind != KindData {
		return s.Turn(0)
	}
	start := frameChecksum(Frame{Segment: f.Segment}) >> 8
	return s.Turn(start + uint32(int(f.Offset)/s.Geometry(KindData).ShareSize(f)))
}

// Turn returns the deal in which each node's role is so many places on in its group.
func (s *Scheme) Turn(turn uint32) Deal { return Deal{s.Code, turn} }

// group returns the first position of a node's group, and the group's size.
func (d Deal) group(node int) (first, size int) {
	l := d.code.Layout()
	size = l.GroupData + l.GroupParity
	first = node - node%size
	return first, min(size, l.Nodes-first)
}

// Role returns that of the node at a position.
func (d Deal) Role(position int) int {
	first, size := d.group(position)
	return first + (position-first+int(d.turn))%size
}

// Holder returns the position of the node that holds a row.
func (d Deal) Holder(row int) int {
	role := row / d.code.Alpha()
	first, size := d.group(role)
	return first + (role-first+size-int(d.turn)%size)%size
}

// Roles returns those of the nodes at the given positions.
func (d Deal) Roles(positions lrc.Set) (roles lrc.Set) {
	if d.turn == 0 || positions == lrc.All(d.code.Layout().Nodes) {
		return positions
	}
	for _, i := range positions.Nodes() {
		roles = roles.With(d.Role(i))
	}
	return roles
}

// RowsOf returns the rows that the given positions hold.
func (d Deal) RowsOf(positions lrc.Set) lrc.Rows { return d.code.RowsOf(d.Roles(positions)) }

// Rows is RowsOf as an ascending list.
func (d Deal) Rows(positions lrc.Set) (rows []int) {
	for row, held := range d.RowsOf(positions) {
		if held {
			rows = append(rows, row)
		}
	}
	return rows
}

// Holding returns the positions that hold any of the rows.
func (d Deal) Holding(rows []int) (positions lrc.Set) {
	for _, row := range rows {
		positions = positions.With(d.Holder(row))
	}
	return positions
}

// Lacking returns the positions with a row that is not at hand.
func (d Deal) Lacking(have lrc.Rows) (positions lrc.Set) {
	for row, ok := range have {
		if !ok {
			positions = positions.With(d.Holder(row))
		}
	}
	return positions
}
