package integration

import (
	"bytes"
	"encoding/json"
	"fmt"
	"os"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/lrcfs/lrcfs/internal/alert"
	"github.com/lrcfs/lrcfs/test/harness"
	"github.com/lrcfs/lrcfs/test/tamper"
)

// onEvent records each event, and then goes on with a script.
func onEvent(v *harness.Volume, then string) string {
	return fmt.Sprintf(`"on_event": ["sh", "-c", %q, %q]`, `cat >> "$0"; `+then, v.Path("events"))
}

// events returns those so far, as in node-lost:3.
func events(t *testing.T, v *harness.Volume) (names []string) {
	lines, _ := os.ReadFile(v.Path("events")) // there may be none yet
	for line := range bytes.Lines(lines) {
		var e alert.Event
		if err := json.Unmarshal(line, &e); err != nil || e.Message == "" || e.Time.IsZero() || e.Config != v.Config {
			t.Fatalf("%q: %v", line, err)
		}
		name := string(e.Kind)
		if e.Node != nil {
			name += fmt.Sprint(":", *e.Node)
		}
		names = append(names, name)
	}
	return names
}

func awaitEvents(t *testing.T, v *harness.Volume, names ...string) {
	for _, name := range names {
		v.Await("the event "+name, func() bool { return slices.Contains(events(t, v), name) })
	}
}

func TestMountTellsOfWhatItMendsAlthoughTheCommandHangs(t *testing.T) {
	t.Parallel()
	v := harness.Prepare(t, harness.Options{Nodes: 4, Memory: true})
	fillNodes(t, v, onEvent(v, "sleep 1000"))
	v.DeleteNodes(0)
	awaitEvents(t, v, "node-lost:0", "node-mended:0", "scrub-ended")
	v.Must("detach", v.Config, "--node", "2")
	awaitEvents(t, v, "node-lost:2", "safety-zero")
	v.Unmount()
	for _, name := range events(t, v) {
		if strings.HasSuffix(name, ":1") || strings.HasSuffix(name, ":3") {
			t.Errorf("a sound node has the event %s", name)
		}
	}
}

func TestScrubWithNoMountTellsOfDamageAndLies(t *testing.T) {
	t.Parallel()
	v := harness.Prepare(t, harness.Options{Memory: true, Plain: true, Deadline: time.Minute})
	fillDataSegment(t, v, "a", "b", "c")
	v.WriteConfig(v.Config, v.Nodes, onEvent(v, "echo no route; false"))
	v.Expect(0, `no route`, "scrub", v.Config)
	expectSameText(t, "the events", strings.Join(events(t, v), " "), "scrub-ended")

	damageData(t, v.Nodes[2], tamper.Fault{Chosen: tamper.Stripe(0), Lie: true})
	damageData(t, v.Nodes[8], tamper.Fault{Chosen: tamper.Stripe(1)})
	v.Must("scrub", v.Config)
	awaitEvents(t, v, "node-lying:2", "damage-found:8", "node-mended:8")

	v.Sh(`rm events; printf XXXX | dd of="$(ls nodes/5/*.data | head -1)" conv=notrunc status=none`) // in a header
	v.Must("scrub", v.Config)
	awaitEvents(t, v, "damage-found:5")
}

func TestNearlyFullVolumeIsTold(t *testing.T) {
	t.Parallel()
	v := harness.Prepare(t, harness.Options{Plain: true})
	harness.Tmpfs(t, v.Path("nodes"), 100<<20)
	v.Init(onEvent(v, ""))
	v.Mount()
	v.Sh("cat /dev/zero > mnt/all || true")
	awaitEvents(t, v, "nearly-full")
}

func TestCommandThatCannotRunIsNamedAtMount(t *testing.T) {
	t.Parallel()
	v := harness.Prepare(t, cliOptions)
	v.Init(`"on_event": ["mnt/notify"]`)
	v.Expect(2, "inside the mount point", "mount", v.Config, v.Mnt)
	v.WriteConfig(v.Config, v.Nodes, `"on_event": ["./absent"]`)
	v.Mount()
	awaitServerLine(v, "on_event will not run")
	v.WriteConfig(v.Config, v.Nodes, `"on_event": ["true"]`)
	v.Sh("chgrp 65534 vol.json; chmod g+w vol.json")
	v.Remount()
	awaitServerLine(v, "chmod go-w")
}

func TestCommandIsNotStartedFromTheVolumeItself(t *testing.T) {
	t.Parallel()
	v := harness.Prepare(t, harness.Options{Nodes: 4, Memory: true, Plain: true, Deadline: time.Minute})
	v.Env = []string{v.PathWith(v.At("bin"))}
	fillNodes(t, v, `"on_event": ["notify"]`)
	v.Sh(`mkdir mnt/bin; cp /bin/true mnt/bin/notify`)
	v.Must("detach", v.Config, "--node", "2")
	awaitServerLine(v, "is inside the mount point")
}

