package format

import (
	"slices"

	"github.com/lrcfs/lrcfs/internal/wire"
)

// Features are what a reader of a generation must know. Format 1 has none.
type Features uint8

// The features.
const (
	// Cipher encrypts payloads, under keys that only a set of nodes that can
	// decode is able to derive. Every generation of format 2 has it.
	Cipher Features = 1 << iota
	// Rotation deals the roles within each group anew for each data frame.
	Rotation
	// RowOrder lays a data frame's payload along its rows, so that neighbouring
	// bytes are neighbours on one node.
	RowOrder
	// Seeds lets the segment table say how to compute a data segment's random rows.
	Seeds
)

// featureNames are in the order of the bits, which is also that in which they are stored.
var featureNames = []string{"cipher", "rotation", "row-order", "seeds"}

// FeaturesOf returns those of a new generation in the given format.
func FeaturesOf(format int, rotate bool) Features {
	switch {
	case format == 1:
		return 0
	case rotate:
		return Cipher | Rotation | RowOrder | Seeds
	}
	return Cipher | RowOrder | Seeds
}

// Has reports whether f includes a feature.
func (f Features) Has(feature Features) bool { return f&feature != 0 }

// Format returns the format that a generation with these features is in.
func (f Features) Format() int {
	if f == 0 {
		return 1
	}
	return 2
}

func (f Features) appendFeatures(b []byte) []byte {
	var names []string
	for bit, name := range featureNames {
		if f.Has(1 << bit) {
			names = append(names, name)
		}
	}
	b = append(b, byte(f.Format()), byte(len(names)))
	for _, name := range names {
		b = wire.AppendBlob(b, name)
	}
	return b
}

// readFeatures returns a *VersionError for a format or a feature that is not known.
// What follows may then have any form.
func readFeatures(r *wire.Reader) (f Features, err error) {
	format := int(r.U8())
	if format > Version {
		return 0, &VersionError{Version: format}
	}
	for range r.U8() {
		name := string(r.Blob())
		bit := slices.Index(featureNames, name)
		switch {
		case name == "":
			r.Fail()
		case bit < 0:
			return 0, &VersionError{Version: format, Feature: name}
		case 1<<bit <= f: // out of order
			r.Fail()
		default:
			f |= 1 << bit
		}
	}
	if format != f.Format() || f != 0 && !f.Has(Cipher) {
		r.Fail()
	}
	return f, r.Err()
}
