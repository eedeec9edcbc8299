package integration

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/lrcfs/lrcfs/internal/format"
	"github.com/lrcfs/lrcfs/test/harness"
	"github.com/lrcfs/lrcfs/test/tamper"
)

// spoilEverywhere spoils blocks in the last segment of a kind, on every node.
func spoilEverywhere(t *testing.T, v *harness.Volume, kind format.Kind, chosen func(tamper.Block) bool) {
	t.Helper()
	for _, dir := range v.Nodes {
		identity, err := os.ReadFile(filepath.Join(dir, format.IdentityName))
		harness.Check(t, err)
		paths, err := filepath.Glob(filepath.Join(dir, "*."+kind.String()))
		harness.Check(t, err)
		path := slices.Max(paths)
		content, err := os.ReadFile(path)
		harness.Check(t, err)
		changed, err := tamper.Fault{Chosen: chosen}.Apply(identity, filepath.Base(path), content)
		harness.Check(t, err)
		if changed == 0 {
			t.Fatalf("%s has no such block", path)
		}
		harness.Check(t, os.WriteFile(path, content, 0o644))
	}
}

func TestSalvageSkipsALostCommitAndShowsTheNameless(t *testing.T) {
	t.Parallel()
	v := harness.New(t, harness.Options{Nodes: 3})
	v.Sh(`cd mnt; mkdir secret-dir; sync .; echo inside > secret-dir/kept; sync .; echo later > later; sync .`)
	v.Kill()
	// The mount's own commit comes first, and then the one that made the directory.
	spoilEverywhere(t, v, format.KindJournal, func(b tamper.Block) bool { return b.Frame == 1 })
	harness.Check(t, os.RemoveAll(v.Index))
	nodes := harness.Scan(t, v.Path("nodes"))

	rollbackSaid(t, fmt.Sprint(v.TryMount()), "exit 1", "--salvage", "--accept-rollback", "of commit ", "is skipped")
	const look = `cd mnt; cat later lost+found/*/kept; grep -c '^name lost: lost+found/#' lost+found/report.txt`
	for _, flag := range []string{"--salvage", "--accept-rollback"} {
		nodes.Verify(t, v.Path("nodes"))
		v.Mount(flag)
		if got := v.Sh(look); got != "later\ninside\n1\n" {
			t.Errorf("%s shows %q", flag, got)
		}
		log := v.Server().Output()
		rollbackSaid(t, log, "of commit ", "is skipped", "lost+found/report.txt")
		if strings.Contains(log, "secret") {
			t.Errorf("the log names a file:\n%s", log)
		}
		v.Unmount()
	}
	harness.Check(t, os.RemoveAll(v.Index))
	v.Mount()
	v.Sh(`cd mnt; mv lost+found/#* back; rm -r lost+found; grep inside back/kept`)
	v.Must("compact", v.Config)
	v.CleanScrub()
}

// Release 1 wrote one copy of each checkpoint.
func TestFrozenVolumeGainsASecondCheckpoint(t *testing.T) {
	v, want := frozenVolume(t)
	v.Mount()
	v.Await("two checkpoints", func() bool {
		paths, err := filepath.Glob(filepath.Join(v.Nodes[0], "*.checkpoint"))
		harness.Check(t, err)
		return len(paths) == 2 && !strings.HasSuffix(paths[0], frozenCheckpoint)
	})
	v.Unmount()
	spoilEverywhere(t, v, format.KindCheckpoint, tamper.Everything)
	harness.Check(t, os.RemoveAll(v.Index))
	v.Mount()
	formatEqual(t, formatListing(t, v), want)
}

const frozenCheckpoint = "000663269db83e68-00000003.checkpoint"
