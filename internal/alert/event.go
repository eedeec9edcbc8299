// Package alert tells a user what a volume would otherwise mend, or bear, in silence.
// A Watcher turns the volume's condition into few events, and a Sender hands each to
// the user's command.
package alert

import (
	"time"

	"github.com/lrcfs/lrcfs/internal/format"
)

// Kind names an event. The names are a promise.
type Kind string

// The kinds of event.
const (
	NodeLost       Kind = "node-lost"
	NodeMended     Kind = "node-mended"
	NodeLying      Kind = "node-lying"
	DamageFound    Kind = "damage-found"
	DataLost       Kind = "data-lost"
	SafetyZero     Kind = "safety-zero"
	WritesStopped  Kind = "writes-stopped"
	NearlyFull     Kind = "nearly-full"
	ScrubEnded     Kind = "scrub-ended"
	ScrubOverdue   Kind = "scrub-overdue"
	SnapshotFailed Kind = "snapshot-failed"
)

// An Event is what the command reads. It never names a file in the volume.
type Event struct {
	Kind    Kind           `json:"event"`
	Time    time.Time      `json:"time"`
	Message string         `json:"message"` // one line, safe to print
	Node    *format.NodeID `json:"node,omitempty"`
	Config  string         `json:"config"`
}
