package index

// A state is the index at one moment. It never changes.
type state struct {
	upper, lower *layer
	base         *snapshot
	source       Source
	version      uint64
	generation   uint64
	invalid      error // why none of it may be read
}

// state must be followed by a release of the result's base.
func (x *Index) state() *state {
	x.mu.Lock()
	defer x.mu.Unlock()
	if x.stable == nil {
		x.stable = x.active.clone()
	}
	x.base.retain()
	return &state{x.stable, x.frozen, x.base, x.source, x.version, x.generation, x.invalid}
}

func (s *state) get(key string) ([]byte, error) {
	if s.invalid != nil {
		return nil, s.invalid
	}
	if value, found := lookUp(key, s.upper, s.lower); found {
		return value, nil
	}
	return s.base.get(key)
}

// scan is View.Scan without rebuilding. All that it passes to fn is right, up to
// an error.
func (s *state) scan(prefix, from string, fn func(key string, value []byte) bool) error {
	if s.invalid != nil {
		return s.invalid
	}
	from = max(from, prefix)
	recent := changes{
		upper: cursor{layer: s.upper, prefix: prefix, next: from},
		lower: cursor{layer: s.lower, prefix: prefix, next: from},
	}
	stored := s.base.iterate(prefix, from)
	defer stored.close()
	for {
		var e Entry
		switch changed, old := recent.peek(), stored.peek(); {
		case stored.err != nil || changed == nil && old == nil:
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
