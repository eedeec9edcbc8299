package fleet

import "github.com/lrcfs/lrcfs/internal/format"

// unlimited stands for the size of a store that states none.
const unlimited = 1 << 48

// Space is counted in bytes of data, before coding.
type Space struct{ Total, Free int64 }

// An allowance is room on one disk that the nodes must leave to others.
type allowance struct {
	device uint64
	bytes  int64
}

// Space returns what the newest generation can hold. It is cheap.
func (f *Fleet) Space() Space { return *f.space.Load() }

// SetAside leaves some bytes of a disk out of Space, if nodes are on it.
func (f *Fleet) SetAside(device uint64, bytes int64) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.aside = allowance{device, bytes}
	f.measure()
}

func (f *Fleet) measure() {
	if len(f.schemes) == 0 {
		return
	}
	s := f.schemes[len(f.schemes)-1]
	var places []*place
	for _, id := range s.Members {
		if p := f.at[id]; p != nil && p.link != nil {
			places = append(places, p)
		}
	}
	space := f.aside.spaceOn(places, s.Geometry(format.KindData), nil)
	f.space.Store(&space)
}

// spaceOn goes by the tightest disk, whose room is split among the nodes on it.
// The files of the places in emptied count as free.
func spaceOn(places []*place, g format.Geometry, emptied []*place) Space {
	return allowance{}.spaceOn(places, g, emptied)
}

func (a allowance) spaceOn(places []*place, g format.Geometry, emptied []*place) Space {
	total, free := int64(unlimited), int64(unlimited)
	for _, p := range places {
		info := p.seen.info
		if info.Total == 0 {
			continue
		}
		if info.Device == a.device {
			info.Total, info.Free = max(info.Total-a.bytes, 0), info.Free-a.bytes
		}
		for _, q := range emptied {
			if p.sharesDisk(q) {
				info.Free += q.stored()
			}
		}
		var sharing int64
		for _, q := range places {
			if p.sharesDisk(q) {
				sharing++
				info.Free -= q.traffic.written.Load() - q.seen.written
			}
		}
		total, free = min(total, info.Total/sharing), min(free, max(info.Free, 0)/sharing)
	}
	payload := func(share int64) int64 { return share / int64(g.StripeShare()) * int64(g.StripePayload()) }
	return Space{payload(total), payload(free)}
}

func (p *place) sharesDisk(q *place) bool {
	return p == q || p.seen.info.Device != 0 && p.seen.info.Device == q.seen.info.Device
}

func (p *place) stored() (bytes int64) {
	for _, size := range p.files {
		bytes += size
	}
	return bytes
}
