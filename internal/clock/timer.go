// Package clock measures waits in the time during which this process ran. The
// monotonic clock goes on while a process is stopped, frozen or migrated, so a
// plain deadline would blame a node for our own absence.
package clock

import (
	"sync"
	"time"
)

// steps is the number of parts that a wait is cut into. A pause of any length
// uses up only the part in which it falls.
const steps = 8

// A Timer fires once the process has run for its duration.
type Timer struct {
	C <-chan struct{} // closed when it fires

	mu      sync.Mutex
	step    *time.Timer
	left    int
	stopped bool
}

// NewTimer starts a Timer.
func NewTimer(d time.Duration) *Timer {
	fired := make(chan struct{})
	t := &Timer{C: fired, left: steps}
	t.mu.Lock()
	defer t.mu.Unlock()
	t.step = time.AfterFunc(d/steps, func() {
		t.mu.Lock()
		defer t.mu.Unlock()
		t.left--
		switch {
		case t.stopped:
		case t.left == 0:
			close(fired)
		default:
			t.step.Reset(d / steps)
		}
	})
	return t
}

// Stop keeps the Timer from firing, if it has not yet.
func (t *Timer) Stop() {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.stopped = true
	t.step.Stop()
}
