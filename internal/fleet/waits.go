package fleet

import (
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/lrcfs/lrcfs/lrc"
)

const (
	// forgetAfter is about how many quick reads it takes to forget a slow one.
	forgetAfter = 64
	// One wait counts for at most believedWait, or thrice the longest before it, so that
	// disks which once had to spin up do not seem slow for long.
	believedWait = 250 * time.Millisecond
	// shunFor is how long reads may avoid a node that was overtaken.
	shunFor = 2 * time.Second
)

// waits is what a connection knows of how long its reads take.
type waits struct {
	shunUntil atomic.Pointer[time.Time]

	mu       sync.Mutex
	pending  int
	progress time.Time     // of the last answer, or of the read that ended a rest
	longest  time.Duration // of the recent ones
	last     time.Duration
}

func (w *waits) begin() time.Time {
	w.mu.Lock()
	defer w.mu.Unlock()
	now := time.Now()
	if w.pending == 0 {
		w.progress = now
	}
	w.pending++
	return now
}

func (w *waits) end(begun time.Time) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.pending--
	w.progress, w.last = time.Now(), time.Since(begun)
	wait := w.believed(w.last)
	w.longest = max(wait, w.longest-(w.longest-wait)/forgetAfter)
}

// believed needs w.mu, as does silence.
func (w *waits) believed(wait time.Duration) time.Duration {
	return min(wait, max(believedWait, 3*w.longest))
}

func (w *waits) silence() time.Duration {
	if w.pending == 0 {
		return 0
	}
	return time.Since(w.progress)
}

// recent returns the longest recent wait, counting one that is not over.
func (w *waits) recent() time.Duration {
	w.mu.Lock()
	defer w.mu.Unlock()
	return max(w.longest, w.believed(w.silence()))
}

func (w *waits) latest() time.Duration {
	w.mu.Lock()
	defer w.mu.Unlock()
	return max(w.last, w.silence())
}

// NoteOvertaken records that other nodes have served a read that this one still owes.
func (c *Connection) NoteOvertaken() { c.waits.shunUntil.Store(new(time.Now().Add(shunFor))) }

// Overtaken returns the nodes that were overtaken lately, and whose latest wait is beyond
// the patience that reads have now. That has grown if the others proved as slow.
func (conns Connections) Overtaken(patience func() time.Duration) (set lrc.Set) {
	for i, c := range conns {
		if c == nil {
			continue
		}
		until := c.waits.shunUntil.Load()
		if until != nil && time.Now().Before(*until) && c.waits.latest() >= patience() {
			set = set.With(i)
		}
	}
	return set
}

// UsualWait returns the longest recent wait, leaving out as many of the slowest nodes
// as the code can do without. To turn to other nodes any sooner would only add load.
func (conns Connections) UsualWait(code *lrc.Code) time.Duration {
	recent := make([]time.Duration, 0, lrc.MaxNodes)
	for _, c := range conns {
		if c.Alive() {
			recent = append(recent, c.waits.recent())
		}
	}
	if len(recent) == 0 {
		return 0
	}
	slices.Sort(recent)
	return recent[max(len(recent)-code.Distance(), 0)]
}
