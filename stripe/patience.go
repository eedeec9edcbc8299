package stripe

import (
	"time"

	"github.com/lrcfs/lrcfs/internal/fleet"
	"github.com/lrcfs/lrcfs/lrc"
)

const (
	// A read turns to other rows after hedgeAfter plus hedgeFactor usual waits.
	hedgeAfter  = 10 * time.Millisecond
	hedgeFactor = 3
	// A remote node's waits vary widely and its bytes may be billed, so it also
	// gets remoteGrace, and time to send its rows at remoteRate bytes a second.
	remoteGrace = 200 * time.Millisecond
	remoteRate  = 8 << 20
)

// patience returns how long a read waits for a node before it turns to others.
func patience(code *lrc.Code, conns fleet.Connections) time.Duration {
	return hedgeAfter + hedgeFactor*conns.UsualWait(code)
}

// slow returns the nodes that reads should avoid for now.
func slow(code *lrc.Code, conns fleet.Connections) lrc.Set {
	return conns.Overtaken(func() time.Duration { return patience(code, conns) })
}

func (h *hedgedRead) patience() time.Duration {
	usual := patience(h.request.scheme.Code, h.conns)
	if appends(h.conns) && !h.conns.Remote() {
		return usual
	}
	return usual + remoteGrace + time.Duration(h.stride*h.request.geometry.Alpha)*time.Second/remoteRate
}
