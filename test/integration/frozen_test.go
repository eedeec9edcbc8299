package integration

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/lrcfs/lrcfs/test/decoder"
	"github.com/lrcfs/lrcfs/test/harness"
)

// A frozen is a volume of eight nodes in testdata.
type frozen struct {
	name       string
	version    int
	passphrase string
}

var (
	frozenFormat1 = frozen{"format1", 1, ""}
	frozenFormat2 = frozen{"format2", 2, ""}
	frozenLocked  = frozen{"format2-passphrase", 2, "frozen in format 2"}
)

func (f frozen) path(names ...string) string {
	return filepath.Join("testdata", f.name, filepath.Join(names...))
}

// thaw makes the test parallel, and returns a copy of the volume and the listing of its files.
func (f frozen) thaw(t *testing.T) (*harness.Volume, string) {
	t.Helper()
	t.Parallel()
	v := harness.Prepare(t, harness.Options{Nodes: 8, Plain: true})
	harness.Check(t, os.CopyFS(v.Path("nodes"), os.DirFS(f.path("nodes"))))
	v.WriteConfig(v.Config, v.Nodes)
	want, err := os.ReadFile(f.path("files.txt"))
	harness.Check(t, err)
	return v, string(want)
}

// frozenVolume thaws the volume of format 1.
func frozenVolume(t *testing.T) (*harness.Volume, string) {
	t.Helper()
	return frozenFormat1.thaw(t)
}

func eachFrozen(t *testing.T, test func(t *testing.T, f frozen, v *harness.Volume, want string)) {
	t.Parallel()
	for _, f := range []frozen{frozenFormat1, frozenFormat2, frozenLocked} {
		t.Run(f.name, func(t *testing.T) {
			v, want := f.thaw(t)
			test(t, f, v, want)
		})
	}
}

// showsEveryFeature says what keeps a volume of format 2 from being worth freezing.
func showsEveryFeature(t *testing.T, d *decoder.Volume) error {
	t.Helper()
	if n := countDataFrames(t, d); n.seeded < n.all || n.rotated < 3 || n.long == 0 {
		return fmt.Errorf("the data frames are %+v", n)
	}
	frames, err := d.Frames()
	if err == nil && !slices.ContainsFunc(frames, func(f decoder.Frame) bool { return f.Kind == "checkpoint" }) {
		return errors.New("there is no checkpoint")
	}
	return err
}

func TestFrozenVolumeOpensAndGoesOn(t *testing.T) {
	eachFrozen(t, func(t *testing.T, f frozen, v *harness.Volume, want string) {
		if d := formatDecoded(t, v, f.version, f.passphrase, want); f.version == 2 {
			harness.Check(t, showsEveryFeature(t, d))
		}
		flags := withPassfile(t, v, f.passphrase)
		v.Mount(flags...) // without an index
		formatEqual(t, formatListing(t, v), want)
		v.CleanScrub()
		v.Remount(flags...)
		formatEqual(t, formatListing(t, v), want)

		v.Sh("cd mnt; echo more >> dir/text; rm sparse; lrcfs compact ../vol.json")
		want = formatListing(t, v)
		v.Unmount()
		formatDecoded(t, v, f.version, f.passphrase, want)
	})
}

func TestFrozenVolumeOpensDegraded(t *testing.T) {
	eachFrozen(t, func(t *testing.T, f frozen, v *harness.Volume, want string) {
		v.DeleteNodes(0, 1, 4)
		v.Mount(withPassfile(t, v, f.passphrase)...)
		formatEqual(t, formatListing(t, v), want)
		v.Unmount()
		for _, id := range []string{"0", "1", "4"} {
			v.Must("repair", v.Config, "--node", id) // which needs no passphrase
			segments, err := filepath.Glob(f.path("nodes", id, "0*"))
			harness.Check(t, err)
			if len(segments) == 0 {
				t.Fatalf("node %s has no segments", id)
			}
			for _, path := range segments {
				want, err := os.ReadFile(path)
				harness.Check(t, err)
				if got, err := os.ReadFile(v.Path("nodes", id, filepath.Base(path))); !bytes.Equal(got, want) {
					t.Errorf("%s was not rebuilt byte for byte (%v)", path, err)
				}
			}
		}
	})
}

func TestFrozenVolumeNeedsItsPassphrase(t *testing.T) {
	v, _ := frozenLocked.thaw(t)
	nodes, err := decoder.Load(v.Nodes)
	harness.Check(t, err)
	for _, wrong := range []string{"", frozenLocked.passphrase + "!"} {
		if _, err := decoder.Open(nodes, wrong); !errors.Is(err, decoder.ErrPassphrase) {
			t.Errorf("the decoder with the passphrase %q: %v", wrong, err)
		}
		if err := v.TryMount(withPassfile(t, v, wrong)...); err == nil || !strings.Contains(err.Error(), "passphrase") {
			t.Fatalf("a mount with the passphrase %q: %v", wrong, err)
		}
	}
}

func TestFrozenVolumeUpgrades(t *testing.T) {
	v, want := frozenVolume(t)
	old := formatOpen(t, v, "").Keys
	v.Must("upgrade", v.Config)
	// The decoder refuses a segment of another generation, so none of format 1 is left.
	d := formatDecoded(t, v, 2, "", want)
	if n := countDataFrames(t, d); n.seeded == 0 || !slices.Contains(d.Features, "rotation") {
		t.Errorf("the features are %q, and the data frames %+v", d.Features, n)
	}
	if bytes.Equal(d.Keys.Payload, old.Payload) || bytes.Equal(d.Keys.Index, old.Index) {
		t.Error("a key of format 1 is still in use")
	}
	v.Mount()
	formatEqual(t, formatListing(t, v), want)
	v.CleanScrub()
}
