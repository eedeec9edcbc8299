// Package repair brings a volume's nodes back to full protection. It rebuilds
// what a node lacks from the fewest rows that the code allows, scrubs every
// share, and runs both unasked. It handles shares, and never sees a file.
package repair

import (
	"context"
	"sync"
	"sync/atomic"
	"time"

	"github.com/rs/zerolog"
	"golang.org/x/sync/semaphore"

	"github.com/lrcfs/lrcfs/internal/fleet"
	"github.com/lrcfs/lrcfs/internal/format"
	"github.com/lrcfs/lrcfs/internal/pace"
	"github.com/lrcfs/lrcfs/stripe"
)

// Options configure a Repairer.
type Options struct {
	Log        zerolog.Logger
	Rate       int64         // bytes read a second; 0 is no limit
	ScrubEvery time.Duration // 0 scrubs only after a rebuild
	// Bookmark, unless empty, names a file in which a scrub notes how far it has got, so
	// that one which is cut short can go on from there.
	Bookmark string
	// Index, unless nil, is checked before each full scrub that Run begins.
	Index interface {
		CheckIndex(context.Context) (rebuilt bool, err error)
	}
}

// A Repairer is safe for concurrent use; its jobs take turns.
type Repairer struct {
	fleet   *fleet.Fleet
	store   *stripe.Store
	options Options
	log     zerolog.Logger

	// These are locks whose waiters are served in order, and may give up.
	turn      *semaphore.Weighted // held for a whole repair, or for one segment of a scrub
	scrubTurn *semaphore.Weighted // held for a whole scrub
	// The daemon makes way for the jobs that someone has asked for.
	repairsWanted, scrubsWanted atomic.Int32

	failed   map[attempt]time.Time // guarded by turn, and by mu among workers: when to try again
	scrubAge scrubAge              // guarded by scrubTurn
	outage   outage                // likewise

	marking sync.Mutex       // guards the bookmark's file, and rebuilt
	rebuilt format.SegmentID // the oldest since the scrub began, or zero

	mu        sync.Mutex
	repairing Progress
	scrubbing Progress
	totals    Totals
	rests     map[format.NodeID]rest
	paused    map[time.Time]time.Duration   // for how long the process was stopped, by the start of a job
	logged    map[format.NodeID]fleet.State // nil unless Run is logging
}

// New returns a Repairer. store is nil if the volume could not be opened; then
// there are no keys, and only RepairNode can do anything. With a store that is locked
// it repairs by CRCs whatever the nodes hold, and neither scrubs nor deletes.
func New(f *fleet.Fleet, store *stripe.Store, o Options) *Repairer {
	return &Repairer{
		fleet: f, store: store, options: o, log: o.Log, turn: semaphore.NewWeighted(1), scrubTurn: semaphore.NewWeighted(1),
		failed: map[attempt]time.Time{}, rests: map[format.NodeID]rest{},
	}
}

// locked reports whether the volume's passphrase is all that is missing.
func (r *Repairer) locked() bool { return r.store != nil && r.store.Locked() }

// canVerify reports whether a segment's shares can be checked by more than their CRCs.
func (r *Repairer) canVerify(id format.SegmentID) bool {
	return r.store != nil && (!r.store.Locked() || id.Kind == format.KindKeys)
}

// Progress is that of a job under way. It is zero when there is none.
type Progress struct {
	Done, Total int64     // bytes
	Started     time.Time // moved on by the time that the process has been stopped since
}

// Remaining estimates the time left from the pace so far, or returns 0.
func (p Progress) Remaining() time.Duration { return pace.Remaining(p.Done, p.Total, p.Started) }

// newPacer holds a job to the rate limit. A polite one also yields to the volume's users.
func (r *Repairer) newPacer(ctx context.Context, polite bool) *pace.Pacer {
	o := pace.Options{Rate: r.options.Rate}
	if polite {
		o.Activity = r.store.Activity
	}
	return pace.New(ctx, o)
}

// Totals count all the work of a Repairer. Scrubbing is counted apart.
type Totals struct {
	ReadBytes, WrittenBytes       int64
	Scrubs, CheckedBytes          int64
	DamagedBlocks, RepairedBlocks int64
}

// State returns the progress of the repair and the scrub under way, and the totals.
func (r *Repairer) State() (repairing, scrubbing Progress, totals Totals) {
	r.mu.Lock()
	defer r.mu.Unlock()
	repairing, scrubbing = r.repairing, r.scrubbing
	repairing.Started = repairing.Started.Add(r.paused[repairing.Started])
	scrubbing.Started = scrubbing.Started.Add(r.paused[scrubbing.Started])
	return repairing, scrubbing, r.totals
}

// notePause keeps a pause out of the estimates of the jobs that it fell in.
func (r *Repairer) notePause(length time.Duration) {
	r.mu.Lock()
	defer r.mu.Unlock()
	paused := map[time.Time]time.Duration{}
	for _, job := range []Progress{r.repairing, r.scrubbing} {
		if job.Total > 0 && time.Since(job.Started) >= length {
			paused[job.Started] = r.paused[job.Started] + length
		}
	}
	r.paused = paused
}

func (r *Repairer) update(fn func()) {
	r.mu.Lock()
	defer r.mu.Unlock()
	fn()
}
