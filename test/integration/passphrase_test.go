package integration

import (
	"errors"
	"fmt"
	"os"
	"strings"
	"testing"

	"github.com/lrcfs/lrcfs/test/harness"
)

const (
	firstPassphrase  = "correct horse, größe 1"
	secondPassphrase = "battery staple 2"

	saysWrong  = "the passphrase is wrong"
	saysLocked = "the volume needs its passphrase"
)

var fourNodes = harness.Options{Nodes: 4, Plain: true, Memory: true}

// writePassfile returns the path of a new file in the directory "keys".
func writePassfile(t *testing.T, v *harness.Volume, passphrase string) string {
	t.Helper()
	harness.Check(t, os.MkdirAll(v.Path("keys"), 0o755))
	f, err := os.CreateTemp(v.Path("keys"), "")
	harness.Check(t, err)
	_, err = fmt.Fprintln(f, passphrase)
	harness.Check(t, errors.Join(err, f.Chmod(0o644), f.Close()))
	return f.Name()
}

// A guarded is a volume that was made with firstPassphrase, and holds the file "file".
type guarded struct {
	*harness.Volume
	t             *testing.T
	first, second string // files that hold the two passphrases
}

// newGuarded leaves it mounted.
func newGuarded(t *testing.T, o harness.Options) guarded {
	t.Helper()
	v := harness.Prepare(t, o)
	g := guarded{v, t, writePassfile(t, v, firstPassphrase), writePassfile(t, v, secondPassphrase)}
	v.WriteConfig(v.Config, v.Nodes)
	v.Create("--passfile", g.first)
	v.Mount("--passfile", g.first)
	v.Sh("echo kept > mnt/file; sync mnt")
	return g
}

// opensOnlyWith requires the unmounted volume to take one file of the two, or for "" to need none.
func (g guarded) opensOnlyWith(right string) {
	g.t.Helper()
	get := []string{"get", g.Config, "file", "-"}
	if got := g.Status(); got.Passphrase != (right != "") || got.Locked != got.Passphrase {
		g.t.Errorf("status: %+v", got)
	}
	if right == "" {
		wantOutput(g.t, g.Must(get...), "kept\n")
		return
	}
	cliRefuses(g.t, g.Volume, 1, get, saysLocked)
	for _, file := range []string{g.first, g.second} {
		if file == right {
			wantOutput(g.t, g.Must(append(get, "--passfile", file)...), "kept\n")
		} else {
			cliRefuses(g.t, g.Volume, 1, append(get, "--passfile", file), saysWrong)
		}
	}
}

func TestPassphraseIsSetChangedAndRemovedWithoutRewriting(t *testing.T) {
	t.Parallel()
	for name, mounted := range map[string]bool{"mounted": true, "unmounted": false} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			g := newGuarded(t, harness.Options{Nodes: 4, Plain: !mounted, Memory: true})
			harness.Check(t, harness.WriteRandom(g.At("large"), 1, 2<<20))
			want := harness.Scan(t, g.Mnt)
			for _, step := range []struct{ says, old, next string }{
				{"Changed the passphrase", g.first, g.second}, {"Removed the passphrase", g.second, ""}, {"Set the passphrase", "", g.first},
			} {
				if !mounted {
					g.Unmount()
				}
				args := append([]string{"passphrase", g.Config}, passfileFlag(step.old)...)
				if step.next == "" {
					args = append(args, "--remove")
				} else {
					args = append(args, "--new-passfile", step.next)
				}
				segments := "stat -c '%n %i %s %y' nodes/*/*-*.*"
				if mounted { // it may commit at any time
					segments = "stat -c '%n %i %s %y' nodes/*/*.{keys,data}"
				}
				before := g.Sh(segments)
				g.Expect(0, step.says, args...)
				expectSameText(t, "the segments", g.Sh(segments), before)
				if mounted { // it goes on writing, and the change needs no clean end
					g.Sh("touch -r mnt/file mnt/file; sync mnt")
					g.Kill()
				}
				g.opensOnlyWith(step.next)
				g.Mount(passfileFlag(step.next)...)
				want.Verify(t, g.Mnt)
			}
		})
	}
}

func passfileFlag(path string) []string {
	if path == "" {
		return nil
	}
	return []string{"--passfile", path}
}

