package repair

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/lrcfs/lrcfs/internal/fleet"
	"github.com/lrcfs/lrcfs/internal/format"
	"github.com/lrcfs/lrcfs/internal/pace"
	"github.com/lrcfs/lrcfs/lrc"
)

const (
	// workers lets one segment be synced while others are read.
	workers = 3

	retryAfter = 30 * time.Second
	never      = 100 * 365 * 24 * time.Hour
)

// errHoles reports stripes that no node at hand can supply.
var errHoles = errors.New("some stripes cannot be decoded from the nodes at hand")

// An attempt is the state of a gap. A repair that failed is pointless until that changes.
type attempt struct {
	id                      format.SegmentID
	sound, lacking, suspect lrc.Set
}

func attemptAt(gap fleet.Gap) attempt { return attempt{gap.ID, gap.Sound, gap.Lacking, gap.Suspect} }

// A pass closes gaps until none is left that it has not tried.
type pass struct {
	*Repairer
	pacer   *pace.Pacer
	only    []format.NodeID // nil for all nodes
	unasked bool
	tried   map[attempt]bool

	// Guarded by Repairer.mu while workers run.
	full   []format.NodeID        // they have run out of room
	served map[format.NodeID]bool // of those that were tried, whether they took anything
	vouch  bool
	result Result
	err    error // the first
}

type job struct {
	fleet.Gap
	targets lrc.Set
}

func (j job) bytes() int64 { return j.Length * int64(j.targets.Len()) }

func (p *pass) jobs() (jobs []job) {
	current := map[attempt]bool{}
	var scheme *format.Scheme
	var writable, settled lrc.Set
	for _, gap := range p.fleet.Mendable() {
		if gap.Scheme != scheme {
			scheme = gap.Scheme
			writable, settled = p.fleet.Repairable(scheme)
		}
		targets := (gap.Lacking | gap.Suspect) & writable
		for _, i := range targets.Nodes() {
			id := gap.Scheme.Members[i]
			unwanted := p.only != nil && !slices.Contains(p.only, id) || p.unasked && p.resting(id)
			if noRoom := slices.Contains(p.full, id) && gap.Lacking.Has(i); unwanted || noRoom {
				targets = targets.Without(i)
			}
		}
		if p.unasked {
			targets &= settled
		}
		a := attemptAt(gap)
		current[a] = true
		backingOff := p.unasked && !time.Now().After(p.failed[a])
		if targets != 0 && !p.tried[a] && !backingOff {
			jobs = append(jobs, job{gap, targets})
		}
	}
	// A gap that has changed and comes back looking the same is a new one.
	maps.DeleteFunc(p.failed, func(a attempt, _ time.Time) bool { return !current[a] })
	return jobs
}

func (p *pass) run() error {
	defer p.update(func() { p.repairing = Progress{} })
	defer p.planRests()
	if p.locked() {
		p.vouch, _ = p.fleet.GuessAll()
	}
	if p.store != nil && p.only == nil {
		p.err = p.fleet.SharePassphrase()
	}
	for !p.overtaken() {
		changes, jobs := p.fleet.Changes(), p.jobs()
		if len(jobs) == 0 {
			if p.vouch {
				p.err = errors.Join(p.err, p.vouchForWhole(p.only))
			}
			p.err = errors.Join(p.err, p.fleet.ShareServed())
			break
		}
		if slices.ContainsFunc(jobs, func(j job) bool { return j.Open }) {
			p.store.Seal() // a file that is growing cannot be replaced
			jobs = slices.DeleteFunc(p.jobs(), func(j job) bool { return j.Open })
		}
		p.work(jobs, changes)
		if stopped := p.pacer.Err(); stopped != nil {
			return stopped
		}
	}
	if p.store == nil {
		return p.err
	}
	return errors.Join(p.err, p.fleet.StoreStamps())
}

// overtaken reports whether the daemon should leave the rest to someone who has
// asked for a repair, and who will then see its progress and its result.
func (p *pass) overtaken() bool { return p.unasked && p.repairsWanted.Load() > 0 }

// work does the jobs in order, and stops early if the fleet's count of changes moves on.
func (p *pass) work(jobs []job, changes uint64) {
	p.expect(jobs)
	var running errgroup.Group
	running.SetLimit(workers)
	planned := time.Now()
	for i, j := range jobs {
		if i > 0 && (j.CanLose > jobs[i-1].CanLose || format.KeysFirst(j.ID, jobs[i-1].ID) > 0) {
			_ = running.Wait() // the keys, and segments that are closer to loss, finish first
		}
		// Another loss changes what is most urgent; planning anew takes time too.
		if p.pacer.Err() != nil || p.overtaken() || p.fleet.Changes() != changes && time.Since(planned) > time.Second {
			break
		}
		p.tried[attemptAt(j.Gap)] = true
		running.Go(func() error {
			p.try(j)
			return nil
		})
	}
	_ = running.Wait() // failures are kept in p.err
}

