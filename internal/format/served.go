package format

import (
	"encoding/binary"
	"slices"
)

const (
	// ServedName is the file in which a node keeps its Served.
	ServedName = "lrcfs-served"
	// MaxServedSize bounds that file, in this format and in later ones.
	MaxServedSize = 64 << 10

	servedMagic   = "lrcfssrv"
	servedVersion = 1 // in volumes of every format
)

// Served lists the nodes for which pieces have been given to an untrusted
// newcomer. It holds for one generation, since the next has new randomness.
type Served struct {
	Volume     VolumeID
	Generation uint64
	Nodes      []NodeID // ascending
}

// Served returns the record that lists those of the nodes that are members.
func (s *Scheme) Served(nodes ...NodeID) Served {
	nodes = slices.DeleteFunc(slices.Sorted(slices.Values(nodes)), func(id NodeID) bool { return s.Position(id) < 0 })
	return Served{s.Volume, s.Epoch, slices.Compact(nodes)}
}

// In returns the nodes that count against a generation's limit.
func (s Served) In(scheme *Scheme) []NodeID {
	if s.Volume != scheme.Volume || s.Generation != scheme.Epoch {
		return nil
	}
	return s.Nodes
}

// Bytes returns the contents of the file.
func (s Served) Bytes() []byte {
	b := binary.BigEndian.AppendUint64(s.Volume[:], s.Generation)
	b = append(b, byte(len(s.Nodes)))
	for _, id := range s.Nodes {
		b = binary.BigEndian.AppendUint16(b, uint16(id))
	}
	return wrap(servedMagic, servedVersion, b)
}

// ParseServed undoes Served.Bytes. A later format gives a *VersionError.
func ParseServed(b []byte) (Served, error) {
	r, _, err := unwrap(servedMagic, servedVersion, b)
	if err != nil {
		return Served{}, err
	}
	var s Served
	copy(s.Volume[:], r.Bytes(len(s.Volume)))
	s.Generation = r.U64()
	for i := range int(r.U8()) {
		s.Nodes = append(s.Nodes, NodeID(r.U16()))
		if i > 0 && s.Nodes[i] <= s.Nodes[i-1] {
			r.Fail()
		}
	}
	return s, r.Done()
}
