package integration

import (
	"flag"
	"fmt"
	"math/rand/v2"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/lrcfs/lrcfs/internal/format"
	"github.com/lrcfs/lrcfs/test/await"
	"github.com/lrcfs/lrcfs/test/harness"
)

var (
	upgrades    = flag.Uint64("upgrades", 2, "how many volumes have their upgrade killed at random moments")
	upgradeSeed = flag.Uint64("upgrade-seed", 1, "the seed of the first of them")
)

var oldFormat = harness.Options{Format: 1, Plain: true, Memory: true}

const suggestsUpgrade = "lrcfs upgrade"

func TestUpgradeKeepsFilesAndLeavesNothingOld(t *testing.T) {
	t.Parallel()
	for name, mounted := range map[string]bool{"mounted": true, "unmounted": false} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			c := prepareChanging(t, harness.Options{Format: 1, Plain: !mounted, Memory: true})
			c.Init()
			c.fill(2 << 20)
			if !mounted {
				c.Unmount()
			}
			requireFormat(t, c.Volume, 1)
			c.Expect(0, suggestsUpgrade, "status", c.Config)

			configuration, refreshed := c.Sh("cat vol.json"), c.requireRefreshed()
			c.Expect(0, "Upgraded to format 2", "upgrade", c.Config)
			refreshed()
			requireFormat(t, c.Volume, 2)
			if said := c.Must("status", c.Config); strings.Contains(said, suggestsUpgrade) || c.Status().Secrecy.SafeNodes != 4 {
				t.Errorf("status after the upgrade:\n%s", said)
			}
			expectSameText(t, "the configuration", c.Sh("cat vol.json"), configuration)

			const rewritable = "cksum nodes/*/*.keys nodes/*/*.data"
			before := c.Sh(rewritable)
			c.Expect(0, "in format 2 already", "upgrade", c.Config)
			expectSameText(t, "the segments after a second upgrade", c.Sh(rewritable), before)

			if !mounted {
				c.Mount()
			}
			c.verify()
			c.CleanScrub()
			c.survives(0, 1, 2)
			requireRotation(t, c.Volume, true)
		})
	}
}

func TestHalfAnUpgradeIsFormatOneAndAMountEndsIt(t *testing.T) {
	t.Parallel()
	c := newChanging(t, oldFormat, enoughToStall)
	underWay := c.stallPartWay(c.Nodes[0])
	command := c.Start("upgrade", c.Config)
	underWay()
	command.Signal(syscall.SIGKILL)
	command.Wait()
	c.Kill()
	c.release()

	if s := c.Status(); s.Format != 1 || !s.Reshaping || s.Secrecy.SafeNodes != 0 {
		t.Errorf("half way, status gives %+v and %+v", s, s.Secrecy)
	}
	c.Expect(1, suggestsUpgrade, "passphrase", c.Config, "--new-passfile", writePassfile(t, c.Volume, firstPassphrase))
	c.DeleteNodes(6)
	c.Mount()
	c.verify()
	c.Await("the mount ends the upgrade", func() bool { return strings.Contains(c.Server().Output(), "finished a reshape") })
	c.AwaitHealth()
	requireFormat(t, c.Volume, 2)
	c.survives(5, 7, 8)
}

func TestUpgradeFailsUntilTheAbsentNodeIsBack(t *testing.T) {
	t.Parallel()
	c := newChanging(t, oldFormat, 1<<20)
	c.Unmount()
	bringBack := setAside(t, c.Nodes[6])
	for range 2 {
		c.Expect(1, c.Nodes[6], "upgrade", c.Config)
		if got := c.Status().Format; got != 1 {
			t.Errorf("status gives format %d, while a node has only format 1", got)
		}
	}
	bringBack()
	c.Expect(0, "Upgraded to format 2", "upgrade", c.Config)
	requireFormat(t, c.Volume, 2)
	c.Mount()
	c.survives(5, 7, 8)
}

func TestUpgradeKilledAtRandomMoments(t *testing.T) {
	t.Parallel()
	// A starved test may strike too late, so it goes on until it has hit once.
	const spareRounds = 10
	hits := 0
	for round := uint64(0); !t.Failed() && (round < *upgrades || hits == 0 && round < *upgrades+spareRounds); round++ {
		seed := *upgradeSeed + round
		t.Run(fmt.Sprint("seed=", seed), func(t *testing.T) { hits += killUpgrade(t, rand.New(rand.NewPCG(seed, 0))) })
	}
	t.Logf("%d kills left an upgrade unfinished", hits)
	if hits == 0 {
		t.Fail()
	}
}

// killUpgrade kills one as it begins, while it copies, and as it ends. It returns how
// many of the kills left both formats in use.
func killUpgrade(t *testing.T, rng *rand.Rand) (hits int) {
	c := prepareChanging(t, oldFormat)
	c.Init()
	c.fill(16 << 20)
	w, order := &checkingWriter{c: c}, rng.Perm(len(c.Nodes))
	watched, lost := c.Nodes[order[0]], order[1]
	part := int64(rng.Float64() * float64(bytesIn(watched, 1, format.KindData)))
	moments := []func() bool{
		func() bool { return bytesIn(watched, 2, format.KindKeys) > 0 },
		func() bool { return bytesIn(watched, 2, format.KindData) > part },
		func() bool { return bytesIn(watched, 1, format.KindData) == 0 },
	}
	lostAt := rng.IntN(len(moments))
	for i, reached := range moments {
		stop, mounted := w.start(), i == lostAt || rng.IntN(4) > 0
		if !mounted {
			harness.Check(t, stop())
			c.Unmount()
		}
		command := c.Start("upgrade", c.Config)
		await.Until(t, "the upgrade to get on", func() bool { return reached() || command.Ended() })
		if command.Ended() && command.Wait() != 0 {
			t.Fatal(command.Output())
		}
		if i == lostAt {
			c.DeleteNodes(lost)
		}
		time.Sleep(time.Duration(rng.Int64N(int64(time.Millisecond) << rng.IntN(7))))
		if mounted && !w.atWork.Load() {
			t.Fatalf("before kill %d: %v", i, stop())
		}
		command.Signal(syscall.SIGKILL) // first, or it would go on by itself
		c.Kill()
		command.Wait()
		if mounted {
			_ = stop() // its mount has died
		}

		if c.Status().Reshaping {
			hits++
		}
		c.Mount()
		w.verify()
		c.verify()
	}

	stop := w.start()
	c.Must("upgrade", c.Config)
	harness.Check(t, stop())
	c.AwaitHealth()
	requireFormat(t, c.Volume, 2)
	c.CleanScrub()
	c.survives(order[2:5]...)
	w.verify()
	return hits
}

// bytesIn returns the size of a node's segments of one format and kind.
func bytesIn(node string, version int, kind format.Kind) (bytes int64) {
	for id, size := range segmentSizesOn(node) {
		if id.Kind == kind && storedFormat(filepath.Join(node, id.String())) == version {
			bytes += size
		}
	}
	return bytes
}
