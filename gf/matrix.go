package gf

// Vector is a run of elements of one field, kept as a block. Like a slice, a
// copy of it shares its elements.
type Vector struct {
	field  *Field
	length int
	stride int // of a plane: length, rounded up for the kernel
	block  []byte
}

// NewVector returns n zeros.
func (f *Field) NewVector(n int) Vector {
	stride := (n + Alignment - 1) / Alignment * Alignment
	return Vector{f, n, stride, make([]byte, stride*f.degree)}
}

// Len returns the number of elements.
func (v Vector) Len() int { return v.length }

// Block returns the memory of v, for a [Program] to read or write.
func (v Vector) Block() []byte { return v.block }

func (v Vector) plane(j int) []byte { return v.block[j*v.stride:][:v.length] }

// At returns element i.
func (v Vector) At(i int) (a Element) {
	for j := range v.field.degree {
		a[j] = v.plane(j)[i]
	}
	return a
}

// Set changes element i.
func (v Vector) Set(i int, a Element) {
	for j := range v.field.degree {
		v.plane(j)[i] = a[j]
	}
}

// IsZero reports whether element i is zero.
func (v Vector) IsZero(i int) bool {
	for j := range v.field.degree {
		if v.plane(j)[i] != 0 {
			return false
		}
	}
	return true
}

// AddScaled adds a·w to v, where w is another vector of the same field and length.
func (v Vector) AddScaled(a Element, w Vector) {
	if v.field.degree != w.field.degree || v.length != w.length {
		panic("gf: vectors differ in field or length")
	}
	if v.length == 0 {
		return
	}
	blocks := [][]byte{v.block, w.block}
	dst, src := pairPlanes[0], pairPlanes[1]
	if a.scalar() {
		active.run(blocks, src[:1], dst[:1], dst[:1], a[:1], len(v.block))
		return
	}
	e := v.field.degree
	var factors [MaxDegree * MaxDegree]byte
	v.field.expand(factors[:], e, &a)
	active.run(blocks, src[:e], dst[:e], dst[:e], factors[:], v.stride)
}

// pairPlanes names the planes of blocks 0 and 1.
var pairPlanes = [2][]place{planesOf([]int{0}, MaxDegree), planesOf([]int{1}, MaxDegree)}

// Matrix is a list of rows of one field and length.
type Matrix []Vector

// NewMatrix returns a matrix of zeros.
func (f *Field) NewMatrix(rows, columns int) Matrix {
	m := make(Matrix, rows)
	for i := range m {
		m[i] = f.NewVector(columns)
	}
	return m
}

// Blocks returns the memory of each row, for a [Program] to read or write.
func (m Matrix) Blocks() [][]byte {
	blocks := make([][]byte, len(m))
	for i, row := range m {
		blocks[i] = row.block
	}
	return blocks
}

// Rank returns the number of independent rows.
func (m Matrix) Rank() int {
	if len(m) == 0 {
		return 0
	}
	span := m[0].field.NewSpan(m[0].length)
	for _, row := range m {
		span.Add(row)
	}
	return span.Rank()
}