func TestBadPassphrasesAreRefusedAndChangeNothing(t *testing.T) {
	t.Parallel()
	g := newGuarded(t, fourNodes)
	g.Sh("cp " + g.first + " right; cp " + g.second + " wrong; echo > empty; mkdir out")
	g.WriteConfig(g.Path("next.json"), g.Nodes[:3])
	refused := func(code int, line string, texts ...string) {
		t.Helper()
		cliRefuses(t, g.Volume, code, strings.Fields(line), texts...)
	}
	badChanges := func() {
		t.Helper()
		refused(1, "passphrase vol.json --remove", saysLocked, "--passfile")
		refused(1, "passphrase vol.json --remove --passfile wrong", saysWrong)
		refused(1, "passphrase vol.json --passfile wrong --new-passfile wrong", saysWrong)
		refused(2, "passphrase vol.json --passfile right", "no terminal", "--new-passfile")
		refused(2, "passphrase vol.json --passfile right --new-passfile empty", `"empty": it is empty`)
		refused(2, "passphrase vol.json --passfile right --new-passfile absent", `"absent": no such file`)
		refused(2, "passphrase vol.json --passfile right --new-passfile wrong --remove", "choose one")
	}
	badChanges()
	g.Unmount()

	before := harness.Scan(t, g.Dir)
	badChanges()
	for _, line := range []string{
		"mount vol.json mnt", "mount vol.json mnt --foreground", "mount vol.json mnt --salvage", "mount vol.json mnt --accept-rollback",
		"ls vol.json", "get vol.json file out/file", "scrub vol.json", "compact vol.json", "snapshot create vol.json s",
		"refresh vol.json", "reshape vol.json next.json",
	} {
		refused(1, line, saysLocked, "no terminal", "--passfile")
		refused(2, line+" --passfile empty", `"empty": it is empty`)
		refused(2, line+" --passfile absent", `"absent": no such file`)
	}
	for _, line := range []string{"mount vol.json mnt", "mount vol.json mnt --accept-rollback", "status vol.json", "repair vol.json --watch"} {
		refused(1, line+" --passfile wrong", saysWrong)
	}
	refused(2, "mount vol.json mnt --passfile=", "names no file")
	refused(2, "mount vol.json mnt -o passfile=", "names no file")
	refused(2, "mount vol.json mnt -o passfile=wrong --passfile right", "give one")

	refused(2, "init new.json a b c --passfile empty", "it is empty")
	refused(2, "init new.json a b c --passfile absent", "no such file")
	refused(2, "init new.json a b c --passphrase", "no terminal", "--passfile")
	before.Verify(t, g.Dir)
	g.opensOnlyWith(g.first)
}

func TestFormatOneTakesNoPassphrase(t *testing.T) {
	t.Parallel()
	v := harness.Prepare(t, oldFormat)
	g := guarded{v, t, writePassfile(t, v, firstPassphrase), writePassfile(t, v, secondPassphrase)}
	v.WriteConfig(v.Config, v.Nodes)
	before := harness.Scan(t, v.Dir)
	cliRefuses(t, v, 2, []string{"init", v.Config, "--format", "1", "--passfile", g.first}, "format 1 has no passphrase")
	cliRefuses(t, v, 2, []string{"init", v.Config, "--format", "1", "--passphrase"}, "format 1 has no passphrase")
	before.Verify(t, v.Dir)

	v.Create()
	v.Mount("--passfile", g.first)
	if log := v.Server().Output(); !strings.Contains(log, "the volume has no passphrase") {
		t.Errorf("no warning in %s", log)
	}
	v.Sh("echo kept > mnt/file")
	set := []string{"passphrase", v.Config, "--new-passfile", g.first}
	cliRefuses(t, v, 1, set, suggestsUpgrade)
	v.Unmount()
	cliRefuses(t, v, 1, set, suggestsUpgrade)
	cliRefuses(t, v, 1, set[:2], suggestsUpgrade) // before it asks for one
	g.opensOnlyWith("")

	v.Must("upgrade", v.Config)
	v.Must(set...)
	g.opensOnlyWith(g.first)
}

func TestCommandsTakeThePassphraseAndKeepIt(t *testing.T) {
	t.Parallel()
	g := newGuarded(t, fourNodes)
	with := func(args ...string) string { return g.Must(append(args, "--passfile", g.first)...) }
	harness.Check(t, harness.WriteRandom(g.At("large"), 1, 1<<20))
	want := harness.Scan(t, g.Mnt)
	wantOutput(t, g.Must("ls", g.Config), "file\nlarge\n") // the mount has it
	g.Must("refresh", g.Config)
	g.Unmount()

	with("snapshot", "create", g.Config, "first")
	wantOutput(t, with("ls", g.Config, "--snapshot", "first"), "file\nlarge\n")
	with("scrub", g.Config)
	with("compact", g.Config)
	with("refresh", g.Config)
	g.opensOnlyWith(g.first)

	g.Nodes = numberedNodes(g.Volume, 2, 7)
	g.WriteConfig(g.Path("next.json"), g.Nodes)
	g.Sh("lrcfs reshape vol.json next.json --passfile <(cat " + g.first + ")") // two calls, and a pipe is read once
	g.opensOnlyWith(g.first)
	requireFormat(t, g.Volume, 2)

	g.DeleteNodes(0, 1)
	harness.Check(t, os.RemoveAll(g.Index))
	g.Mount("--passfile", g.first)
	want.Verify(t, g.Mnt)
	want.Verify(t, g.At(".snapshots", "first"))
}

func TestAbsentNodeDoesNotBringTheOldPassphraseBack(t *testing.T) {
	t.Parallel()
	g := newGuarded(t, harness.Options{Plain: true, Memory: true})
	g.Unmount()
	var bringBack []func()
	for _, node := range g.Nodes[:3] {
		bringBack = append(bringBack, setAside(t, node))
	}
	g.Expect(0, g.Nodes[2], "passphrase", g.Config, "--passfile", g.first, "--new-passfile", g.second)
	for _, back := range bringBack {
		back()
	}
	harness.Check(t, os.RemoveAll(g.Index))
	g.opensOnlyWith(g.second)

	// Nor do they hand it to a node that is rebuilt with no passphrase at all.
	g.DeleteNodes(3)
	g.Must("repair", g.Config)
	g.opensOnlyWith(g.second)

	// As the warning says, a mount brings them up to date.
	g.Mount("--passfile", g.second)
	g.AwaitHealth()
	g.Unmount()
	current := identityOf(t, g.Nodes[9]).Roster
	for _, node := range g.Nodes {
		if got := identityOf(t, node).Roster; got.Stretch != current.Stretch || got.Wrapped[0] != current.Wrapped[0] {
			t.Errorf("%s keeps the key as it was locked before", node)
		}
	}
	g.opensOnlyWith(g.second)
}
