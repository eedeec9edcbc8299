package ledger

import (
	"slices"
	"testing"

	"github.com/lrcfs/lrcfs/internal/format"
)

const kib, mib, gib = 1 << 10, 1 << 20, 1 << 30

func TestCompactionDecisions(t *testing.T) {
	var (
		none       = policy{}
		busy       = policy{keep: 0.5}
		busyAnew   = policy{keep: 0.5, checkpoint: true}
		thorough   = policy{keep: 0.8, seal: true}
		unpin      = policy{keep: 0.8, seal: true, checkpoint: true}
		desperate  = policy{keep: 0.9, seal: true, desperate: true}
		lastResort = policy{keep: 0.9, seal: true, checkpoint: true, desperate: true}
	)
	spread := func(n int64) garbage { return garbage{n, n, n, n} }
	inEpoch7 := checkpoint{base: format.Frame{Segment: format.SegmentID{Epoch: 7}}}
	dead := func(n int64) counts { return counts{garbage: spread(n)} }
	for _, c := range []struct {
		name    string
		why     trigger
		figures figures
		action  action
		policy  policy
	}{
		{"busy and empty", whenBusy, figures{}, skip, none},
		{"busy with 1 GiB of garbage", whenBusy, figures{counts: dead(gib), stored: gib, free: 9 * gib}, skip, none},
		{"busy with more", whenBusy, figures{counts: dead(gib + 1), stored: gib, free: 9 * gib}, compact, busy},
		{"busy and half garbage", whenBusy, figures{counts: dead(4 * gib), stored: 8 * gib, free: 9 * gib}, skip, none},
		{"busy and over half garbage", whenBusy, figures{counts: dead(4*gib + 1), stored: 8 * gib, free: 9 * gib}, compact, busy},
		{"busy with garbage that a pass left", whenBusy, figures{counts: dead(2 * gib), free: 9 * gib, lastPass: pass{keep: 0.5, left: spread(gib)}}, skip, none},
		{"busy with 16 MiB of journal", whenBusy, figures{counts: counts{journal: 16 * mib}}, skip, none},
		{"busy with more journal", whenBusy, figures{counts: counts{journal: 16*mib + 1}}, compact, busyAnew},
		{"busy with a journal within the checkpoint's size", whenBusy, figures{counts: counts{journal: 20 * mib, written: 20 * mib}}, skip, none},
		{"busy with 256 journal files", whenBusy, figures{journals: 256}, skip, none},
		{"busy with 257", whenBusy, figures{journals: 257}, compact, busyAnew},
		{"busy with 257 after a large checkpoint", whenBusy, figures{counts: counts{written: gib}, journals: 257}, skip, none},
		{"busy with as much room as garbage", whenBusy, figures{counts: dead(mib), free: mib}, skip, none},
		{"busy with less room", whenBusy, figures{counts: dead(mib + 1), free: mib}, compact, thorough},
		{"busy with less room than the journal pins", whenBusy, figures{pinned: mib + 1, free: mib}, compact, unpin},
		{"busy with a new loss", whenBusy, figures{lost: 1}, compact, policy{keep: 0.5, seal: true}},
		{"busy with an old loss", whenBusy, figures{counts: dead(1), lost: 1, lostSeen: 1}, skip, none},

		{"idle with 256 KiB of garbage", whenIdle, figures{counts: dead(256 * kib), free: gib}, skip, none},
		{"idle with more", whenIdle, figures{counts: dead(256*kib + 1), free: gib}, compact, thorough},
		{"idle with a twentieth garbage", whenIdle, figures{counts: dead(5 * mib), stored: 100 * mib}, skip, none},
		{"idle with over a twentieth", whenIdle, figures{counts: dead(5*mib + 1), stored: 100 * mib}, compact, thorough},
		{"idle and large with 64 MiB", whenIdle, figures{counts: dead(64 * mib), stored: 100 * gib}, skip, none},
		{"idle and large with more", whenIdle, figures{counts: dead(64*mib + 1), stored: 100 * gib}, compact, thorough},
		{"idle with a huge index", whenIdle, figures{counts: counts{garbage: spread(160 * mib), metadata: gib}, stored: 100 * gib}, compact, thorough},
		{"idle with garbage that is spread thin", whenIdle, figures{counts: counts{garbage: garbage{0, 0, gib, gib}}}, skip, none},
		{"idle with what an idle pass left", whenIdle, figures{counts: dead(mib), lastPass: pass{keep: 0.8, left: spread(mib)}}, skip, none},
		{"idle with what a busy pass left", whenIdle, figures{counts: dead(mib), lastPass: pass{keep: 0.5, left: spread(mib)}}, compact, thorough},
		{"idle with a quarter of the metadata pinned", whenIdle, figures{counts: counts{metadata: 4 * mib}, pinned: mib}, skip, none},
		{"idle with more pinned", whenIdle, figures{counts: counts{metadata: 4 * mib}, pinned: mib + 1}, compact, unpin},
		{"idle with a new loss", whenIdle, figures{lost: 2, lostSeen: 1}, compact, thorough},
		{"idle with an old loss", whenIdle, figures{lost: 1, lostSeen: 1}, skip, none},
		{"idle with an old loss that is less in use", whenIdle, figures{lossesShrank: true, lost: 1, lostSeen: 1}, compact, thorough},

		{"full with no garbage", whenFull, figures{}, skip, none},
		{"full with little new garbage", whenFull, figures{counts: dead(mib + 256*kib - 1), lastPass: pass{keep: 0.9, left: spread(mib)}}, skip, none},
		{"full with 256 KiB of it", whenFull, figures{counts: dead(mib + 256*kib), lastPass: pass{keep: 0.9, left: spread(mib)}}, compact, desperate},
		{"full with what an idle pass left", whenFull, figures{counts: dead(mib), lastPass: pass{keep: 0.8, left: spread(mib)}}, compact, desperate},
		{"low with little pinned", whenReserveLow, figures{pinned: 256*kib - 1}, skip, none},
		{"low with 256 KiB pinned", whenReserveLow, figures{pinned: 256 * kib}, compact, lastResort},
		{"low with less pinned than a checkpoint takes", whenReserveLow, figures{counts: counts{metadata: mib + 1}, pinned: mib}, skip, none},
		{"low with a large checkpoint to write", whenReserveLow, figures{counts: counts{metadata: gib}, pinned: 2 * gib}, skip, none},

		{"asked", whenAsked, figures{}, compact, policy{keep: 0.95, seal: true, checkpoint: true}},
		{"stripes lost", whenStripesLost, figures{}, compact, policy{seal: true}},
		{"migrating", whenMigrating, figures{epoch: 7}, compact, policy{seal: true, checkpoint: true, before: 7}},
		{"migrating further", whenMigrating, figures{counts: counts{checkpoint: inEpoch7}, epoch: 7}, compact, policy{seal: true, before: 7}},
		{"metadata unsafe", whenUnsafe, figures{}, compact, policy{checkpoint: true}},
	} {
		action, p := decide(c.why, c.figures)
		if action != c.action || p != c.policy {
			t.Errorf("%s: got action %d with %+v, want %d with %+v", c.name, action, p, c.action, c.policy)
		}
	}
}

