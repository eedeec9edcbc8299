package gf

// Span is the space spanned by the vectors added to it: Gaussian elimination,
// a row at a time. It is not safe for concurrent use.
type Span struct {
	field  *Field
	length int
	// Row i has a leading 1 at pivots[i] and zeros at the earlier pivots. Its
	// second half says which sum of the basis it is. Rows beyond the rank are
	// kept only for their memory.
	rows   Matrix
	pivots []int
	work   Vector
}

// NewSpan returns the empty span of vectors of n elements.
func (f *Field) NewSpan(n int) *Span {
	return &Span{field: f, length: n, work: f.NewVector(2 * n)}
}

// Rank returns the dimension of the span.
func (s *Span) Rank() int { return len(s.pivots) }

// RankOfFirst returns the rank that is left when every vector is cut to its
// first n elements.
func (s *Span) RankOfFirst(n int) int {
	rank := 0
	for _, pivot := range s.pivots {
		if pivot < n {
			rank++
		}
	}
	return rank
}

// Add reports whether v lies outside the span, and if so appends it to the basis.
func (s *Span) Add(v Vector) bool {
	rank := s.Rank()
	if rank == s.length {
		return false
	}
	pivot, outside := s.reduce(v)
	if !outside {
		return false
	}
	if rank == len(s.rows) {
		s.rows = append(s.rows, s.field.NewVector(2*s.length))
	}
	s.work.Set(s.length+rank, Element{1})
	clear(s.rows[rank].block)
	s.rows[rank].AddScaled(s.field.Inv(s.work.At(pivot)), s.work)
	s.pivots = append(s.pivots, pivot)
	return true
}

// Truncate takes the span back to when it had the given rank.
func (s *Span) Truncate(rank int) { s.pivots = s.pivots[:min(rank, s.Rank())] }

// Express returns the factors by which the basis, in the order of its adding,
// sums to v. It reports false if v lies outside the span.
func (s *Span) Express(v Vector) (Vector, bool) {
	if _, outside := s.reduce(v); outside {
		return Vector{}, false
	}
	factors := s.field.NewVector(s.Rank())
	for j := range s.field.degree {
		copy(factors.plane(j), s.work.plane(j)[s.length:])
	}
	return factors, true
}

// reduce leaves in s.work what the basis cannot cancel of v, and returns the
// position of its first nonzero element if it has one.
func (s *Span) reduce(v Vector) (lead int, outside bool) {
	if v.field.degree != s.field.degree || v.length != s.length {
		panic("gf: vector and span differ in field or length")
	}
	clear(s.work.block)
	for j := range s.field.degree {
		copy(s.work.plane(j), v.plane(j))
	}
	for i, pivot := range s.pivots {
		if !s.work.IsZero(pivot) {
			s.work.AddScaled(s.work.At(pivot), s.rows[i])
		}
	}
	for i := range s.length {
		if !s.work.IsZero(i) {
			return i, true
		}
	}
	return 0, false
}
