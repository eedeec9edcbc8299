package volume

import "sync"

// references counts the holders of each inode, and queues for the reaper the
// orphans that have none.
type references struct {
	mu      sync.Mutex
	counts  holders
	orphans map[Ino]bool // held, and had no name at some time since
	queue   []Ino
	queued  chan struct{} // signals that the queue has grown
}

func newReferences() *references {
	return &references{counts: newHolders(), orphans: map[Ino]bool{}, queued: make(chan struct{}, 1)}
}

// Forget gives back count references to ino. It does no I/O and never blocks for long.
func (v *Volume) Forget(ino Ino, count uint64) {
	v.refs.release(ino, count)
}

func (r *references) hold(ino Ino) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.counts.set(ino, r.counts.of(ino)+1)
}

func (r *references) release(ino Ino, count uint64) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if held := r.counts.of(ino); held > count {
		r.counts.set(ino, held-count)
		return
	}
	r.counts.set(ino, 0)
	if r.orphans[ino] {
		delete(r.orphans, ino)
		r.push(ino)
	}
}

// releaseAll drops every reference. The kernel forgets nothing at an unmount.
func (r *references) releaseAll() {
	r.mu.Lock()
	defer r.mu.Unlock()
	for ino := range r.orphans {
		r.push(ino)
	}
	r.counts = newHolders()
	clear(r.orphans)
}

// orphan records that ino has no name, so that it is freed after its last holder.
func (r *references) orphan(ino Ino) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.counts.of(ino) > 0 {
		r.orphans[ino] = true
	} else {
		r.push(ino)
	}
}

// frozen returns the referenced inodes that are not in the live tree.
func (r *references) frozen() []Ino {
	r.mu.Lock()
	defer r.mu.Unlock()
	var found []Ino
	for ino := range r.counts.all {
		if ino.frozen() {
			found = append(found, ino)
		}
	}
	return found
}

// enqueue hands inodes that have no holder to the reaper.
func (r *references) enqueue(inos ...Ino) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, ino := range inos {
		r.push(ino)
	}
}

// push needs r.mu.
func (r *references) push(ino Ino) {
	r.queue = append(r.queue, ino)
	select {
	case r.queued <- struct{}{}:
	default:
	}
}

// dequeue empties the queue.
func (r *references) dequeue() []Ino {
	r.mu.Lock()
	defer r.mu.Unlock()
	queue := r.queue
	r.queue = nil
	return queue
}
