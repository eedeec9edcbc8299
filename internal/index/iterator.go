package index

import (
	"bytes"

	"github.com/cockroachdb/pebble/v2"
)

// An iterator steps through the keys of a snapshot that have one prefix.
type iterator struct {
	snapshot     *snapshot
	prefix, from string
	it           *pebble.Iterator // nil until it is needed
	entry        Entry
	ready, done  bool
	err          error
}

// peek returns the current entry, or nil at the end or after an error.
func (i *iterator) peek() *Entry {
	if !i.ready && !i.done {
		i.err = i.snapshot.read(i.step)
		i.ready = i.ready && i.err == nil
		i.done = !i.ready
	}
	if !i.ready {
		return nil
	}
	return &i.entry
}

func (i *iterator) step() (err error) {
	if i.it == nil {
		bounds := pebble.IterOptions{LowerBound: storedKey(i.from), UpperBound: prefixEnd(storedKey(i.prefix))}
		if bytes.Compare(bounds.LowerBound, bounds.UpperBound) >= 0 {
			return nil
		}
		if i.it, err = i.snapshot.pebble.NewIter(&bounds); err != nil {
			return err
		}
		i.ready = i.it.First()
	} else {
		i.ready = i.it.Next()
	}
	if !i.ready {
		return i.it.Error()
	}
	value, err := i.it.ValueAndErr()
	i.entry = Entry{string(i.it.Key()[len(keyPrefix):]), bytes.Clone(value)}
	return err
}

// prefixEnd turns a stored prefix into the first key past all that have it.
func prefixEnd(prefix []byte) []byte {
	for prefix[len(prefix)-1] == 0xff { // keyPrefix ends this
		prefix = prefix[:len(prefix)-1]
	}
	prefix[len(prefix)-1]++
	return prefix
}

func (i *iterator) skip() { i.ready = false }

func (i *iterator) close() {
	if i.it != nil {
		i.it.Close()
	}
}
