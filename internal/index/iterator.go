package index

import (
	"strings"

	"github.com/dgraph-io/badger/v4"
)

// An iterator steps through the stored keys that have one prefix. It starts in
// a run if it can, since most scans are short.
type iterator struct {
	from   *snapshot
	prefix string
	ready  []Entry // read, and not skipped yet
	more   bool    // Badger may have more, from next on
	next   string
	it     *badger.Iterator // nil until it is needed
	latest [1]Entry
	err    error
}

// iterate accepts a nil snapshot, as one without keys. from is not below prefix.
func (s *snapshot) iterate(prefix, from string) (*iterator, error) {
	i := &iterator{from: s, prefix: prefix, more: s != nil && !s.empty, next: from}
	if !i.more || prefix == "" {
		return i, nil
	}
	r, err := s.runAt(from)
	if r != nil {
		i.ready, i.more, i.next = r.from(from), !r.open && strings.HasPrefix(r.last, prefix), r.last+"\x00"
	}
	return i, err
}

// peek returns the current entry, or nil at the end or after an error.
func (i *iterator) peek() *Entry {
	if len(i.ready) == 0 && i.more && i.err == nil {
		i.err = i.from.read(i.load)
	}
	if len(i.ready) == 0 || !strings.HasPrefix(i.ready[0].Key, i.prefix) {
		return nil
	}
	return &i.ready[0]
}

func (i *iterator) load() error {
	if i.it == nil {
		i.it = i.from.txn.NewIterator(badger.IteratorOptions{Prefix: storedKey(i.prefix)})
		i.it.Seek(storedKey(i.next))
	} else {
		i.it.Next()
	}
	if i.more = i.it.Valid(); !i.more {
		return nil
	}
	item := i.it.Item()
	value, err := item.ValueCopy(nil)
	if err == nil {
		i.latest[0] = Entry{string(item.Key()[len(keyPrefix):]), value}
		i.ready = i.latest[:]
	}
	return err
}

func (i *iterator) skip() { i.ready = i.ready[1:] }

func (i *iterator) close() {
	if i.it != nil {
		i.it.Close()
	}
}
