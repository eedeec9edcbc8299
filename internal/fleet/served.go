package fleet

import (
	"errors"
	"slices"

	"github.com/lrcfs/lrcfs/internal/format"
)

// ShareServed tells every present node for whom any of them has given a piece.
// The limit on watched repairs is the volume's, but a helper hears only of those
// in its own group, and forgets them when it is rebuilt itself.
func (f *Fleet) ShareServed() error {
	schemes := f.Schemes()
	if len(schemes) == 0 || schemes[0].Layout.ExposedRepairs == 0 {
		return nil
	}
	scheme := schemes[0] // no pieces are given while there are two
	links := f.Links(scheme)
	known := make([][]format.NodeID, len(links))
	links.Each(links.Alive(), func(i int, l *Link) error {
		known[i] = l.served().In(scheme)
		return nil
	})
	all := scheme.Served(slices.Concat(known...)...)
	return errors.Join(links.Each(links.Alive(), func(i int, l *Link) error {
		if slices.Equal(known[i], all.Nodes) {
			return nil
		}
		return l.changeName(func() error { return l.place.node.Put(format.ServedName, all.Bytes()) })
	})...)
}

// served returns the node's record, or none if that cannot be read.
func (l *Link) served() format.Served {
	found := new(format.Served)
	err := l.call(func() error {
		b, err := l.place.node.Get(format.ServedName, format.MaxServedSize)
		if err == nil {
			*found, err = format.ParseServed(b)
		}
		return err
	})
	if err != nil {
		return format.Served{}
	}
	return *found
}
