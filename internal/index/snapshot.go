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
	runs    runs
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
	r, err := s.runAt(key)
	switch {
	case r != nil:
		value = r.get(key)
	case err == nil:
		value, err = s.lookUp(key)
	}
	if err != nil {
		return nil, err
	}
	s.answers.put(key, value)
	return value, nil
}

func (s *snapshot) lookUp(key string) (value []byte, err error) {
	err = s.read(func() error {
		item, err := s.txn.Get(storedKey(key))
		if errors.Is(err, badger.ErrKeyNotFound) {
			return nil
		}
		if err == nil {
			value, err = item.ValueCopy(nil)
		}
		return err
	})
	return value, err
}

// runAt returns a run that covers a key, or nil if none is worth reading.
func (s *snapshot) runAt(key string) (*run, error) {
	if key == "" {
		return nil, nil
	}
	r, worth := s.runs.find(key)
	if !worth {
		return r, nil
	}
	if err := s.read(func() (err error) {
		r, err = readRun(s.txn, key)
		return err
	}); err != nil {
		return nil, err
	}
	s.runs.add(r)
	return r, nil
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
