package ledger

import (
	"slices"
	"testing"

	"github.com/lrcfs/lrcfs/internal/fleet"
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
	garbage := func(n int64) counts { return counts{garbage: n} }
	for _, c := range []struct {
		name    string
		why     trigger
		figures figures
		action  action
		policy  policy
	}{
		{"busy and empty", whenBusy, figures{}, skip, none},
		{"busy with 1 GiB of garbage", whenBusy, figures{counts: garbage(gib), stored: gib, free: 9 * gib}, skip, none},
		{"busy with more", whenBusy, figures{counts: garbage(gib + 1), stored: gib, free: 9 * gib}, compact, busy},
		{"busy and half garbage", whenBusy, figures{counts: garbage(4 * gib), stored: 8 * gib, free: 9 * gib}, skip, none},
		{"busy and over half garbage", whenBusy, figures{counts: garbage(4*gib + 1), stored: 8 * gib, free: 9 * gib}, compact, busy},
		{"busy with garbage that a pass left", whenBusy, figures{counts: garbage(2 * gib), free: 9 * gib, lastPass: pass{keep: 0.5, left: gib}}, skip, none},
		{"busy with 16 MiB of journal", whenBusy, figures{counts: counts{journal: 16 * mib}}, skip, none},
		{"busy with more journal", whenBusy, figures{counts: counts{journal: 16*mib + 1}}, compact, busyAnew},
		{"busy with a journal within the checkpoint's size", whenBusy, figures{counts: counts{journal: 20 * mib, written: 20 * mib}}, skip, none},
		{"busy with 256 journal files", whenBusy, figures{journals: 256}, skip, none},
		{"busy with 257", whenBusy, figures{journals: 257}, compact, busyAnew},
		{"busy with as much room as garbage", whenBusy, figures{counts: garbage(mib), free: mib}, skip, none},
		{"busy with less room", whenBusy, figures{counts: garbage(mib + 1), free: mib}, compact, thorough},
		{"busy with less room than the journal pins", whenBusy, figures{pinned: mib + 1, free: mib}, compact, unpin},
		{"busy with a new loss", whenBusy, figures{lost: 1}, compact, policy{keep: 0.5, seal: true}},
		{"busy with an old loss", whenBusy, figures{counts: garbage(1), lost: 1, lostSeen: 1}, skip, none},
		{"busy after a crash", whenBusy, figures{lastPass: pass{unsure: true}}, skip, none},

		{"idle with 256 KiB of garbage", whenIdle, figures{counts: garbage(256 * kib), free: gib}, skip, none},
		{"idle with more", whenIdle, figures{counts: garbage(256*kib + 1), free: gib}, compact, thorough},
		{"idle with a twentieth garbage", whenIdle, figures{counts: garbage(5 * mib), stored: 100 * mib}, skip, none},
		{"idle with over a twentieth", whenIdle, figures{counts: garbage(5*mib + 1), stored: 100 * mib}, compact, thorough},
		{"idle and large with 64 MiB", whenIdle, figures{counts: garbage(64 * mib), stored: 100 * gib}, skip, none},
		{"idle and large with more", whenIdle, figures{counts: garbage(64*mib + 1), stored: 100 * gib}, compact, thorough},
		{"idle with a huge index", whenIdle, figures{counts: counts{garbage: 160 * mib, metadata: 10 * mib}, stored: 100 * gib}, skip, none},
		{"idle with what an idle pass left", whenIdle, figures{counts: garbage(mib), lastPass: pass{keep: 0.8, left: mib}}, skip, none},
		{"idle with what a busy pass left", whenIdle, figures{counts: garbage(mib), lastPass: pass{keep: 0.5, left: mib}}, compact, thorough},
		{"idle with a quarter of the metadata pinned", whenIdle, figures{counts: counts{metadata: 4 * mib}, pinned: mib}, skip, none},
		{"idle with more pinned", whenIdle, figures{counts: counts{metadata: 4 * mib}, pinned: mib + 1}, compact, unpin},
		{"idle with a new loss", whenIdle, figures{lost: 2, lostSeen: 1}, compact, thorough},
		{"idle with an old loss", whenIdle, figures{lost: 1, lostSeen: 1}, skip, none},
		{"idle with an old loss and any garbage", whenIdle, figures{counts: garbage(1), lost: 1, lostSeen: 1}, compact, thorough},
		{"idle after a crash", whenIdle, figures{lastPass: pass{unsure: true}}, measure, thorough},

		{"full before any pass", whenFull, figures{}, compact, desperate},
		{"full after a crash", whenFull, figures{lastPass: pass{keep: 0.9, unsure: true}}, compact, desperate},
		{"full with little new garbage", whenFull, figures{counts: garbage(mib + 256*kib - 1), lastPass: pass{keep: 0.9, left: mib}}, skip, none},
		{"full with 256 KiB of it", whenFull, figures{counts: garbage(mib + 256*kib), lastPass: pass{keep: 0.9, left: mib}}, compact, desperate},
		{"full with what an idle pass left", whenFull, figures{counts: garbage(mib), lastPass: pass{keep: 0.8, left: mib}}, compact, desperate},
		{"low with little pinned", whenReserveLow, figures{pinned: 256*kib - 1}, skip, none},
		{"low with 256 KiB pinned", whenReserveLow, figures{pinned: 256 * kib}, compact, lastResort},
		{"low with less pinned than a checkpoint takes", whenReserveLow, figures{counts: counts{metadata: mib + 1}, pinned: mib}, skip, none},

		{"asked", whenAsked, figures{}, compact, policy{keep: 0.95, seal: true, checkpoint: true}},
		{"stripes lost", whenStripesLost, figures{}, compact, policy{seal: true}},
		{"migrating", whenMigrating, figures{epoch: 7}, compact, policy{seal: true, checkpoint: true, before: 7}},
		{"metadata unsafe", whenUnsafe, figures{}, compact, policy{checkpoint: true}},
	} {
		action, p := decide(c.why, c.figures)
		if action != c.action || p != c.policy {
			t.Errorf("%s: got action %d with %+v, want %d with %+v", c.name, action, p, c.action, c.policy)
		}
	}
}

