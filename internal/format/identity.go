package format

import (
	"encoding/binary"
	"math"
	"slices"

	"github.com/lrcfs/lrcfs/internal/wire"
)

const (
	// IdentityName is the file that makes a directory a node.
	IdentityName = "lrcfs-node"
	// MaxIdentitySize bounds that file, in this format and in later ones.
	MaxIdentitySize = 64 << 10
	// Never is the Since of a node that vouches for no epoch yet.
	Never = math.MaxUint64
)

// A Roster is what a writer records on a quorum before it writes.
type Roster struct {
	Epoch       uint64
	Floor       Frame        // a commit known to be acknowledged, or zero
	Generations []Generation // oldest first
	Stretch     Stretch      // zero unless the volume has a passphrase
	Wrapped     []WrappedKey // each generation's data key; zero for one without the cipher
	MACs        []MAC        // one under each generation's keys
}

// version returns the format of the newest generation, which is that of the roster.
func (r Roster) version() int {
	if len(r.Generations) == 0 {
		return 1
	}
	return r.Generations[len(r.Generations)-1].Format()
}

// Supersedes reports whether r was recorded after s.
func (r Roster) Supersedes(s Roster) bool {
	return r.Epoch > s.Epoch || r.Epoch == s.Epoch && r.Floor.Compare(s.Floor) > 0
}

// Members lists the nodes of all generations, each once, older ones first.
func (r Roster) Members() []NodeID {
	var ids []NodeID
	for _, g := range r.Generations {
		for _, id := range g.Members {
			if !slices.Contains(ids, id) {
				ids = append(ids, id)
			}
		}
	}
	return ids
}

func (r Roster) appendSigned(b []byte) []byte {
	b = r.Floor.Append(binary.BigEndian.AppendUint64(b, r.Epoch))
	b = append(b, byte(len(r.Generations)))
	for _, g := range r.Generations {
		b = g.appendIn(r.version(), b)
	}
	if r.version() > 1 {
		b = r.Stretch.append(b)
	}
	for i, g := range r.Generations {
		if g.Has(Cipher) {
			b = append(b, r.Wrapped[i][:]...)
		}
	}
	return b
}

// A Peer is what every node remembers of one node. Repair changes it without
// the keys, so it is not signed, and readers go by what several nodes say.
type Peer struct {
	ID          NodeID
	Incarnation uint32 // raised by each rebuild
	Filesystem  uint64 // fingerprint of the filesystem that holds it
	Place       uint64 // hash of its location
}

// An Identity tells a node's part in a volume.
type Identity struct {
	Volume VolumeID
	Node   NodeID
	// Since is the epoch from which the node has kept all that it was sent:
	// zero if it is whole. What it lacks from before then proves nothing.
	Since uint64
	// Scrubbed is the Unix time of its last scrub, or zero after a rebuild. It
	// is negated, with -1 for zero, while the volume has stripes beyond repair.
	Scrubbed int64
	Roster   Roster
	Peers    []Peer
}

// Peer returns what this node remembers of another, or of itself.
func (id *Identity) Peer(node NodeID) (Peer, bool) {
	i := slices.IndexFunc(id.Peers, func(p Peer) bool { return p.ID == node })
	if i < 0 {
		return Peer{ID: node}, false
	}
	return id.Peers[i], true
}

// Bytes returns the contents of the identity file.
func (id *Identity) Bytes() []byte {
	b := binary.BigEndian.AppendUint16(slices.Clone(id.Volume[:]), uint16(id.Node))
	b = binary.BigEndian.AppendUint64(b, id.Since)
	b = binary.BigEndian.AppendUint64(b, uint64(id.Scrubbed))
	b = id.Roster.appendSigned(b)
	for _, mac := range id.Roster.MACs {
		b = append(b, mac[:]...)
	}
	b = append(b, byte(len(id.Peers)))
	for _, p := range id.Peers {
		b = binary.BigEndian.AppendUint16(b, uint16(p.ID))
		b = binary.BigEndian.AppendUint32(b, p.Incarnation)
		b = binary.BigEndian.AppendUint64(b, p.Filesystem)
		b = binary.BigEndian.AppendUint64(b, p.Place)
	}
	return wrap(identityMagic, id.Roster.version(), b)
}

// ParseIdentity undoes Identity.Bytes. A later format or an unknown feature
// gives a *VersionError.
func ParseIdentity(b []byte) (*Identity, error) {
	r, version, err := unwrap(identityMagic, Version, b)
	if err != nil {
		return nil, err
	}
	id := new(Identity)
	copy(id.Volume[:], r.Bytes(len(id.Volume)))
	id.Node, id.Since, id.Scrubbed = NodeID(r.U16()), r.U64(), int64(r.U64())
	if id.Roster, err = readRoster(r, version); err != nil {
		return nil, err
	}
	for range r.U8() {
		id.Peers = append(id.Peers, Peer{NodeID(r.U16()), r.U32(), r.U64(), r.U64()})
	}
	if err := r.Done(); err != nil {
		return nil, err
	}
	return id, nil
}

func readRoster(r *wire.Reader, version int) (Roster, error) {
	roster := Roster{Epoch: r.U64(), Floor: ReadFrame(r)}
	n := int(r.U8())
	if n < 1 || n > 2 {
		return Roster{}, wire.ErrMalformed
	}
	for range n {
		g, err := readGeneration(r, version)
		if err != nil {
			return Roster{}, err
		}
		roster.Generations = append(roster.Generations, g)
	}
	if version > 1 {
		roster.Stretch = readStretch(r)
	}
	roster.Wrapped, roster.MACs = make([]WrappedKey, n), make([]MAC, n)
	for i, g := range roster.Generations {
		if g.Has(Cipher) {
			copy(roster.Wrapped[i][:], r.Bytes(len(WrappedKey{})))
		}
	}
	for i := range roster.MACs {
		copy(roster.MACs[i][:], r.Bytes(macSize))
	}
	// A generation without the cipher would be a way round the passphrase.
	oldest, newest := roster.Generations[0], roster.Generations[n-1]
	inOrder := n == 1 || oldest.Epoch < newest.Epoch && oldest.Format() <= newest.Format()
	if !inOrder || newest.Format() != version || !roster.Stretch.IsZero() && !oldest.Has(Cipher) {
		r.Fail()
	}
	return roster, r.Err()
}
