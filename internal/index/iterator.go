package index

import (
	"bytes"
	"strings"

	"github.com/cockroachdb/pebble/v2"
)

// An iterator steps through the keys of a snapshot that have one prefix. It starts
// in a run if it can, since most scans are short.
type iterator struct {
	from   *snapshot
	prefix string
	ready  []Entry // read, and not yielded yet
	more   bool    // Pebble may have more, from next on
	next   string
	it     *pebble.Iterator // nil until it is needed
	latest [1]Entry
}

// iterate needs a from that is not below prefix.
func (s *snapshot) iterate(prefix, from string) *iterator {
	i := &iterator{from: s, prefix: prefix, more: !s.isEmpty() && strings.HasPrefix(from, prefix), next: from}
	if !i.more || prefix == "" {
		return i
	}
	if r := s.runAt(from); r != nil {
		i.ready = r.from(from)
		i.more, i.next = !r.open && strings.HasPrefix(r.last, prefix), r.last+"\x00"
	}
	return i
}

func (i *iterator) Next() (*Entry, error) {
	if len(i.ready) == 0 && i.more {
		if err := i.from.read(i.load); err != nil {
			return nil, err
		}
	}
	if len(i.ready) == 0 || !strings.HasPrefix(i.ready[0].Key, i.prefix) {
		return nil, nil
	}
	e := &i.ready[0]
	i.ready = i.ready[1:]
	return e, nil
}

func (i *iterator) load() (err error) {
	if i.it == nil {
		bounds := pebble.IterOptions{LowerBound: storedKey(i.next), UpperBound: prefixEnd(storedKey(i.prefix))}
		if i.it, err = i.from.pebble.NewIter(&bounds); err != nil {
			return err
		}
		i.more = i.it.First()
	} else {
		i.more = i.it.Next()
	}
	if i.more {
		i.latest[0] = currentEntry(i.it)
		i.ready = i.latest[:]
	}
	return i.it.Error()
}

// currentEntry leaves a failure in it.Error.
func currentEntry(it *pebble.Iterator) Entry {
	value, _ := it.ValueAndErr()
	return Entry{string(it.Key()[len(keyPrefix):]), bytes.Clone(value)}
}

// prefixEnd turns a stored prefix into the first key past all that have it.
func prefixEnd(prefix []byte) []byte {
	for prefix[len(prefix)-1] == 0xff { // keyPrefix ends this
		prefix = prefix[:len(prefix)-1]
	}
	prefix[len(prefix)-1]++
	return prefix
}

func (i *iterator) close() {
	if i.it != nil {
		i.it.Close()
	}
}
