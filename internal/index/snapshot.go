package index

import (
	"bytes"
	"errors"
	"sync/atomic"

	"github.com/cockroachdb/pebble/v2"
)

// A snapshot is the state of a database that all readers share between two
// flushes. The last one to be released closes the database. A nil snapshot has
// no keys.
type snapshot struct {
	db      *database
	pebble  *pebble.Snapshot
	empty   bool
	refs    atomic.Int32
	answers answers
	runs    runs
}

func (d *database) snapshot() *snapshot {
	if d == nil {
		return nil
	}
	d.snapshots.Add(1)
	s := &snapshot{db: d, pebble: d.pebble.NewSnapshot(), empty: d.empty}
	s.refs.Store(1)
	return s
}

func (s *snapshot) isEmpty() bool { return s == nil || s.empty }

func (s *snapshot) retain() {
	if s != nil {
		s.refs.Add(1)
	}
}

func (s *snapshot) release() {
	if s == nil || s.refs.Add(-1) > 0 {
		return
	}
	s.pebble.Close()
	if s.db.snapshots.Add(-1) == 0 {
		s.db.close()
	}
}

// damage returns the first failure to read the database, if there has been one.
func (s *snapshot) damage() error {
	if s == nil {
		return nil
	}
	return s.db.files.damage.err()
}

func (s *snapshot) get(key string) ([]byte, error) {
	if s.isEmpty() {
		return nil, nil
	}
	value, found := s.answers.get(key)
	if found {
		return value, nil
	}
	var err error
	if r := s.runAt(key); r != nil {
		value = r.get(key)
	} else {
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
		stored, closer, err := s.pebble.Get(storedKey(key))
		if errors.Is(err, pebble.ErrNotFound) {
			return nil
		}
		if err != nil {
			return err
		}
		value = bytes.Clone(stored)
		return closer.Close()
	})
	return value, err
}

// runAt returns a run that covers a key, or nil if none is worth reading.
func (s *snapshot) runAt(key string) *run {
	if key == "" {
		return nil
	}
	r, worth := s.runs.find(key)
	if !worth {
		return r
	}
	err := s.read(func() (err error) {
		r, err = readRun(s.pebble, key)
		return err
	})
	if err != nil {
		return nil // the damage may lie beyond what is wanted
	}
	s.runs.add(r)
	return r
}

// read runs a call of Pebble's. Its answer counts only if no read of a table
// has failed meanwhile, whether or not Pebble passes that on.
func (s *snapshot) read(call func() error) (err error) {
	damage := &s.db.files.damage
	faults := damage.faults.Load()
	defer func() {
		panicked := recover() != nil
		if panicked || err != nil {
			_ = damage.raise(errPebble)
		}
		err = damage.since(faults)
	}()
	return call()
}
