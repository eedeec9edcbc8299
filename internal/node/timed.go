package node

import (
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/lrcfs/lrcfs/internal/clock"
)

// ErrTimeout means that a call passed its deadline. It may still be running, so
// the buffers that it was given must be abandoned.
var ErrTimeout = errors.New("no answer")

// ErrDetached means that the user has had the node let go of.
var ErrDetached error = detachedError{}

type detachedError struct{}

func (detachedError) Error() string { return "it is detached; lrcfs attach takes it back" }
func (detachedError) Unwrap() error { return ErrOffline }

// Unreachable reports whether a call failed on the whole node, and not on a file.
func Unreachable(err error) bool { return errors.Is(err, ErrTimeout) || errors.Is(err, ErrOffline) }

// Timed is a Node that gives each call a deadline, and counts the traffic. While a
// call is overdue all others fail, so a late write never lands among newer ones.
// A remote node sees to deadlines and late writes itself.
type Timed struct {
	node     Node
	timeout  time.Duration
	overdue  atomic.Int32
	detached atomic.Bool

	calls, nanos, reads, read, written atomic.Int64
}

// Traffic is what has passed through a Timed.
type Traffic struct {
	Calls, ReadBytes, WrittenBytes int64
	Reads                          int64         // of ranges; one from the page cache is no call
	Busy                           time.Duration // spent in Calls
}

// NewTimed wraps a node.
func NewTimed(n Node, timeout time.Duration) *Timed { return &Timed{node: n, timeout: timeout} }

// Traffic returns the totals so far.
func (t *Timed) Traffic() Traffic {
	return Traffic{t.calls.Load(), t.read.Load(), t.written.Load(), t.reads.Load(), time.Duration(t.nanos.Load())}
}

// Hung reports whether a call is overdue.
func (t *Timed) Hung() bool { return t.overdue.Load() > 0 }

// SetDetached has all later calls fail with ErrDetached, but for closing, or ends that.
func (t *Timed) SetDetached(detached bool) { t.detached.Store(detached) }

// Detached reports what was last set.
func (t *Timed) Detached() bool { return t.detached.Load() }

func (t *Timed) do(call func() error) error {
	return t.follow(func(*clock.Timer) error { return call() })
}

// onFile is do for a call that stays within the attached directory. In memory that
// cannot hang, and so needs no goroutine to watch it.
// Gain, with fleet's EachSmall: 33% on small writes with fsync.
func (t *Timed) onFile(call func() error) error {
	if !t.InMemory() || t.Detached() || t.Hung() {
		return t.do(call)
	}
	defer t.count(time.Now())
	return call()
}

func (t *Timed) count(start time.Time) {
	t.calls.Add(1)
	t.nanos.Add(int64(time.Since(start)))
}

// follow is do for a call that may put its deadline off.
func (t *Timed) follow(call func(deadline *clock.Timer) error) error {
	if t.Detached() {
		return ErrDetached
	}
	return t.await(call)
}

func (t *Timed) await(call func(deadline *clock.Timer) error) error {
	if t.Hung() {
		return fmt.Errorf("%w to an earlier call", ErrTimeout)
	}
	var err error
	start, done := time.Now(), make(chan struct{})
	timer := clock.NewTimer(t.timeout)
	defer timer.Stop()
	expired := timer.C
	if t.node.Remote() {
		expired = nil
	}
	go func() {
		GrowStack()
		err = call(timer)
		close(done)
	}()
	select {
	case <-done:
		t.count(start)
		return err
	case <-expired:
		t.overdue.Add(1)
		go func() {
			<-done
			t.overdue.Add(-1)
		}()
		return fmt.Errorf("%w within %s", ErrTimeout, t.timeout)
	}
}

// fetch has do make a call with a result.
func fetch[T Info | []byte | int](do func(func() error) error, call func() (T, error)) (T, error) {
	var result, none T
	err := do(func() (err error) {
		result, err = call()
		return err
	})
	if errors.Is(err, ErrTimeout) { // the call may yet set the result
		return none, err
	}
	return result, err
}

// release is do for a call that has to run even on a node that hangs.
func (t *Timed) release(call func() error) error {
	once := sync.OnceValue(call)
	err := t.await(func(*clock.Timer) error { return once() })
	if errors.Is(err, ErrTimeout) {
		go func() { _ = once() }() // nobody is left to tell
	}
	return err
}

// Location implements Node.
func (t *Timed) Location() string { return t.node.Location() }

