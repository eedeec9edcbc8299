package main

import (
	"crypto/rand"
	"encoding/binary"
	"encoding/json"
	"os"
	"path/filepath"
	"time"

	"github.com/cespare/xxhash/v2"
	"golang.org/x/sync/errgroup"

	"github.com/lrcfs/lrcfs/internal/fleet"
	"github.com/lrcfs/lrcfs/internal/format"
	"github.com/lrcfs/lrcfs/internal/node"
	"github.com/lrcfs/lrcfs/internal/wire"
	"github.com/lrcfs/lrcfs/lrc"
	"github.com/lrcfs/lrcfs/stripe"
)

// A madeUp is a volume too large to write. Its metadata is all there, as docs/format.md
// gives it, in a real checkpoint. Its data segments are sparse files, except for the
// oldest few, which hold a sample of its files.
type madeUp struct {
	*lrcfs
	title   string
	version int // of the format
	files   int
	bytes   int64
	segment int64 // bytes of data in each
}

// realBytes are written for real, so that a scrub has something to check for a while.
const realBytes = gib

// An openStore is the nodes of a home, opened by this process.
type openStore struct {
	*stripe.Store
	fleet *fleet.Fleet
}

func openFleet(h home) *fleet.Fleet {
	var all []node.Node
	for i := range nodes {
		all = append(all, node.NewDir(h.node(i)))
	}
	return fleet.New(all, fleet.Options{Timeout: 5 * time.Minute})
}

func (s openStore) close() {
	s.Close()
	check(s.fleet.Close())
}

// commit appends one with no data, and returns its header.
func (s openStore) commit(body func(stripe.Draft) []byte) format.Header {
	return must(s.Commit(nil, func(d stripe.Draft) ([]byte, error) { return body(d), nil }))
}

func (m *madeUp) create(h home) {
	f := openFleet(h)
	s := openStore{must(stripe.Create(f, must(lrc.Choose(nodes, lrc.DefaultRequest(nodes))), stripe.Options{Format: m.version})), f}
	t := &tree{madeUp: m, scheme: f.Newest(), frameSize: s.FrameSize()}
	content := noise(t.frameSize)
	for range realBytes / t.frameSize {
		t.real = append(t.real, must(s.Write(format.KindData, [][]byte{content}))...)
	}
	var hiatus format.Hiatus
	empty := func(d stripe.Draft) []byte {
		hiatus = d.Hiatus
		return summary{}.bytes()
	}
	s.commit(empty)
	s.Seal()
	lengths, origins := map[format.SegmentID]int64{}, map[format.SegmentID]format.Origin{}
	for _, segment := range f.Segments() {
		lengths[segment.ID], origins[segment.ID] = segment.Length, f.Origin(segment.ID)
	}
	s.close()

	// A later epoch, so that the made-up segments are old ones.
	f = openFleet(h)
	s = openStore{must(stripe.Open(f, stripe.Options{})), f}
	for id, origin := range origins {
		f.SetOrigin(id, origin)
	}
	s.SetHead(must(s.Head(format.Frame{})), lengths)
	state := summary{base: s.commit(empty).Frame}
	for range 2 {
		state.writeCheckpoint(s, t)
	}
	s.commit(func(stripe.Draft) []byte {
		state.checkpoint = state.all
		epoch := hiatus.Append([]byte("H"))
		records := state.append(nil, epoch[:9], epoch[9:])
		for _, segment := range f.Segments() {
			if segment.ID.Kind != format.KindKeys {
				key, value := segmentRecord(segment.ID, segment.Length, f.Origin(segment.ID))
				records = state.append(records, key, value)
			}
		}
		return append(state.bytes(), records...)
	})
	s.close()
	makeSparse(h, t.sparse)

	var locations []string
	for i := range nodes {
		locations = append(locations, h.node(i))
	}
	config := must(json.Marshal(struct {
		Nodes []string `json:"nodes"`
		Index string   `json:"index"`
	}{locations, h.path("vol.index")}))
	check(os.WriteFile(h.path("vol.json"), config, 0o644))
}

func makeSparse(h home, segments []fleet.Segment) {
	var g errgroup.Group
	for i := range nodes {
		g.Go(func() error {
			for _, s := range segments {
				file, err := os.Create(filepath.Join(h.node(i), s.ID.String()))
				if err == nil {
					err = file.Truncate(s.Length)
					file.Close()
				}
				if err != nil {
					return err
				}
			}
			return nil
		})
	}
	check(g.Wait())
}

func segmentRecord(id format.SegmentID, length int64, origin format.Origin) (key, value []byte) {
	return id.Append([]byte("S")), origin.Append(binary.AppendUvarint(nil, uint64(length)))
}

// A total is the digest and the size of some records.
type total struct{ digest, size uint64 }

// A summary is that of a commit.
type summary struct {
	base, last      format.Frame
	first           format.SegmentID
	all, checkpoint total
	segments        uint64
}

func (s *summary) append(to, key, value []byte) []byte {
	var d xxhash.Digest
	d.ResetWithSeed(xxhash.Sum64(key))
	must(d.Write(value))
	s.all = total{s.all.digest + d.Sum64(), s.all.size + uint64(len(key)+len(value))}
	if key[0] == 'S' {
		s.segments += d.Sum64()
	}
	return wire.AppendBlob(wire.AppendBlob(to, key), value)
}

func (s summary) bytes() []byte {
	b := s.last.Append(s.first.Append(s.base.Append(nil)))
	for _, v := range []uint64{s.checkpoint.digest, s.checkpoint.size, s.all.digest, s.segments, s.all.size, uint64(time.Now().UnixNano()), 0, 0} {
		b = binary.BigEndian.AppendUint64(b, v)
	}
	return binary.BigEndian.AppendUint32(b, 0)
}

// writeCheckpoint writes one copy.
func (s *summary) writeCheckpoint(store openStore, t *tree) {
	s.all, s.segments = total{}, 0
	payload, number := format.Frame{}.Append(nil), uint32(0)
	flush := func() {
		number++
		s.last = must(store.WritePart(number, payload))
		if s.first == (format.SegmentID{}) {
			s.first = s.last.Segment
		}
		payload = s.last.Append(payload[:0])
	}
	t.records(func(key, value []byte) {
		if len(payload)+len(key)+len(value)+8 > t.frameSize {
			flush()
		}
		payload = s.append(payload, key, value)
	})
	flush()
}

// madeUpOrigin has the size of a real one. Nothing is ever decrypted with it.
func madeUpOrigin(s *format.Scheme) (o format.Origin) {
	if s.Has(format.Cipher) {
		must(rand.Read(o.Salt[:]))
		must(rand.Read(o.Seed[:]))
	}
	return o
}
