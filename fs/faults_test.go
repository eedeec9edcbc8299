package fs

import (
	"errors"
	"os"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/lrcfs/lrcfs/test/await"
)

func TestFullVolumeFailsTheWrite(t *testing.T) {
	m := newMount(t)
	m.do("small-nodes")
	promised := int64(m.statfs().Bavail) * block
	f, piece := m.open("f", os.O_CREATE|os.O_WRONLY), randomBytes(256<<10)
	var want []byte
	for {
		n, err := f.Write(piece)
		want = append(want, piece[:n]...)
		if err != nil {
			wantError(t, err, unix.ENOSPC)
			break
		}
	}
	if got := int64(len(want)); got < promised*8/10 {
		t.Errorf("statfs promised %d bytes, but only %d fit", promised, got)
	}
	check(t, errors.Join(f.Sync(), f.Close()))
	m.twice(func() { m.wantContent("f", want) })

	check(t, os.Remove(m.path("f")))
	await.Until(t, "the space to come back", func() bool { return int64(m.statfs().Bavail)*block >= promised/2 })
	m.write("again", piece)
}

func TestLossOfTheNodesReachesTheCaller(t *testing.T) {
	m := newMount(t)
	f := m.open("f", os.O_CREATE|os.O_WRONLY)
	must(f.WriteString("data"))(t)
	m.wantLog = "too few nodes"
	m.do("unplug")
	wantError(t, f.Sync(), unix.EIO)
	wantError(t, failure(f.WriteString("more")), unix.EROFS)
	wantError(t, tryOpen(m.path("f"), unix.O_WRONLY), unix.EROFS)

	m.do("plug")
	check(t, errors.Join(f.Sync(), f.Close()))
	m.do("crash")
	m.wantContent("f", []byte("data"))
}