// Appends implements Node.
func (t *Timed) Appends() bool { return t.node.Appends() }

// Remote implements Node.
func (t *Timed) Remote() bool { return t.node.Remote() }

// InMemory implements Node.
func (t *Timed) InMemory() bool { return t.node.InMemory() }

// Probe implements Node.
func (t *Timed) Probe() (Info, error) { return fetch(t.do, t.node.Probe) }

// Make implements Node.
func (t *Timed) Make() error { return t.do(t.node.Make) }

// Scan implements Node. Its deadline is for each step, and visit is not called once it
// has returned.
func (t *Timed) Scan(scope Scope, visit func([]File) error) error {
	var mu sync.Mutex
	ended := false
	defer func() {
		mu.Lock()
		defer mu.Unlock()
		ended = true
	}()
	return t.follow(func(deadline *clock.Timer) error {
		return t.node.Scan(scope, func(files []File) error {
			mu.Lock()
			defer mu.Unlock()
			if ended {
				return ErrTimeout
			}
			deadline.Reset(t.timeout)
			defer deadline.Reset(t.timeout) // the time that visit takes is not the node's
			return visit(files)
		})
	})
}

// CheckWrite implements Node.
func (t *Timed) CheckWrite() error { return t.do(t.node.CheckWrite) }

// Close implements Node.
func (t *Timed) Close() error { return t.release(t.node.Close) }

// Uncache implements Node.
func (t *Timed) Uncache(name string) error { return t.do(func() error { return t.node.Uncache(name) }) }

// Remove implements Node.
func (t *Timed) Remove(name string) error { return t.do(func() error { return t.node.Remove(name) }) }

// Get implements Node.
func (t *Timed) Get(name string, limit int64) ([]byte, error) {
	return fetch(t.onFile, func() ([]byte, error) { return t.node.Get(name, limit) })
}

// ReadAt implements Node.
func (t *Timed) ReadAt(name string, p []byte, off int64) (int, error) {
	n, err := fetch(t.onFile, func() (int, error) { return t.node.ReadAt(name, p, off) })
	t.reads.Add(1)
	t.read.Add(int64(n))
	return n, err
}

// TryReadAt implements Node. It never waits, and so needs no deadline.
func (t *Timed) TryReadAt(name string, p []byte, off int64) bool {
	ok := !t.Detached() && t.node.TryReadAt(name, p, off)
	if ok {
		t.reads.Add(1)
		t.read.Add(int64(len(p)))
	}
	return ok
}

// Put implements Node.
func (t *Timed) Put(name string, data []byte) error {
	err := t.do(func() error { return t.node.Put(name, data) })
	if err == nil {
		t.written.Add(int64(len(data)))
	}
	return err
}

// Create implements Node. The Writer is a *TimedWriter.
func (t *Timed) Create(name string) (Writer, error) { return t.open(t.node.Create, name) }

// Replace implements Node.
func (t *Timed) Replace(name string) (Writer, error) { return t.open(t.node.Replace, name) }

func (t *Timed) open(begin func(name string) (Writer, error), name string) (Writer, error) {
	w := &TimedWriter{node: t}
	err := t.do(func() (err error) {
		w.mu.Lock()
		defer w.mu.Unlock()
		w.writer, err = begin(name)
		return err
	})
	if err != nil {
		_ = w.Close() // in case a late call makes the file after all
		return nil, err
	}
	return w, nil
}

// A TimedWriter is the Writer of a Timed.
type TimedWriter struct {
	node   *Timed
	mu     sync.Mutex // held by a call, which may outlive its deadline
	writer Writer
}

// Append writes the parts, and syncs if asked to, as one call.
func (w *TimedWriter) Append(sync bool, parts ...[]byte) error {
	return w.node.onFile(func() error {
		w.mu.Lock()
		defer w.mu.Unlock()
		for _, part := range parts {
			err := w.writer.Write(part)
			w.node.written.Add(int64(len(part)))
			if err != nil {
				return err
			}
		}
		if sync {
			return w.writer.Sync()
		}
		return nil
	})
}

func (w *TimedWriter) Write(p []byte) error { return w.Append(false, p) }

// Sync implements Writer.
func (w *TimedWriter) Sync() error { return w.Append(true) }

// Close implements Writer.
func (w *TimedWriter) Close() error {
	return w.node.release(func() error {
		w.mu.Lock()
		defer w.mu.Unlock()
		if w.writer == nil {
			return nil
		}
		return w.writer.Close()
	})
}
