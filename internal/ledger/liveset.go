package ledger

import (
	"cmp"
	"slices"
	"sort"

	"github.com/lrcfs/lrcfs/internal/format"
)

// A span is a range of bytes.
type span struct{ from, to uint32 }

type spans []span

func (s spans) add(e extent) spans {
	if n := len(s) - 1; n >= 0 && s[n].to == e.off {
		s[n].to += e.size
		return s
	}
	if len(s) == cap(s) && len(s) >= 64 { // shared extents would accumulate
		s = slices.Grow(s.merged(), len(s)/2)
	}
	return append(s, span{e.off, e.off + e.size})
}

// merged sorts s in place and joins the spans that touch.
func (s spans) merged() spans {
	slices.SortFunc(s, func(a, b span) int { return cmp.Compare(a.from, b.from) })
	out := s[:0]
	for _, next := range s {
		if n := len(out) - 1; n >= 0 && next.from <= out[n].to {
			out[n].to = max(out[n].to, next.to)
		} else {
			out = append(out, next)
		}
	}
	return out
}

func (s spans) bytes() (n int64) {
	for _, x := range s {
		n += int64(x.to - x.from)
	}
	return n
}

// A liveSet says which bytes some extent refers to.
type liveSet map[format.SegmentID]map[format.Frame]spans

func (c liveSet) add(e extent) {
	id := e.frame.Segment
	if c[id] == nil {
		c[id] = map[format.Frame]spans{}
	}
	c[id][e.frame] = c[id][e.frame].add(e)
}

// merge follows the last add.
func (c liveSet) merge() {
	for _, frames := range c {
		for f, s := range frames {
			frames[f] = s.merged()
		}
	}
}

func (c liveSet) bytes(id format.SegmentID) (n int64) {
	for _, s := range c[id] {
		n += s.bytes()
	}
	return n
}

// forwarding says where compaction has copied bytes. Each list is in order, and
// an extent's at is its offset in the old frame.
type forwarding map[format.Frame][]extent

func (fw forwarding) affects(c chunk) bool {
	return len(fw) > 0 && slices.ContainsFunc(c, func(e extent) bool { return fw[e.frame] != nil })
}

// apply maps extents to their copies. Bytes that were not copied stay.
func (fw forwarding) apply(c chunk) chunk {
	if !fw.affects(c) {
		return c
	}
	out := make(chunk, 0, len(c))
	for _, e := range c {
		moves := fw[e.frame]
		moves = moves[sort.Search(len(moves), func(i int) bool { return moves[i].end() > e.off }):]
		for e.size > 0 {
			part := e
			if len(moves) > 0 && moves[0].at > e.off {
				part.size = min(e.size, moves[0].at-e.off)
			} else if len(moves) > 0 {
				m := moves[0]
				part = extent{e.at, min(e.size, m.end()-e.off), m.frame, m.off + e.off - m.at}
				moves = moves[1:]
			}
			out = out.add(part)
			e = e.without(part.size)
		}
	}
	return out
}
