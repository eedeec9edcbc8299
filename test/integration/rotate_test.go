package integration

import (
	"fmt"
	"os"
	"strings"
	"testing"

	"github.com/lrcfs/lrcfs/internal/format"
	"github.com/lrcfs/lrcfs/test/harness"
)

const (
	rotateOn, rotateOff = `"rotate": true`, `"rotate": false`
	watchedData         = `"code": {"local": "zigzag", "group_data": 3, "group_parity": 2, "dimension": 3, "exposed_nodes": 1, ` +
		`"exposed_repairs": 1, "watched": "data"}`
)

var oneGroup = harness.Options{Nodes: 5, Plain: true, Memory: true}

// requireRotation goes by the identity of the last node.
func requireRotation(t *testing.T, v *harness.Volume, want bool) {
	t.Helper()
	if all := identityOf(t, v.Nodes[len(v.Nodes)-1]).Roster.Generations; len(all) != 1 || all[0].Has(format.Rotation) != want {
		t.Fatalf("want one generation, with rotation %t; the node has %+v", want, all)
	}
}

// rolesAreFixed tells by the repairs of an unmounted volume of oneGroup, where a data
// node is rebuilt from twice its size and a parity node from three times.
func rolesAreFixed(t *testing.T, v *harness.Volume) bool {
	t.Helper()
	var dearest float64
	for id := range 3 {
		r := rebuildNode(t, v, id)
		dearest = max(dearest, float64(r.ReadBytes)/float64(r.WrittenBytes))
	}
	return dearest <= 2.1
}

// recoverAnew has recover replace the configuration, and returns the new one's text.
func recoverAnew(t *testing.T, v *harness.Volume) string {
	t.Helper()
	harness.Check(t, os.Remove(v.Config))
	v.Must(append([]string{"recover", v.Config}, v.Nodes...)...)
	return v.Sh("cat vol.json")
}

func TestRotateIsFixedByInitAndChangedByReshape(t *testing.T) {
	t.Parallel()
	c := prepareChanging(t, oneGroup)
	c.Init(rotateOff)
	c.fill(12 << 20) // enough frames that some data node is a parity in one
	c.Unmount()
	for i, rotates := range []bool{false, true, false} {
		key, other := fmt.Sprintf(`"rotate": %t`, rotates), fmt.Sprintf(`"rotate": %t`, !rotates)
		if i > 0 {
			c.WriteConfig(c.next, c.Nodes, key)
			c.Expect(0, "Done", "reshape", c.Config, c.next)
			c.Expect(0, "that shape already", "reshape", c.Config, c.next)
		}
		requireRotation(t, c.Volume, rotates)
		if text := c.Sh("cat vol.json"); !strings.Contains(text, key) || rolesAreFixed(t, c.Volume) == rotates {
			t.Fatalf("the repairs or the configuration disagree with %s:\n%s", key, text)
		}

		c.WriteConfig(c.Config, c.Nodes, other)
		before := harness.Scan(t, c.Path("nodes"))
		for _, line := range []string{"mount vol.json mnt", "status vol.json", "refresh vol.json"} {
			cliRefuses(t, c.Volume, 2, strings.Fields(line), fmt.Sprintf("rotate: the volume was made with %t", rotates), "lrcfs reshape")
		}
		before.Verify(t, c.Path("nodes"))

		if text := recoverAnew(t, c.Volume); strings.Contains(text, rotateOff) == rotates || strings.Contains(text, rotateOn) {
			t.Fatalf("for %s, recover wrote:\n%s", key, text)
		}
	}
	c.Mount()
	c.Must("refresh", c.Config)
	requireRotation(t, c.Volume, false)
	c.survives(0, 1)
}

func TestRotateFalseIsHonouredByAnUpgrade(t *testing.T) {
	t.Parallel()
	v := harness.Prepare(t, oldFormat)
	v.Init()
	v.Mount()
	v.WriteConfig(v.Config, v.Nodes, rotateOff) // after the mount has read the file
	v.Must("upgrade", v.Config)
	v.Unmount()
	requireFormat(t, v, 2)
	requireRotation(t, v, false)
}