func TestWhichSegmentsAPassDropsAndEmpties(t *testing.T) {
	for _, c := range []struct {
		name                 string
		segment              fleet.Segment
		live                 int64
		policy               policy
		dead, sparse         int
		freed, garbage, thin int64
	}{
		{name: "closed and empty", dead: 1, freed: 100},
		{name: "open and empty", segment: fleet.Segment{Open: true}, policy: policy{keep: 0.5}, sparse: 1, garbage: 100},
		{name: "under the share", live: 49, policy: policy{keep: 0.5}, sparse: 1, garbage: 51},
		{name: "at the share", live: 50, policy: policy{keep: 0.5}, garbage: 50},
		{name: "thin", live: 80, policy: policy{keep: 0.8}, garbage: 20, thin: 20},
		{name: "thin, when asked", live: 80, policy: policy{keep: 0.95}, sparse: 1, garbage: 20, thin: 20},
		{name: "lost", segment: fleet.Segment{Lost: true}, live: 90, sparse: 1, garbage: 10},
		{name: "of the old generation", live: 100, policy: policy{before: 1}, sparse: 1},
	} {
		got := classify([]victim{{Segment: c.segment, size: 100, live: c.live}}, c.policy)
		if len(got.dead) != c.dead || len(got.sparse) != c.sparse || got.freed != c.freed || got.garbage != c.garbage || got.thin != c.thin {
			t.Errorf("%s: got %+v", c.name, got)
		}
	}
}

func TestWhichVictimsARoundEmpties(t *testing.T) {
	const plenty = 1 << 50
	for _, c := range []struct {
		name                string
		live                []int64 // of segments of 1 GiB, oldest first
		must                bool
		padding, room, free int64
		want                []uint32
	}{
		{"none", nil, false, 0, plenty, plenty, nil},
		{"no more gain than padding", []int64{gib - 10}, false, 10, plenty, plenty, nil},
		{"no gain, but it must go", []int64{gib}, true, 10, plenty, plenty, []uint32{0}},
		{"all, oldest first", []int64{30, 10, 20}, false, 0, plenty, plenty, []uint32{0, 1, 2}},
		{"the sparsest that have room", []int64{30, 20, 10}, false, 0, 59, plenty, []uint32{1, 2}},
		{"half of the free space", []int64{30, 20, 10}, false, 0, plenty, 60, []uint32{1, 2}},
		{"one, from the reserve", []int64{30, 20, 10}, false, 0, plenty, 0, []uint32{2}},
		{"no room", []int64{30, 20, 10}, false, 0, 9, plenty, nil},
		{"one whose last frame took it past 1 GiB", []int64{gib + mib}, true, 0, plenty, plenty, []uint32{0}},
		{"1 GiB at most", []int64{500 * mib, 400 * mib, 300 * mib}, false, 0, plenty, plenty, []uint32{1, 2}},
	} {
		var sparse []victim
		for i, live := range c.live {
			sparse = append(sparse, victim{fleet.Segment{ID: format.SegmentID{Seq: uint32(i)}}, gib, live, c.must})
		}
		var got []uint32
		if live, worth := rankVictims(sparse, c.padding); worth {
			for _, id := range pickRound(sparse, live, c.room, c.free) {
				got = append(got, id.Seq)
			}
		}
		if !slices.Equal(got, c.want) {
			t.Errorf("%s: got %v, want %v", c.name, got, c.want)
		}
	}
}
