package format

import (
	"encoding/binary"
	"fmt"
	"hash/crc32"

	"github.com/lrcfs/lrcfs/internal/wire"
)

const (
	identityMagic = "lrcfsnod"
	segmentMagic  = "lrcfsseg"
)

// A VersionError reports a sound file in a format that this program does not know.
type VersionError struct{ Version int }

func (e *VersionError) Error() string {
	return fmt.Sprintf("it is in format %d, and this lrcfs reads format %d; use a newer lrcfs", e.Version, Version)
}

// wrap puts a body in the envelope that every format keeps, so that any
// release can tell a later format from damage.
func wrap(magic string, body []byte) []byte {
	b := append(binary.BigEndian.AppendUint16([]byte(magic), Version), body...)
	return binary.BigEndian.AppendUint32(b, crc32.Checksum(b, castagnoli))
}

func unwrap(magic string, b []byte) (*wire.Reader, error) {
	r := wire.NewReader(b)
	gotMagic, version, body, sum := r.Bytes(len(magic)), r.U16(), r.Bytes(r.Len()-CRCSize), r.U32()
	if r.Done() != nil || string(gotMagic) != magic || sum != crc32.Checksum(b[:len(b)-CRCSize], castagnoli) {
		return nil, wire.ErrMalformed
	}
	if version != Version {
		return nil, &VersionError{int(version)}
	}
	return wire.NewReader(body), nil
}

// SegmentPrefixSize is how much of a segment SegmentVolume needs.
const SegmentPrefixSize = len(segmentMagic) + 2 + len(VolumeID{})

// SegmentVolume returns the volume that the start of a segment file names.
func SegmentVolume(prefix []byte) (volume VolumeID, ok bool) {
	r := wire.NewReader(prefix)
	magic, _ := r.Bytes(len(segmentMagic)), r.U16()
	copy(volume[:], r.Bytes(len(volume)))
	return volume, r.Err() == nil && string(magic) == segmentMagic
}
