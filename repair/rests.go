package repair

import (
	"errors"
	"slices"
	"syscall"
	"time"

	"github.com/lrcfs/lrcfs/internal/format"
)

// longestRest bounds how long the daemon leaves a node unrepaired.
const longestRest = time.Hour

// A rest spaces out the tries to repair a node that takes nothing. With remote nodes
// each of them downloads shares, which may be billed.
type rest struct {
	until  time.Time
	length time.Duration
}

func (r *Repairer) resting(id format.NodeID) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	return time.Now().Before(r.rests[id].until)
}

// noteOutcome follows a job, on a volume with remote nodes.
func (p *pass) noteOutcome(j job, err error) {
	conns := p.fleet.Connections(j.Scheme)
	for _, i := range j.targets.Nodes() {
		id := j.Scheme.Members[i]
		// A store tells of its quota only by refusing.
		overQuota := errors.Is(err, syscall.ENOSPC) && conns[i].Alive() && conns[i].Size(j.ID) < j.Length
		p.update(func() {
			p.served[id] = p.served[id] || err == nil && conns[i].Alive()
			if overQuota && !slices.Contains(p.full, id) {
				p.full = append(p.full, id)
			}
		})
	}
}

// planRests ends a pass.
func (p *pass) planRests() {
	p.mu.Lock()
	defer p.mu.Unlock()
	for id, served := range p.served {
		if served {
			delete(p.rests, id)
			continue
		}
		length := min(max(2*p.rests[id].length, retryAfter), longestRest)
		p.rests[id] = rest{time.Now().Add(length), length}
	}
}
