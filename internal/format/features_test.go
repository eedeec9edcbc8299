package format

import (
	"bytes"
	"errors"
	"slices"
	"strings"
	"testing"

	"github.com/lrcfs/lrcfs/internal/wire"
	"github.com/lrcfs/lrcfs/lrc"
)

func TestUnknownFeatureIsRefusedByName(t *testing.T) {
	file := sampleIdentity(t, 2, 2).Bytes()
	body := bytes.Replace(file[len(identityMagic)+2:len(file)-CRCSize], []byte("seeds"), []byte("zs\x1btd"), 1)
	// What follows an unknown feature may have any form.
	for _, body := range [][]byte{body, body[:bytes.Index(body, []byte("zs\x1btd"))+5]} {
		_, err := ParseIdentity(wrap(identityMagic, 2, body))
		if _, later := errors.AsType[*VersionError](err); !later || !strings.Contains(err.Error(), `"zs\x1btd"`) {
			t.Errorf("got %v", err)
		}
	}
}

func TestRostersThatWouldWeakenAVolumeAreMalformed(t *testing.T) {
	for name, edit := range map[string]func(*Roster){
		"a format that falls":             func(r *Roster) { r.Stretch, r.Generations[1].Features = Stretch{}, 0 },
		"a passphrase beside format 1":    func(r *Roster) { r.Generations[0].Features = 0 },
		"format 2 without the cipher":     func(r *Roster) { r.Generations[1].Features = Seeds },
		"rotation with watched roles":     func(r *Roster) { r.Generations[1].Layout.Watched = lrc.WatchData },
		"a stretch that takes all memory": func(r *Roster) { r.Stretch.Memory = maxMemory + 1 },
		"a stretch with no lane":          func(r *Roster) { r.Stretch.Lanes = 0 },
	} {
		id := sampleIdentity(t, 2, 2)
		edit(&id.Roster)
		file := id.Bytes()
		if name == "a format that falls" { // Bytes would put it all in format 1
			body := slices.Concat(file[len(identityMagic)+2:][:16+2+8+8+8+FrameSize+1], id.Roster.Generations[0].appendIn(2, nil),
				id.Roster.Generations[1].appendIn(2, nil), Stretch{}.append(nil), make([]byte, len(WrappedKey{})+2*macSize+1))
			file = wrap(identityMagic, 2, body)
		}
		if _, err := ParseIdentity(file); !errors.Is(err, wire.ErrMalformed) {
			t.Errorf("%s: got %v", name, err)
		}
	}
}
