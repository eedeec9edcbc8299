package fleet

// park closes all that is open on a directory node which is offline, so that its
// disk can be unmounted. One that only refuses writes keeps its link, and the
// next read opens it again.
func (f *Fleet) park(p *place) {
	if !p.node.Appends() {
		return
	}
	p.probing.Lock()
	defer p.probing.Unlock()
	if p.parked.Load() || !p.busy.TryLock() {
		return
	}
	defer p.busy.Unlock()
	if f.offline(p) {
		p.parked.Store(p.call(f.timeout, p.node.Close) == nil)
	}
}

func (f *Fleet) offline(p *place) bool {
	f.mu.RLock()
	defer f.mu.RUnlock()
	if p.link != nil {
		return p.refusal() != 0
	}
	id, member := f.memberAt(p)
	if !member {
		return false
	}
	state, _ := f.absence(id)
	return state == Offline
}

// unpark opens a parked node. The caller holds p.busy for reading.
func (f *Fleet) unpark(p *place) {
	if !p.parked.Load() {
		return
	}
	_ = p.call(f.timeout, func() error { // a failure shows in the call that follows
		_, err := p.node.Probe()
		return err
	})
	p.parked.Store(false)
}
