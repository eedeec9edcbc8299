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

// Scan is View.Scan without rebuilding. All that it passes to fn is right, up to
// an error.
func (s *state) Scan(prefix, from string, fn func(key string, value []byte) bool) error {
	if s.invalid != nil {
		return s.invalid
	}
	cursors := make([]Cursor, 0, 3)
	for _, l := range []*layer{s.upper, s.lower} {
		if l != nil && l.size > 0 {
			cursors = append(cursors, Pages(l, prefix, from))
		}
	}
	stored := s.base.iterate(prefix, max(from, prefix))
	defer stored.close()
	return Drain(Merge(append(cursors, stored)), fn)
}
