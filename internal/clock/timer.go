// Package clock measures time in the two ways that package time cannot. The
// monotonic clock goes on while a process is stopped, frozen or migrated, so a
// plain deadline would blame a node for our own absence: a Timer counts only the
// time that the process ran. And it stands still while the host is suspended, so
// a lease would seem to last for ever: an Instant counts that time too. Neither
// is moved by setting the date.
package clock

import (
	"context"
	"sync"
	"time"
)

const (
	// A wait is cut into at least minSteps steps, of at most maxStep each.
	minSteps = 8
	maxStep  = 500 * time.Millisecond
	// maxDelay is how late a running process is woken. A step that ends later than
	// that had a pause in it, and does not count.
	maxDelay = 250 * time.Millisecond
)

// A Timer fires once the process has run for its duration.
type Timer struct {
	C <-chan struct{} // closed when it fires; nil for a Timer made by AfterFunc

	fire   func()
	stride time.Duration // the length of every step but the last

	mu      sync.Mutex
	timer   *time.Timer
	step    time.Duration
	left    time.Duration
	due     time.Time // the end of this step
	stopped bool
}

// NewTimer starts a Timer.
func NewTimer(d time.Duration) *Timer {
	fired := make(chan struct{})
	t := AfterFunc(d, func() { close(fired) })
	t.C = fired
	return t
}

// AfterFunc starts a Timer that calls fn in a goroutine of its own.
func AfterFunc(d time.Duration, fn func()) *Timer {
	stride := min(max(d/minSteps, time.Nanosecond), maxStep)
	t := &Timer{fire: fn, stride: stride, step: stride, left: d}
	t.mu.Lock()
	defer t.mu.Unlock()
	t.due = time.Now().Add(t.step)
	t.timer = time.AfterFunc(t.step, t.tick)
	return t
}

func (t *Timer) tick() {
	if t.advance(time.Now()) {
		t.fire()
	}
}

// advance ends a step, and reports whether it was the last.
func (t *Timer) advance(now time.Time) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.stopped {
		return false
	}
	if delay := now.Sub(t.due); delay <= maxDelay {
		t.left -= t.step + delay
	}
	if t.left <= 0 {
		t.stopped = true
		return true
	}
	t.step = min(t.stride, t.left)
	t.due = now.Add(t.step)
	t.timer.Reset(t.step)
	return false
}

// Reset starts the wait afresh, unless it is over. It is cheap enough to call at
// every sign of progress.
func (t *Timer) Reset(d time.Duration) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.left = d + t.step - max(time.Until(t.due), 0) // the step under way will count whole
}

// Stop keeps the Timer from firing, if it has not yet.
func (t *Timer) Stop() {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.stopped = true
	t.timer.Stop()
}

// WithTimeout returns a context that is cancelled once the process has run for
// d. Its cause is then context.DeadlineExceeded.
func WithTimeout(parent context.Context, d time.Duration) (context.Context, context.CancelFunc) {
	return WithTimeoutCause(parent, d, context.DeadlineExceeded)
}

// WithTimeoutCause is WithTimeout with a cause of the caller's.
func WithTimeoutCause(parent context.Context, d time.Duration, cause error) (context.Context, context.CancelFunc) {
	ctx, cancel := context.WithCancelCause(parent)
	t := AfterFunc(d, func() { cancel(cause) })
	return ctx, func() {
		t.Stop()
		cancel(nil)
	}
}

// WatchPauses calls paused with the length of each pause of the process, as soon
// as that is over, until ctx ends. It can miss up to maxStep of each.
func WatchPauses(ctx context.Context, paused func(time.Duration)) {
	for due := time.Now().Add(maxStep); Sleep(ctx, maxStep); due = time.Now().Add(maxStep) {
		if delay := time.Since(due); delay > maxDelay {
			paused(delay)
		}
	}
}

// Sleep is time.Sleep, pauses included, but returns false as soon as ctx ends.
func Sleep(ctx context.Context, d time.Duration) bool {
	select {
	case <-ctx.Done():
		return false
	case <-time.After(d):
		return true
	}
}