func TestRotationIsOffWithAnS3NodeUnlessAskedFor(t *testing.T) {
	t.Parallel()
	for _, keys := range [][]string{nil, {rotateOn}} {
		v, asked := s3Prepare(t, oneGroup, 0, 1, 2, 4), len(keys) > 0
		v.Init(keys...)
		requireRotation(t, v.Volume, asked)
		if text := recoverAnew(t, v.Volume); strings.Contains(text, rotateOn) != asked || strings.Contains(text, rotateOff) {
			t.Errorf("for %q, recover wrote:\n%s", keys, text)
		}
		v.Must("status", v.Config)
	}
}

func TestRotationIsRefusedWhereSecrecyNeedsFixedRoles(t *testing.T) {
	t.Parallel()
	const why = "needs each node to keep its role"
	v, next := harness.Prepare(t, oneGroup), "next.json"
	refused := func(args ...string) {
		t.Helper()
		before := harness.Scan(t, v.Dir)
		cliRefuses(t, v, 2, args, "rotate: ", why, "remove the key")
		before.Verify(t, v.Dir)
	}
	v.WriteConfig(v.Config, v.Nodes, watchedData, rotateOn)
	refused("init", v.Config)
	v.WriteConfig(v.Config, v.Nodes, rotateOn)
	refused("init", v.Config, "--exposed-repairs", "1", "--watched", "data")

	// The layout is the volume's here, and in neither file.
	v.WriteConfig(v.Config, v.Nodes)
	v.Create("--exposed-repairs", "1", "--watched", "data", "--format", "1")
	v.WriteConfig(v.Config, v.Nodes, rotateOn)
	cliRefuses(t, v, 2, []string{"upgrade", v.Config}, "rotate: ", why, "remove the key")
	requireFormat(t, v, 1)
	v.WriteConfig(v.Config, v.Nodes)
	v.Must("upgrade", v.Config)
	requireRotation(t, v, false)
	v.WriteConfig(v.Path(next), v.Nodes, rotateOn)
	cliRefuses(t, v, 2, []string{"reshape", v.Config, next}, why, `set "rotate" to false`)
	requireRotation(t, v, false)
}

func TestReshapeToWatchedDataEndsRotation(t *testing.T) {
	t.Parallel()
	c := prepareChanging(t, oneGroup)
	c.Init(rotateOn)
	c.fill(1 << 20)
	c.WriteConfig(c.next, c.Nodes, watchedData)
	cliRefuses(t, c.Volume, 2, []string{"reshape", c.Config, c.next}, `set "rotate" to false`)
	c.WriteConfig(c.next, c.Nodes, watchedData, rotateOff)
	c.Must("reshape", c.Config, c.next)
	requireRotation(t, c.Volume, false)
	c.survives(0, 1)
}

func TestPiecesRebuildEachRotatedNode(t *testing.T) {
	t.Parallel()
	v := harness.New(t, oneGroup)
	harness.Check(t, harness.WriteRandom(v.At("large"), 1, 20<<20))
	want := harness.Scan(t, v.Mnt)
	v.Unmount()
	requireRotation(t, v, true)
	for id, node := range v.Nodes {
		rebuilt := v.Path(fmt.Sprint("rebuilt", id))
		v.Sh(fmt.Sprintf("lrcfs rebuild %s %s", rebuilt, pipedPieces(id, "--trusted")))
		requireSegments(t, rebuilt, segmentFiles(t, node))
	}
	v.Sh("rm -r nodes/{1,4}; mv rebuilt1 nodes/1; mv rebuilt4 nodes/4")
	v.Mount()
	want.Verify(t, v.Mnt)
	v.AwaitHealth()
	v.CleanScrub()
}
