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

// A VersionError reports a sound file in a format, or with a feature, that this
// program does not know.
type VersionError struct {
	Version int
	Feature string // empty if it is the format that is unknown
}

func (e *VersionError) Error() string {
	if e.Feature != "" {
		return fmt.Sprintf("it needs the feature %.64q, which this lrcfs does not have; use a newer lrcfs", e.Feature)
	}
	return fmt.Sprintf("it is in format %d, and this lrcfs reads formats up to %d; use a newer lrcfs", e.Version, Version)
}

// wrap puts a body in the envelope that every format keeps, so that any
// release can tell a later format from damage.
func wrap(magic string, version int, body []byte) []byte {
	b := append(binary.BigEndian.AppendUint16([]byte(magic), uint16(version)), body...)
	return binary.BigEndian.AppendUint32(b, crc32.Checksum(b, castagnoli))
}

// unwrap returns the body and the version of a file, of which versions up to newest are known.
func unwrap(magic string, newest int, b []byte) (*wire.Reader, int, error) {
	r := wire.NewReader(b)
	gotMagic, version, body, sum := r.Bytes(len(magic)), int(r.U16()), r.Bytes(r.Len()-CRCSize), r.U32()
	if r.Done() != nil || string(gotMagic) != magic || sum != crc32.Checksum(b[:len(b)-CRCSize], castagnoli) {
		return nil, 0, wire.ErrMalformed
	}
	if version < 1 || version > newest {
		return nil, 0, &VersionError{Version: version}
	}
	return wire.NewReader(body), version, nil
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
