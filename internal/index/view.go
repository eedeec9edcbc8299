package index

import "sync/atomic"

// View is the index as it was at one moment. It is safe for concurrent use, but
// its calls must have returned before Close.
type View struct {
	upper, lower *layer
	base         *snapshot
	closed       atomic.Bool
}

// View returns a snapshot, cheaply. Close it soon: it pins memory and files.
func (x *Index) View() *View {
	x.mu.Lock()
	defer x.mu.Unlock()
	if x.stable == nil {
		x.stable = x.active.clone()
	}
	v := &View{upper: x.stable, lower: x.frozen, base: x.base}
	v.closed.Store(x.closed)
	if v.base != nil {
		v.base.retain()
	}
	return v
}

// Get returns the value of a key, or nil if it is absent.
func (v *View) Get(key string) ([]byte, error) {
	if v.closed.Load() {
		return nil, errClosed
	}
	if value, found := lookUp(key, v.upper, v.lower); found || v.base == nil {
		return value, nil
	}
	return v.base.get(key)
}

// Scan calls fn, in ascending order and until it returns false, for each key
// that has the prefix and is not below from.
func (v *View) Scan(prefix, from string, fn func(key string, value []byte) bool) error {
	if v.closed.Load() {
		return errClosed
	}
	from = max(from, prefix)
	recent := changes{
		upper: cursor{layer: v.upper, prefix: prefix, next: from},
		lower: cursor{layer: v.lower, prefix: prefix, next: from},
	}
	stored, err := v.base.iterate(prefix, from)
	if err != nil {
		return err
	}
	defer stored.close()
	for {
		var e Entry
		switch changed, old := recent.peek(), stored.peek(); {
		case changed == nil && old == nil:
			return stored.err
		case stored.err != nil:
			return stored.err
		case changed == nil || old != nil && old.Key < changed.Key:
			e = *old
			stored.skip()
		default:
			e = *changed
			recent.skip(e.Key)
			if old != nil && old.Key == e.Key {
				stored.skip()
			}
		}
		if e.Value != nil && !fn(e.Key, e.Value) {
			return nil
		}
	}
}

// Close releases the view.
func (v *View) Close() {
	if !v.closed.Swap(true) && v.base != nil {
		v.base.release()
	}
}
