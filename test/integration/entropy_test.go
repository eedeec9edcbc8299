package integration

import (
	"fmt"
	"io"
	"os"
	"strings"
	"testing"

	"github.com/lrcfs/lrcfs/test/harness"
)

// A cycle gives the same random bytes over and over.
type cycle struct {
	period []byte
	at     int
}

func newCycle(t *testing.T, length int64) *cycle {
	period, err := io.ReadAll(io.LimitReader(harness.Random(1), length))
	harness.Check(t, err)
	return &cycle{period: period}
}

func (c *cycle) Read(p []byte) (int, error) {
	n := copy(p, c.period[c.at:])
	c.at = (c.at + n) % len(c.period)
	return n, nil
}

func TestEntropyThatRepeatsIsRefused(t *testing.T) {
	t.Parallel()
	harness.InEachFormat(t, harness.Options{Nodes: 4, Plain: true, Memory: true}, func(t *testing.T, o harness.Options) {
		v, pipe := harness.Prepare(t, o), t.TempDir()+"/pipe"
		feedPipe(t, pipe, newCycle(t, 251))
		refused := func(args ...string) {
			t.Helper()
			for _, source := range []string{"/dev/zero", pipe} {
				v.WriteConfig(v.Config, v.Nodes, fmt.Sprintf(`"entropy": %q`, source))
				before := harness.Scan(t, v.Dir)
				cliRefuses(t, v, 2, args, "vol.json: entropy: ", "repeats", "remove the key")
				before.Verify(t, v.Dir)
			}
		}
		refused("init", v.Config, "--format", fmt.Sprint(o.Format))

		v.Init(`"entropy": "/dev/urandom"`)
		v.Mount()
		want := harness.Fill(t, v.At("tree"), 1, 10)
		v.Remount()
		want.Verify(t, v.At("tree"))
		v.CleanScrub()
		v.Unmount()

		refused("mount", v.Config, v.Mnt)
		refused("refresh", v.Config)
		v.Mount("-o", "ro") // reading draws nothing
		want.Verify(t, v.At("tree"))
	})
}

// A cycle that is longer than the first sample shows only in use.
func TestEntropyWithALongCycleStopsTheWrites(t *testing.T) {
	t.Parallel()
	v := harness.New(t, harness.Options{Nodes: 4, Plain: true, Memory: true})
	want := harness.Fill(t, v.At("tree"), 1, 10)
	v.Unmount()
	feedPipe(t, v.Path("pipe"), newCycle(t, 100_003))
	v.WriteConfig(v.Config, v.Nodes, `"entropy": "pipe"`)
	v.Mount()
	if harness.WriteRandom(v.At("large"), 1, 8<<20) == nil {
		t.Error("a file was synced with a source that had repeated")
	}
	v.Await("the log says why", func() bool { return strings.Contains(v.Server().Output(), "repeats") })
	v.Kill()
	harness.Check(t, os.Remove(v.Path("pipe")))
	v.WriteConfig(v.Config, v.Nodes)
	v.Mount()
	want.Verify(t, v.At("tree"))
}
