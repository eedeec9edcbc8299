package fleet

// park closes all that is open on a directory node which is offline, so that its
// disk can be unmounted. One that only refuses writes keeps its connection, and the
// next read opens it again.
func (loc *location) park() {
	if !loc.node.Appends() || loc.node.Hung() {
		return
	}
	loc.probing.Lock()
	defer loc.probing.Unlock()
	if loc.parked.Load() || !loc.busy.TryLock() {
		return
	}
	defer loc.busy.Unlock()
	if loc.fleet.offline(loc) {
		loc.parked.Store(loc.node.Close() == nil)
	}
}

func (f *Fleet) offline(loc *location) bool {
	f.mu.RLock()
	defer f.mu.RUnlock()
	if loc.Present {
		return loc.Refusal() != 0
	}
	state, _ := f.absence(loc.ID)
	return loc.Member && state == Offline
}

// unpark opens a parked node. The caller holds loc.busy for reading.
func (loc *location) unpark() {
	if loc.parked.Load() {
		_, _ = loc.node.Probe() // a failure shows in the call that follows
		loc.parked.Store(false)
	}
}
