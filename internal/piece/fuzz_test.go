package piece

import (
	"bytes"
	"errors"
	"runtime"
	"testing"

	"github.com/lrcfs/lrcfs/internal/format"
	"github.com/lrcfs/lrcfs/lrc"
)

// mirror is rebuilt from one piece, which is then all that a fuzzer has to make.
var mirror = layoutOf(lrc.MDS, 2, 1, 1, 1, 0, 0, lrc.WatchAny)

// split returns a piece's head and its records, without the checksums.
func split(t testing.TB, piece []byte) (h head, records []byte) {
	t.Helper()
	r, err := newReader(Source{"seed", bytes.NewReader(piece)})
	check(t, err)
	return r.head, piece[prefixSize+len(r.bytes())+sumSize : len(piece)-sumSize]
}

// join undoes split, with checksums that fit whatever it is given.
func join(head, records []byte) []byte {
	var out bytes.Buffer
	w := newWriter(&out)
	w.head(head)
	w.write(records)
	w.writeSum()
	return out.Bytes()
}

func FuzzPiece(f *testing.F) {
	rig := newVolume(f, mirror)
	name, _ := largest(rig.Nodes[1], format.KindData) // small seeds fuzz faster
	rig.Nodes[1].Delete(name)
	piece := piecesFor(f, mirror, rig.Nodes, 0)[0]
	h, records := split(f, piece)
	f.Add(h.bytes(), records)
	h.segments = h.segments[:1]
	f.Add(h.bytes(), []byte{markDamaged})
	f.Add([]byte(nil), piece[:prefixSize+40])

	f.Fuzz(func(t *testing.T, body, records []byte) {
		if h, err := parseHead(body); err == nil && !bytes.Equal(h.bytes(), body) {
			t.Fatal("the head does not encode back to its bytes")
		}
		for _, piece := range [][]byte{records, join(body, records)} {
			n, result, err := rebuild(t, [][]byte{piece}, Options{Partial: len(records)%2 == 1})
			if err == nil && (identityOf(t, n).Since != format.Never || result.WrittenBytes > 2*int64(len(piece))) {
				t.Fatalf("%d bytes gave %+v", len(piece), result)
			}
		}
	})
}

func FuzzServed(f *testing.F) {
	f.Add(format.Served{Generation: 7, Nodes: []format.NodeID{0, 300}}.Bytes())
	f.Fuzz(func(t *testing.T, b []byte) {
		if s, err := format.ParseServed(b); err == nil && !bytes.Equal(s.Bytes(), b) {
			t.Fatal("the record does not encode back to its bytes")
		}
	})
}

func TestALengthThatLiesCostsNoMemory(t *testing.T) {
	h, _ := split(t, piecesFor(t, mirror, newVolume(t, mirror).Nodes, 0)[0])
	r, err := newRecipe(h.helper, 0)
	check(t, err)
	h.segments = []segment{{r.KeySegment(), format.MaxSegmentSize}}
	stripes := format.MaxSegmentSize/r.Geometry(format.KindKeys).StripeShare() - 1
	header := format.Header{Salt: format.Salt{1}, Frame: format.Frame{Segment: r.KeySegment(), Offset: r.FirstFrame(), Stripes: uint32(stripes)}}

	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	_, _, err = rebuild(t, [][]byte{join(h.bytes(), header.Append([]byte{markFrame}))}, Options{})
	runtime.ReadMemStats(&after)
	if used := after.TotalAlloc - before.TotalAlloc; !errors.Is(err, errCutShort) || used > 16<<20 {
		t.Errorf("%d bytes were allocated; error %v", used, err)
	}
}
