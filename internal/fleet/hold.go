package fleet

import (
	"errors"
	"sync"
)

// ErrHeld reports that work was left undone because the nodes are being copied.
var ErrHeld = errors.New("nothing is moved or deleted during a hold; try again once the one that lrcfs status names has ended")

// holdGate orders deletions and the start of a hold. A holder first makes
// itself visible to held, and then calls AwaitDeletions. So every deletion either
// sees the hold, or has ended before the holder goes on.
type holdGate struct {
	deleting sync.RWMutex
	held     func() bool // nil if there can be no holds
}

// HonourHolds has every deletion ask held first. Call it before any can begin.
func (f *Fleet) HonourHolds(held func() bool) { f.holds.held = held }

// Held reports whether a hold forbids deletions now.
func (f *Fleet) Held() bool { return f.holds.held != nil && f.holds.held() }

// UnlessHeld runs fn, which deletes from the nodes, moves file data or changes
// the generations, or else returns ErrHeld. Calls may be nested.
func (f *Fleet) UnlessHeld(fn func() error) error {
	if !f.holds.deleting.TryRLock() { // a hold is beginning
		return ErrHeld
	}
	defer f.holds.deleting.RUnlock()
	if f.Held() {
		return ErrHeld
	}
	return fn()
}

// AwaitDeletions returns once the calls of UnlessHeld under way have ended.
func (f *Fleet) AwaitDeletions() {
	f.holds.deleting.Lock()
	defer f.holds.deleting.Unlock()
}
