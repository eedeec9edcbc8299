package ledger

import (
	"errors"
	"maps"
	"slices"

	"github.com/lrcfs/lrcfs/internal/format"
	"github.com/lrcfs/lrcfs/internal/index"
)

// A passRun goes through the victims that there were when it began, and so comes to an end.
type passRun struct {
	*job
	policy  policy
	queue   []victim
	queued  int64 // at most so many of their bytes are live
	left    garbage
	cramped bool // there was no room for a victim
}

func (j *job) runPass(p policy) error {
	l, r := j.ledger, &passRun{job: j, policy: p}
	l.committing.Lock()
	l.lastPass.keep = 0 // what it left may go now, and this pass may not get to say so
	l.committing.Unlock()
	// Without room for a checkpoint, this pass may be what makes the room.
	for planned := (checkpoint{}); ; {
		if !j.urgent && l.metadataLost() {
			if err := j.checkpointAfter(l.counts().checkpoint); err != nil && !errors.Is(err, errNoRoom) {
				return err
			}
		}
		if now := l.counts().checkpoint; r.queue == nil || now != planned && len(r.queue) == 0 {
			r.plan(now == planned || r.queue == nil)
			planned = now
		}
		if len(r.queue) == 0 {
			return r.conclude()
		}
		if err := j.inTurn(r.round); err != nil || j.enough() {
			return err
		}
	}
}

// plan queues the victims, or else only the metadata that a new checkpoint has replaced.
func (r *passRun) plan(all bool) {
	l, lost := r.ledger, r.ledger.fleet.Lost()
	found := map[format.SegmentID]victim{}
	consider := func(id format.SegmentID, s segmentUse) {
		if v := (victim{id: id, segmentUse: s, must: id.Epoch < r.policy.before}); v.wanted(r.policy) && s.size > 0 {
			found[id] = v
		}
	}
	l.committing.Lock()
	l.eachSpent(consider)
	candidates := maps.Keys(l.live.sparse)
	if r.policy.before > 0 {
		candidates = maps.Keys(l.live.segments)
	}
	for id := range candidates {
		if all && id.Kind == format.KindData {
			consider(id, l.live.segments[id])
		}
	}
	for _, s := range lost {
		spent := s.ID.Kind == format.KindJournal && !l.state.checkpoint.holds(s.ID)
		if all && (s.ID.Kind == format.KindData || spent) {
			found[s.ID] = victim{id: s.ID, segmentUse: l.live.segments[s.ID], must: true}
		}
	}
	l.committing.Unlock()
	r.queue = slices.AppendSeq(make([]victim, 0, len(found)), maps.Values(found))
	rank(r.queue)
	for _, v := range r.queue {
		r.queued += v.atMost()
	}
}

// conclude notes the garbage that could not be moved, which is not worth another pass.
func (r *passRun) conclude() error {
	l := r.ledger
	l.sweep(r.policy.desperate)
	if r.cramped && !r.policy.desperate {
		return errNoRoom
	}
	lost := l.fleet.Lost()
	l.committing.Lock()
	defer l.committing.Unlock()
	l.lastPass = pass{keep: r.policy.keep, left: r.left, inLost: l.referencedIn(lost)}
	if r.cramped {
		l.lastPass.tooLittle = max(l.fleet.Space().Free, 1)
	}
	return nil
}

// round empties the next victims, or a part of one, and drops those that are then dead.
func (r *passRun) round() error {
	l := r.ledger
	r.expect(r.queued)
	// Half of the free space stays for writers, but a round must outweigh its padding.
	n := roundOf(r.queue, max(l.Space().Free/2, 32*l.padding()))
	victims := slices.Clone(r.queue[:n])
	r.queue = r.queue[n:]
	for _, v := range victims {
		r.queued -= v.atMost()
	}
	// One that is open is the next pass's to judge, and another job may have dropped one.
	victims = slices.DeleteFunc(victims, func(v victim) bool {
		s, needed := l.fleet.Segment(v.id)
		return !needed || s.Open
	})
	victims, err := l.dropDead(victims, r.policy.desperate)
	if err != nil || len(victims) == 0 || r.enough() {
		return err
	}
	live, err := l.findLive(r.ctx, idsOf(victims))
	if err != nil {
		return err
	}
	for i, v := range victims {
		victims[i].sure = live.bytes(v.id)
	}
	victims = slices.DeleteFunc(victims, func(v victim) bool { return !v.wanted(r.policy) })
	tried, err := r.empty(victims, live)
	if err != nil {
		return err
	}
	kept, err := l.dropDead(tried, r.policy.desperate)
	for _, v := range kept {
		r.left.count(v.segmentUse, +1)
	}
	return err
}

