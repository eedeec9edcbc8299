package index

import (
	"errors"
	"sync"
	"sync/atomic"
)

// View is the index as it was at one moment, even across a rebuild. It is safe
// for concurrent use, but its calls must have returned before Close.
type View struct {
	index *Index
	state atomic.Pointer[state]

	healing sync.Mutex
	damaged []*state // other calls may still be reading them
}

var closedState = &state{invalid: errClosed}

// View returns a snapshot, cheaply. Close it soon: it pins memory and files.
func (x *Index) View() *View {
	v := &View{index: x}
	v.state.Store(x.state())
	return v
}

// Get returns the value of a key, or nil if it is absent.
func (v *View) Get(key string) (value []byte, err error) {
	err = v.read(func(s *state) error {
		value, err = s.get(key)
		return err
	})
	return value, err
}

// Scan calls fn, in ascending order and until it returns false, for each key
// that has the prefix and is not below from. After a rebuild it goes on from
// where it was, so fn sees no key twice.
func (v *View) Scan(prefix, from string, fn func(key string, value []byte) bool) error {
	started := false
	return v.read(func(s *state) error {
		if started {
			from, started = from+"\x00", false
		}
		return s.Scan(prefix, from, func(key string, value []byte) bool {
			from, started = key, true
			return fn(key, value)
		})
	})
}

// read repeats a call that meets damage, after a rebuild.
func (v *View) read(call func(*state) error) error {
	for failures := 1; ; failures++ {
		s := v.state.Load()
		err := call(s)
		if !errors.Is(err, ErrDamaged) {
			return err
		}
		if err := v.heal(s, err, failures); err != nil {
			return unanswerable(err)
		}
	}
}

// heal rebuilds the index and moves the view to it. If the index has changed
// since the view was taken, the view's own state is rebuilt as well.
func (v *View) heal(damaged *state, cause error, failures int) error {
	v.healing.Lock()
	defer v.healing.Unlock()
	if v.state.Load() != damaged {
		return nil
	}
	x := v.index
	if err := x.heal(damaged.generation, cause, failures); err != nil {
		return err
	}
	next := x.state()
	if next.version != damaged.version {
		next.base.release()
		private, err := x.build(x.storeAfter(failures), damaged.source)
		if err != nil {
			return err
		}
		next = private.state()
		next.source, next.version, next.generation = damaged.source, damaged.version, damaged.generation
		_ = private.Close(nil) // its files go with the view
	}
	v.damaged = append(v.damaged, damaged)
	v.state.Store(next)
	return nil
}

// Close releases the view.
func (v *View) Close() {
	v.state.Swap(closedState).base.release()
	for _, s := range v.damaged {
		s.base.release()
	}
	v.damaged = nil
}
