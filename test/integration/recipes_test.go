package integration

import (
	"testing"

	"github.com/lrcfs/lrcfs/test/harness"
)

func TestResticRepositorySurvivesALostNode(t *testing.T) {
	t.Parallel()
	v := harness.New(t, harness.Options{Plain: true})
	harness.Fill(t, v.Path("source"), 1, 100)
	harness.Check(t, harness.WriteRandom(v.Path("source", "large"), 2, 40<<20))
	v.Env = []string{"RESTIC_REPOSITORY=mnt/restic", "RESTIC_PASSWORD=test"}
	v.Sh("restic init; restic backup source")
	v.Unmount()
	v.DeleteNodes(2)
	v.Mount()
	v.Sh("restic --no-cache check --read-data; restic restore latest --target back; diff -r --no-dereference source back/source")
}

func TestVolumeIsTheUpperLayerOfAnOverlay(t *testing.T) {
	t.Parallel()
	v := harness.New(t, harness.Options{Memory: true})
	overlay := func(script string) string {
		return v.Sh(`mount -t overlay overlay -o lowerdir=lower,upperdir=mnt/upper,workdir=mnt/work merged
			trap 'umount merged' EXIT; (cd merged; ` + script + `)`)
	}
	v.Sh("mkdir -p lower/dir merged mnt/upper mnt/work; for f in a b c dir/d; do echo $f > lower/$f; done")
	overlay("mv a moved; rm b; echo more >> c; rm -r dir; mkdir dir; echo e > dir/e")
	v.Remount()
	expectSameText(t, "the overlay", overlay("grep -r . | sort"), "c:c\nc:more\ndir/e:e\nmoved:a\n")
}