// empty moves the live bytes of victims, and returns those that it is done with. The
// others go back to the queue.
func (r *passRun) empty(victims []victim, live liveSet) (tried []victim, err error) {
	l := r.ledger
	var gain int64
	for _, v := range victims {
		gain += v.garbage()
	}
	// The copy ends in a padded stripe, so a smaller gain is none.
	if gain <= l.padding() && !slices.ContainsFunc(victims, func(v victim) bool { return v.must }) {
		return victims, nil
	}
	slices.SortFunc(victims, func(a, b victim) int { return a.id.Compare(b.id) })
	m := r.newMover()
	for len(victims) > 0 && !m.full() {
		v := &victims[0]
		if !l.findRoom(m.held() + v.sure) {
			if m.copied > 0 {
				break // dropping the others may make it
			}
			r.cramped = true
		} else if more, err := m.copySegment(v, live[v.id]); err != nil {
			return nil, err
		} else if more {
			v.must = true
			break
		}
		tried, victims = append(tried, *v), victims[1:]
	}
	for _, v := range slices.Backward(victims) {
		v.referenced = max(v.sure-m.copied, 0)
		r.queue, r.queued = slices.Insert(r.queue, 0, v), r.queued+v.atMost()
	}
	return tried, m.commit(nil)
}

func idsOf(victims []victim) []format.SegmentID {
	ids := make([]format.SegmentID, len(victims))
	for i, v := range victims {
		ids[i] = v.id
	}
	return ids
}

// findRoom reports whether compaction may write so much, if need be once the dead
// segments that are kept for safety's sake have gone.
func (l *Ledger) findRoom(bytes int64) bool {
	if l.room() < bytes {
		l.sweep(true)
	}
	return l.room() >= bytes
}

// dropDead is given segments that are closed. It drops those that nothing refers to, and
// returns the others as they are now. The caller has the turn.
func (l *Ledger) dropDead(victims []victim, desperate bool) (kept []victim, err error) {
	// The bytes in a closed segment were staged before this commit, so it has counted every
	// extent in it. Later ones can only be copies of those.
	c, err := l.takeReadView(false, idsOf(victims)...)
	if err != nil {
		return nil, err
	}
	c.view.Close()
	var dead []format.SegmentID
	for _, v := range victims {
		v.liveCount = c.counts[v.id]
		if v.dead() {
			dead = append(dead, v.id)
		} else {
			kept = append(kept, v)
		}
	}
	if len(dead) == 0 {
		return kept, nil
	}
	err = l.forgetReferrers(dead, func(gone []index.Entry) {
		l.committing.Lock()
		defer l.committing.Unlock()
		l.annotate(gone)
	})
	if err != nil {
		return nil, err
	}
	err = l.commitWith(func(b *batch) error {
		b.drop = dead
		return nil
	})
	if err == nil {
		l.sweep(desperate)
	}
	return kept, err
}

func (l *Ledger) sweep(force bool) {
	if _, _, err := l.fleet.Sweep(force); err != nil {
		l.log.Warn().Err(err).Msg("some dead segments could not be deleted yet")
	}
}

// dropAllDead is a pass that copies nothing.
func (j *job) dropAllDead(desperate bool) error {
	r := &passRun{job: j, policy: policy{desperate: desperate}}
	if j.ledger.history.settled() {
		r.plan(true)
	}
	r.queue = slices.DeleteFunc(r.queue, func(v victim) bool { return !v.dead() })
	for len(r.queue) > 0 {
		if err := j.inTurn(r.round); err != nil {
			return err
		}
	}
	j.ledger.sweep(desperate)
	return nil
}