func (p *pass) expect(jobs []job) {
	p.update(func() {
		if p.repairing.Total == 0 {
			p.repairing.Started = time.Now()
		}
		p.repairing.Total = p.repairing.Done
		for _, j := range jobs {
			p.repairing.Total += j.bytes()
		}
	})
}

func (p *pass) try(j job) {
	var shown int64
	show := func(done int64) {
		done = min(max(done, shown), j.bytes())
		p.update(func() { p.repairing.Done += done - shown })
		shown = done
	}
	var err error
	remote, fitting := p.connections().Remote(), p.withRoom(j)
	if fitting.targets != 0 {
		err = p.close(fitting, show)
	}
	show(j.bytes())
	_, needed := p.fleet.Segment(j.ID)
	if remote && needed && p.pacer.Err() == nil && !errors.Is(err, errHoles) {
		p.noteOutcome(fitting, err)
	}
	a := attemptAt(j.Gap)
	p.mu.Lock()
	defer p.mu.Unlock()
	if err == nil || !needed || p.pacer.Err() != nil {
		delete(p.failed, a)
		return
	}
	if _, known := p.failed[a]; !known {
		p.log.Error().Err(err).Stringer("segment", j.ID).Msg("could not repair a segment")
	}
	p.failed[a] = time.Now().Add(retryAfter)
	if errors.Is(err, errHoles) {
		p.failed[a] = time.Now().Add(never)
	}
	p.err = cmp.Or(p.err, err)
}

// withRoom leaves out the nodes that could not take the segment, before anything
// is read for them.
func (p *pass) withRoom(j job) job {
	conns := p.fleet.Connections(j.Scheme)
	for _, i := range (j.targets & j.Lacking & conns.Alive()).Nodes() {
		id := conns[i].ID
		var full bool
		p.update(func() { full = slices.Contains(p.full, id) })
		if full {
			j.targets = j.targets.Without(i)
		} else if err := conns[i].MakeRoom(j.ID, j.Length); err != nil {
			j.targets = j.targets.Without(i)
			p.update(func() { p.full, p.err = append(p.full, id), cmp.Or(p.err, err) })
		}
	}
	return j
}

// close rebuilds absent copies from the fewest rows. If a copy is suspect, or
// that fails, it reads all the shares and goes by the tags. show is told how
// many of the job's bytes are done.
func (p *pass) close(j job, show func(done int64)) error {
	if _, needed := p.fleet.Segment(j.ID); !needed {
		return nil
	}
	blind := !p.canVerify(j.ID)
	if j.targets&j.Suspect == 0 || blind {
		b := p.newRebuilding(j.Gap, j.targets)
		defer b.release()
		err := b.run(j.Length, func(read, offset int64) error {
			defer show(offset * int64(j.targets.Len()))
			return p.pacer.Pace(read)
		})
		var written int64
		var storeErr error
		if err == nil || blind { // without the keys, a part is the best there is
			p.noteRebuilt(j.ID)
			written, storeErr = b.store(err == nil)
		}
		p.count(b.read, written, j.Scheme.IDs(b.used))
		if err == nil || blind || p.pacer.Err() != nil {
			p.update(func() { p.vouch = p.vouch && (err == nil || !blind) })
			return errors.Join(err, storeErr)
		}
	}
	var read int64
	found, err := p.store.Restore(fleet.Segment(j.Segment), j.targets, func(n int64) error {
		read += n
		defer show(read * int64(j.targets.Len()) / int64(j.Scheme.Layout.Nodes))
		return p.pacer.Pace(n)
	})
	p.count(found.ReadBytes, found.WrittenBytes, found.Read)
	if err == nil && found.Unsolved {
		err = fmt.Errorf("segment %s: %w", j.ID, errHoles)
	}
	return err
}

func (p *pass) count(read, written int64, helpers []format.NodeID) {
	p.update(func() {
		p.result.ReadBytes += read
		p.result.WrittenBytes += written
		p.result.Helpers = union(p.result.Helpers, helpers)
		p.totals.ReadBytes += read
		p.totals.WrittenBytes += written
	})
}