func TestCommandsThatRewriteTellOfALostNode(t *testing.T) {
	t.Parallel()
	for _, args := range [][]string{{"compact"}, {"refresh"}, {"upgrade"}, {"reshape", "next.json"}} {
		t.Run(args[0], func(t *testing.T) {
			t.Parallel()
			v := harness.Prepare(t, harness.Options{Nodes: 5, Format: 1, Memory: true, Plain: true, Deadline: time.Minute})
			fillNodes(t, v, onEvent(v, ""))
			v.Unmount()
			v.WriteConfig(v.Path("next.json"), v.Nodes[:4])
			v.DeleteNodes(4)
			v.Must(slices.Insert(args, 1, v.Config)...)
			if got := events(t, v); !slices.Contains(got, "node-lost:4") {
				t.Errorf("the events are %q", got)
			}
		})
	}
}

func TestRewritingASoundVolumeRaisesNoAlarm(t *testing.T) {
	t.Parallel()
	for _, mounted := range []bool{true, false} {
		v := harness.Prepare(t, harness.Options{Nodes: 5, Format: 1, Memory: true, Plain: true, Deadline: time.Minute})
		fillNodes(t, v, onEvent(v, ""), `"repair_rate": "500kB/s"`)
		if !mounted {
			v.Unmount()
		}
		v.Must("upgrade", v.Config)
		for _, nodes := range [][]string{v.Nodes[1:], v.Nodes} {
			v.WriteConfig(v.Path("next.json"), nodes)
			v.Must("reshape", v.Config, "next.json")
		}
		if mounted {
			v.Unmount()
		}
		if got := slices.DeleteFunc(events(t, v), func(name string) bool { return name == "scrub-ended" }); len(got) > 0 {
			t.Errorf("mounted %t: the events are %q", mounted, got)
		}
	}
}

func TestAlertRulesNameMetricsThatExist(t *testing.T) {
	t.Parallel()
	v := harness.Prepare(t, cliOptions)
	fillNodes(t, v, metricsAnyPort)
	address := metricsAddress(v, v.Server())
	v.DeleteNodes(3)
	v.Await("the loss is counted", func() bool { return scrapeMetrics(t, address).values[`node_faults_total{kind="lost",node="3"}`] > 0 })
	rules, err := os.ReadFile("../../packaging/alerts.yml")
	harness.Check(t, err)
	page := scrapeMetrics(t, address).text
	for _, name := range regexp.MustCompile(`lrcfs_\w+`).FindAllString(string(rules), -1) {
		if !regexp.MustCompile(`(?m)^` + name + `[{ ]`).MatchString(page) {
			t.Errorf("there is no metric %s", name)
		}
	}
}

func TestFilesLostWhileNobodyWatchedAreTold(t *testing.T) {
	t.Parallel()
	for _, mend := range []string{"mount", "repair", "scrub", "refresh"} {
		t.Run(mend, func(t *testing.T) {
			t.Parallel()
			v := harness.Prepare(t, harness.Options{Memory: true, Plain: true, Deadline: time.Minute})
			fillDataSegment(t, v, "a")
			v.WriteConfig(v.Config, v.Nodes, onEvent(v, ""))
			v.Sh("rm nodes/1/*.data; truncate -s 5000 nodes/6/*.data")
			if mend == "mount" {
				v.Mount()
			} else {
				v.Must(mend, v.Config)
			}
			awaitEvents(t, v, "node-lost:1", "node-lost:6", "node-mended:1", "node-mended:6")
		})
	}
}

func TestCrashesRaiseNoAlarmAndABriefDetachDoes(t *testing.T) {
	t.Parallel()
	v := harness.Prepare(t, harness.Options{Memory: true, Plain: true, Deadline: time.Minute})
	fillNodes(t, v, onEvent(v, ""))
	for i := range 5 {
		v.Sh(fmt.Sprintf(`(sleep 0.%d; kill -9 %d) & while head -c 400K /dev/urandom > mnt/file && sync mnt; do :; done; wait`, i+1, v.Server().PID()))
		v.Kill()
		v.Mount()
		v.Must("repair", v.Config)
	}
	v.Sh("lrcfs detach mnt --node 3; lrcfs attach mnt --node 3")
	v.Unmount()
	if got := events(t, v); len(got) == 0 || got[0] != "node-lost:3" {
		t.Errorf("the events are %q", got)
	}
}

func TestReshapeKeepsTheCommandToItsOwnFile(t *testing.T) {
	t.Parallel()
	v := harness.Prepare(t, harness.Options{Nodes: 4, Memory: true, Plain: true, Deadline: time.Minute})
	fillNodes(t, v, `"on_event": ["true", "secret"]`, `"snapshots": {"daily": 3}`, `"repair_rate": "500kB/s"`)
	v.WriteConfig(v.Path("next.json"), v.Nodes[:3])
	reshape := v.Start("reshape", v.Config, "next.json")
	var pending []byte
	v.Await("the reshape has begun", func() bool {
		pending, _ = os.ReadFile(v.Config + ".reshape")
		return len(pending) > 0
	})
	if code := reshape.Wait(); code != 0 || bytes.Contains(pending, []byte("secret")) {
		t.Errorf("exit %d, by way of %s", code, pending)
	}
	v.Sh(`grep -q secret vol.json; grep -q '"daily": 3' vol.json`)
}
