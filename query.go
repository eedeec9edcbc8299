package lrcfs

import (
	"context"
	"errors"
	"io/fs"
	"sync"
	"sync/atomic"
	"time"

	"github.com/lrcfs/lrcfs/internal/control"
)

// courtesy is how long a reader leaves the nodes alone after their holder has
// gone. A mount or a command may be waiting for them, and tries far more often.
const courtesy = 200 * time.Millisecond

// A holder is the state of this process's own hold on the nodes.
type holder struct {
	taking sync.Mutex
	tried  bool // guarded by taking

	mu      sync.RWMutex             // read-locked for the length of an answer
	current atomic.Pointer[answerer] // new for each hold, and nil between them
}

type answerer = func(query) (answer, error)

// query puts q to whichever process holds the nodes, and takes them if none does.
func (v *Volume) query(q query) (answer, error) {
	q.Salvage = v.options.Salvage
	for {
		a, err := v.ask(q)
		if control.Nobody(err) {
			err = v.take()
			if err == nil {
				continue
			}
		}
		switch {
		case err != nil && v.life.Err() != nil:
			return a, fs.ErrClosed
		case a.Errno != 0:
			return a, a.Errno
		}
		return a, err
	}
}

func (v *Volume) ask(q query) (answer, error) {
	if err := v.life.Err(); err != nil {
		return answer{}, err
	}
	v.holder.mu.RLock()
	local := v.holder.current.Load()
	if local != nil {
		defer v.holder.mu.RUnlock()
		return (*local)(q)
	}
	v.holder.mu.RUnlock()
	return reading.Ask(v.life, v.caller, q)
}

// take returns nil once it is worth asking again.
func (v *Volume) take() error {
	if !v.holder.taking.TryLock() {
		return v.pause(courtesy / 10) // another goroutine is at it
	}
	defer v.holder.taking.Unlock()
	if v.holder.tried {
		if err := v.pause(courtesy); err != nil {
			return err
		}
	}
	v.holder.tried = true
	if err := v.begin(); err != nil {
		return err
	}
	opened := make(chan error, 1)
	go func() {
		defer v.work.Done()
		v.hold(opened)
	}()
	if err := <-opened; !errors.Is(err, control.ErrTaken) {
		return err
	}
	return nil
}

// hold keeps the nodes until Close, or until another needs them. It first sends
// whether it got them.
func (v *Volume) hold(opened chan<- error) {
	held := false
	err := reading.Share(v.life, v.caller, v.options.Salvage, func(ctx context.Context, local answerer) {
		held = true
		v.holder.set(&local)
		opened <- nil
		<-ctx.Done()
		v.holder.set(nil)
	})
	if !held {
		opened <- err
	} else if err != nil { // nothing was written, so nothing is lost
		v.options.Log.Warn().Err(err).Msg("could not let go of every node")
	}
}

func (h *holder) set(local *answerer) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.current.Store(local)
}

func (v *Volume) pause(d time.Duration) error {
	select {
	case <-v.life.Done():
		return v.life.Err()
	case <-time.After(d):
		return nil
	}
}

func (v *Volume) stat(h handle) (inode, error) {
	a, err := v.query(query{Op: opStat, handle: h})
	return inode{a.Attr, a.Epoch}, err
}

func (v *Volume) lookup(dir handle, name string) (inode, error) {
	a, err := v.query(query{Op: opLookup, handle: dir, Name: []byte(name)})
	return inode{a.Attr, a.Epoch}, err
}

func (v *Volume) readlink(h handle) (string, error) {
	a, err := v.query(query{Op: opReadlink, handle: h})
	return string(a.Data), err
}
