package node

import (
	"slices"
	"strings"
)

// FewFiles is how many a node can list in a moment.
const FewFiles = 4096

// File is one entry of a listing.
type File struct {
	Name string
	Size int64
	Err  error // why it could not be examined; Size is then 0, and proves nothing
}

// A Scope limits a listing. The zero Scope takes in every file.
type Scope struct {
	From   string // lower names are left out
	AtMost int    // with more files than this, the scan fails early with ErrTooMany
}

// Exceeded reports whether so many files are too many.
func (s Scope) Exceeded(files int) bool { return s.AtMost > 0 && files > s.AtMost }

// List returns all of a node's files, sorted by name.
func List(n Node) (all []File, err error) {
	err = n.Scan(Scope{}, func(files []File) error {
		all = append(all, files...)
		return nil
	})
	if err != nil {
		return nil, err
	}
	slices.SortFunc(all, func(a, b File) int { return strings.Compare(a.Name, b.Name) })
	return slices.CompactFunc(all, func(a, b File) bool { return a.Name == b.Name }), nil
}
