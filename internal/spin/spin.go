// Package spin judges when to wait awake. Waking a thread can take longer than
// the wait itself, above all in a virtual machine, but a long spin wastes a core.
package spin

import "runtime"

// maxSkips is the most waits to sleep through, once spinning has been in vain.
const maxSkips = 64

// A Gauge learns from the waits for one kind of event. It is not safe for
// concurrent use.
type Gauge struct{ skips, penalty int }

// Worth reports whether to spin for the next wait.
func (g *Gauge) Worth() bool {
	if g.skips > 0 {
		g.skips--
		return false
	}
	return runtime.NumCPU() > 1
}

// Paid notes a spin that saw its event.
func (g *Gauge) Paid() { g.penalty = 0 }

// Wasted notes a spin that ended in sleep after all.
func (g *Gauge) Wasted() { g.skips, g.penalty = g.penalty, min(2*g.penalty+1, maxSkips) }