func TestWhichSegmentsAPassLooksAt(t *testing.T) {
	for _, c := range []struct {
		name             string
		sure, referenced int64
		must             bool
		keep             float64
		want             bool
	}{
		{name: "empty", want: true},
		{name: "under the share", sure: 49, referenced: 49, keep: 0.5, want: true},
		{name: "at the share", sure: 50, referenced: 50, keep: 0.5},
		{name: "thin", sure: 80, referenced: 80, keep: 0.8},
		{name: "thin, when asked", sure: 80, referenced: 80, keep: 0.95, want: true},
		{name: "shared, and perhaps sparse", sure: 40, referenced: 200, keep: 0.5, want: true},
		{name: "lost, or of the old generation", sure: 100, referenced: 100, must: true, want: true},
	} {
		v := victim{segmentUse: segmentUse{liveCount{referenced: c.referenced, sure: c.sure}, 100}, must: c.must}
		if got := v.wanted(policy{keep: c.keep}); got != c.want {
			t.Errorf("%s: got %t", c.name, got)
		}
	}
}

func TestWhichVictimsARoundEmpties(t *testing.T) {
	const plenty = 1 << 50
	for _, c := range []struct {
		name string
		live []int64 // of segments of 1 GiB, oldest first
		room int64
		want []uint32
	}{
		{"all, sparsest first", []int64{30, 10, 20}, plenty, []uint32{1, 2, 0}},
		{"those that have room", []int64{30, 20, 10}, 30, []uint32{2, 1}},
		{"one, from the reserve", []int64{30, 20, 10}, 0, []uint32{2}},
		{"the dead, with no room", []int64{0, 20, 0}, 0, []uint32{0, 2}},
		{"one that is larger than a round", []int64{gib, gib}, plenty, []uint32{0}},
		{"128 MiB at most", []int64{70 * mib, 60 * mib, 50 * mib}, plenty, []uint32{2, 1}},
	} {
		var victims []victim
		for i, live := range c.live {
			victims = append(victims, victim{id: format.SegmentID{Seq: uint32(i)}, segmentUse: segmentUse{liveCount{referenced: live}, gib}})
		}
		rank(victims)
		var got []uint32
		for _, v := range victims[:roundOf(victims, c.room)] {
			got = append(got, v.id.Seq)
		}
		if !slices.Equal(got, c.want) {
			t.Errorf("%s: got %v, want %v", c.name, got, c.want)
		}
	}
}
