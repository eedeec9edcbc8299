// Package thief tests what the stored bytes of some of a volume's nodes give away.
//
// Its thief is better informed than a real one. It is told every byte of every
// payload, padding and records alike, except those of keys, seeds, names and file
// contents, and where those lie. It solves the rows that it holds for them, and
// uses any key that it gains. The volumes are made in memory by the tests, and
// taken apart by test/decoder.
package thief
