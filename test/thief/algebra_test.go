package thief

import (
	"slices"

	"github.com/lrcfs/lrcfs/gf"
	"github.com/lrcfs/lrcfs/lrc"
)

// The code treats each position of a plane alike, and is linear over GF(256).
// The variables at a position are the bytes of the message, which is the random
// rows and then the data blocks, followed by the bytes of the rows held. Each is
// numbered block by block and plane by plane. Working in bytes, rather than in the
// big field, lets the thief use an element of which it knows only a part.

// A relation has a factor for each variable, and says that their sum is zero.
type relation []byte

// A pattern says of each byte of the message whether it is known, unknown or wanted.
type pattern string

const (
	known   = 'k'
	unknown = 'u'
	wanted  = 'w'
)

// A solution gives one variable as a sum of the known ones.
type solution struct {
	variable int
	factors  relation
}

type question struct {
	roles   lrc.Set
	pattern pattern
}

type algebra struct {
	*lrc.Code
	width     int      // bytes of the message at a position
	generator [][]byte // their factors in each plane of each row
	answers   map[question][]solution
}

func newAlgebra(code *lrc.Code) *algebra {
	a := &algebra{Code: code, width: (code.Random() + code.Secure()) * code.Degree(), answers: map[question][]solution{}}
	// Position i of this message has a 1 in byte i, so it encodes to column i.
	plane := (a.width/gf.Alignment + 1) * gf.Alignment
	units := make([]byte, a.width*plane)
	for i := range a.width {
		units[i*plane+i] = 1
	}
	for _, row := range a.encode(slices.Collect(slices.Chunk(units, code.Degree()*plane))) {
		for factors := range slices.Chunk(row, plane) {
			a.generator = append(a.generator, factors[:a.width])
		}
	}
	return a
}

func (a *algebra) encode(message [][]byte) [][]byte {
	rows := make([][]byte, a.Layout().Nodes*a.Alpha())
	for i := range rows {
		rows[i] = make([]byte, len(message[0]))
	}
	for i, row := range a.RandomRows() {
		copy(rows[row], message[i])
	}
	a.Encode(message[a.Random():], rows)
	return rows
}

// relations returns one for each plane of each row of the roles.
func (a *algebra) relations(roles lrc.Set) (all []relation) {
	planes := a.Alpha() * a.Degree()
	for _, role := range roles.Nodes() {
		for _, factors := range a.generator[role*planes:][:planes] {
			r := make(relation, a.width+roles.Len()*planes)
			copy(r, factors)
			r[a.width+len(all)] = 1
			all = append(all, r)
		}
	}
	return all
}

// rank returns that of the roles' rows in the first blocks of the message, in bytes.
func (a *algebra) rank(roles lrc.Set, blocks int) int {
	p := append(slices.Repeat([]byte{unknown}, blocks*a.Degree()), slices.Repeat([]byte{known}, a.width-blocks*a.Degree())...)
	return len(eliminate(a.relations(roles), pattern(p)))
}

// solve returns every wanted variable that the roles' rows and the known variables determine.
func (a *algebra) solve(roles lrc.Set, p pattern) []solution {
	solutions, ok := a.answers[question{roles, p}]
	if ok {
		return solutions
	}
	for _, s := range eliminate(a.relations(roles), p) {
		s.factors[s.variable] = 0
		if p[s.variable] == wanted && allKnown(s.factors, p) {
			solutions = append(solutions, s)
		}
	}
	a.answers[question{roles, p}] = solutions
	return solutions
}

func allKnown(r relation, p pattern) bool {
	for i := range len(p) {
		if p[i] != known && r[i] != 0 {
			return false
		}
	}
	return true
}

// eliminate brings the columns that are not known into reduced echelon form, and returns the pivots.
func eliminate(rows []relation, p pattern) (pivots []solution) {
	for column := range len(p) {
		if p[column] == known {
			continue
		}
		rest := rows[len(pivots):]
		at := slices.IndexFunc(rest, func(r relation) bool { return r[column] != 0 })
		if at < 0 {
			continue
		}
		pivot := make(relation, len(rest[at]))
		addScaled(pivot, rest[at], gf.Inv(rest[at][column]))
		rest[at] = rest[0]
		rest[0] = pivot
		for i, row := range rows {
			if i != len(pivots) && row[column] != 0 {
				addScaled(row, pivot, row[column])
			}
		}
		pivots = append(pivots, solution{column, pivot})
	}
	return pivots
}

var products = func() (table [256][256]byte) {
	for a := range 256 {
		for b := range 256 {
			table[a][b] = gf.Mul(byte(a), byte(b))
		}
	}
	return table
}()

// Nearly all the time goes here, on memory that no other goroutine sees.
//
//go:norace
func addScaled(sum, term []byte, factor byte) {
	table := &products[factor]
	sum = sum[:len(term)]
	for i, b := range term {
		sum[i] ^= table[b]
	}
}
