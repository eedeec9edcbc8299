package index

import (
	"errors"
	"sync/atomic"

	"github.com/dgraph-io/badger/v4"
)

// errUnreadable stands in for Badger's own read errors, which quote the key.
var errUnreadable = errors.New("the index cannot be read; mount the volume again to rebuild it")

// A snapshot is a read transaction that all readers share between two flushes.
// Starting one per read would wait for any write in progress. The last snapshot
// to be released closes its database.
type snapshot struct {
	db      *database
	txn     *badger.Txn
	empty   bool
	refs    atomic.Int32
	answers answers
}

func (d *database) snapshot() *snapshot {
	d.snapshots.Add(1)
	s := &snapshot{db: d, txn: d.badger.NewTransaction(false), empty: d.empty}
	s.refs.Store(1)
	return s
}

func (s *snapshot) retain() { s.refs.Add(1) }

func (s *snapshot) release() {
	if s.refs.Add(-1) > 0 {
		return
	}
	if s.db.failure.Load() == nil { // or a read may have left the transaction unfit to discard
		s.txn.Discard()
	}
	if s.db.snapshots.Add(-1) == 0 {
		s.db.close()
	}
}

// discard releases the index's own snapshot and deletes the database. Views go
// on reading it through their mappings.
func (s *snapshot) discard() {
	s.db.doomed.Store(true)
	s.release()
	s.db.unlinkFiles()
}

func (s *snapshot) get(key string) ([]byte, error) {
	if s.empty {
		return nil, nil
	}
	value, found := s.answers.get(key)
	if found {
		return value, nil
	}
	err := s.read(func() error {
		item, err := s.txn.Get(storedKey(key))
		if errors.Is(err, badger.ErrKeyNotFound) {
			return nil
		}
		if err == nil {
			value, err = item.ValueCopy(nil)
		}
		return err
	})
	if err != nil {
		return nil, err
	}
	s.answers.put(key, value)
	return value, nil
}

// read runs a call of Badger's. Once it has failed to make a memtable, every
// read follows a nil pointer.
func (s *snapshot) read(call func() error) (err error) {
	defer func() {
		if recover() != nil || err != nil {
			err = errUnreadable
			s.db.fail(err)
			s.db.lost.Store(true)
		}
	}()
	return call()
}

// An iterator steps through the stored keys that have one prefix.
type iterator struct {
	from   *snapshot
	it     *badger.Iterator // nil if there is nothing to step through
	entry  Entry
	loaded bool // entry is the current one
	moved  bool // it is at an entry that has been skipped
	err    error
}

// iterate accepts a nil snapshot, as one without keys.
func (s *snapshot) iterate(prefix, from string) (iterator, error) {
	i := iterator{from: s}
	if s == nil || s.empty {
		return i, nil
	}
	err := s.read(func() error {
		i.it = s.txn.NewIterator(badger.IteratorOptions{Prefix: storedKey(prefix)})
		i.it.Seek(storedKey(from))
		return nil
	})
	return i, err
}

// peek returns the current entry, or nil at the end or after an error.
func (i *iterator) peek() *Entry {
	if i.it != nil && !i.loaded && i.err == nil {
		i.err = i.from.read(i.load)
	}
	if !i.loaded {
		return nil
	}
	return &i.entry
}

func (i *iterator) load() (err error) {
	if i.moved {
		i.it.Next()
		i.moved = false
	}
	if !i.it.Valid() {
		i.close()
		return nil
	}
	item := i.it.Item()
	i.entry.Key = string(item.Key()[len(keyPrefix):])
	i.entry.Value, err = item.ValueCopy(nil)
	i.loaded = err == nil
	return err
}

func (i *iterator) skip() { i.loaded, i.moved = false, true }

func (i *iterator) close() {
	if i.it != nil {
		i.it.Close()
		i.it = nil
	}
}
