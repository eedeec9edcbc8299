package fleet

import (
	"errors"
	"slices"
	"sync"

	"github.com/lrcfs/lrcfs/internal/format"
	"github.com/lrcfs/lrcfs/internal/node"
)

// joinBelow is the size up to which a copy costs less than a second write.
const joinBelow = 32 << 10

// An Appender writes one new segment on one node.
type Appender struct {
	link    *Link
	id      format.SegmentID
	size    int64
	created bool

	mu     sync.Mutex  // held by a call, which may outlive its deadline
	writer node.Writer // nil until the first Append
}

// NewAppender does no I/O; the file is made by the first Append.
func (l *Link) NewAppender(id format.SegmentID) *Appender { return &Appender{link: l, id: id} }

// Append adds the parts to the file, and makes it durable if sync is set.
// After ErrTimeout the parts must be abandoned.
func (a *Appender) Append(sync bool, parts ...[]byte) error {
	var n int64
	for _, part := range parts {
		n += int64(len(part))
	}
	if len(parts) > 1 && n <= joinBelow {
		parts = [][]byte{slices.Concat(parts...)}
	}
	p := a.link.place
	if !a.created {
		if err := a.link.changeName(a.id.String(), a.create); err != nil {
			return err
		}
		a.created = true
	}
	err := a.link.change(a.id.String(), func() error { return a.write(sync, parts) })
	p.traffic.written.Add(n)
	if err != nil {
		return err
	}
	if a.size += n; sync {
		a.link.update(func(p *place) { p.setFile(a.id, a.size) })
	}
	return nil
}

func (a *Appender) create() error {
	a.mu.Lock()
	defer a.mu.Unlock()
	w, err := a.link.place.node.Create(a.id.String())
	if err == nil {
		a.writer = w
	}
	return err
}

func (a *Appender) write(sync bool, parts [][]byte) error {
	a.mu.Lock()
	defer a.mu.Unlock()
	for _, part := range parts {
		if err := a.writer.Write(part); err != nil {
			return err
		}
	}
	if sync {
		return a.writer.Sync()
	}
	return nil
}

// Close releases the file. All that matters has been synced, so it cannot fail.
func (a *Appender) Close() {
	release := sync.OnceValue(func() error {
		a.mu.Lock()
		defer a.mu.Unlock()
		if a.writer == nil {
			return nil
		}
		return a.writer.Close()
	})
	if errors.Is(a.link.place.call(a.link.fleet.timeout, release), ErrTimeout) {
		go func() { _ = release() }() // the node hangs; this runs when it is back
	}
}
