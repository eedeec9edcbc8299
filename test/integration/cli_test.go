package integration

import (
	"encoding/json"
	"os"
	"regexp"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"unicode/utf8"

	"github.com/lrcfs/lrcfs/test/harness"
)

var cliOptions = harness.Options{Memory: true, Plain: true}

// cliRefuses requires an exit code, all the texts on standard error, and nothing on standard output.
func cliRefuses(t *testing.T, v *harness.Volume, code int, args []string, texts ...string) {
	t.Helper()
	r := v.Run(args...)
	ok := r.Code == code && r.Stdout == ""
	for _, text := range texts {
		ok = ok && strings.Contains(r.Stderr, text)
	}
	if !ok {
		t.Errorf("lrcfs %q: want exit %d and only %q on standard error, got %s", args, code, texts, r)
	}
}

func TestCLIWrongUsageExitsTwoAndChangesNothing(t *testing.T) {
	t.Parallel()
	v := harness.Prepare(t, cliOptions)
	v.Init()
	before := harness.Scan(t, v.Dir)
	for line, text := range map[string]string{
		"":                                  "Available Commands",
		"statsu vol.json":                   "Did you mean this?\n  status\n",
		"--bogus":                           "unknown flag: --bogus",
		"help bogus":                        `no command "bogus"`,
		"completion":                        "zsh",
		"completion bogus":                  `unknown command "bogus"`,
		"snapshot":                          "Available Commands",
		"snapshot bogus":                    `unknown command "bogus"`,
		"snapshot delete vol.json":          "delete takes CONFIG NAME, and was given 1 argument\n",
		"status":                            "status takes CONFIG, and was given 0 arguments\nUsage: lrcfs status CONFIG",
		"status vol.json mnt":               "was given 2 arguments",
		"status absent.json":                "absent.json: there is no such file",
		"status mnt":                        "mnt: this is a directory",
		"status vol.json --wait 5":          `--wait takes a length of time with its unit, such as 60s, not "5"`,
		"repair vol.json --node -1":         "--node takes a number from 0 to 65535",
		"repair vol.json --watch --json":    "leave out",
		"init new.json a b c --survive two": "--survive takes a whole number",
		"init new.json a b c --survive 3":   "no layout on 3 nodes",
		"init new.json a":                   "at least 2",
		"init new.json a b a":               "the same place",
		"mount vol.json absent":             "absent",
		"mount vol.json nodes":              "inside the mount point",
		"mount vol.json mnt -o bogus":       `unknown mount option "bogus"`,
		"mount vol.json mnt --salvage --accept-rollback":   "choose one",
		"mount vol.json mnt --before 2030-01-31T12:00:00Z": "add --salvage",
		"mount vol.json mnt --salvage --before yesterday":  "--before takes a time such as",
	} {
		cliRefuses(t, v, 2, strings.Fields(line), text)
	}
	cliRefuses(t, v, 2, []string{"mount", "vol.json", ""}, "the mount point is empty")
	before.Verify(t, v.Dir)
}

func TestCLIFailuresExitOne(t *testing.T) {
	t.Parallel()
	v := harness.New(t, cliOptions)
	cliRefuses(t, v, 1, []string{"mount", "vol.json", "mnt"}, "already mounted")
	cliRefuses(t, v, 1, []string{"snapshot", "delete", "vol.json", "absent"}, "no such snapshot")
	v.Unmount()
	cliRefuses(t, v, 1, []string{"unmount", "mnt"}, "no lrcfs volume is mounted")
	v.Sh(`code=0; lrcfs status vol.json >/dev/full || code=$?; [ $code = 1 ]`)

	v.DeleteNodes(3)
	if r := v.Run("status", "vol.json"); r.Code != 1 || !strings.Contains(r.Stdout, "degraded") {
		t.Errorf("status: %s", r)
	}
	v.DeleteNodes(0, 1, 2, 5, 6, 7)
	for _, line := range []string{"mount vol.json mnt", "scrub vol.json --json", "compact vol.json", "snapshot list vol.json"} {
		cliRefuses(t, v, 1, strings.Fields(line), "lrcfs: ", v.Nodes[0])
	}
}

func TestCLIHelpAndVersion(t *testing.T) {
	t.Parallel()
	v := harness.Prepare(t, cliOptions)
	overview := v.Must("--help")
	for _, name := range strings.Fields("init mount unmount status repair scrub compact recover plan audit piece rebuild snapshot reshape refresh " +
		"upgrade passphrase") {
		r := v.Run(name, "--help")
		if r.Code != 0 || r.Stderr != "" || strings.Count(r.Stdout, "Usage:\n  lrcfs "+name+" ") != 1 || r.Stdout != v.Must("help", name) {
			t.Errorf("%s --help: %s", name, r)
		}
		if !strings.Contains(overview, "\n  "+name+" ") {
			t.Errorf("the overview lacks %s", name)
		}
	}
	if got := v.Must("--version"); !regexp.MustCompile(`^lrcfs \S+ \(format 2, (gfni|gfni256|avx2|neon|portable) kernel\)\n$`).MatchString(got) {
		t.Errorf("the version is %q", got)
	}
	v.Sh(`lrcfs completion bash | bash -n`)
	v.Expect(0, "--salvage", "__complete", "mount", "--sal")
	v.Expect(0, "create\n", "__complete", "help", "snapshot", "")
	v.Env = []string{"LRCFS_KERNEL=portable"}
	v.Expect(0, "portable kernel", "--version")
	v.Env = []string{"LRCFS_KERNEL=bogus"}
	v.Expect(0, `warning: ignoring LRCFS_KERNEL="bogus"`, "--version")
}

// cliKeys requires one JSON object with at least these keys, none of them null,
// and all its keys to be in the manual.
func cliKeys(t *testing.T, what string, data []byte, keys string) map[string]json.RawMessage {
	t.Helper()
	var object map[string]json.RawMessage
	if err := json.Unmarshal(data, &object); err != nil {
		t.Fatalf("%s: %v in %s", what, err, data)
	}
	for _, key := range strings.Fields(keys) {
		if value := string(object[key]); value == "" || value == "null" {
			t.Errorf("%s lacks %q: %s", what, key, data)
		}
	}
	manual, err := os.ReadFile("../../docs/usage.md")
	harness.Check(t, err)
	for key := range object {
		if !strings.Contains(string(manual), "`"+key+"`") {
			t.Errorf("docs/usage.md lacks the key %q of %s", key, what)
		}
	}
	return object
}

func TestCLIJSONKeysMountedAndNot(t *testing.T) {
	t.Parallel()
	const figures = "alpha random secure dmin bound repair_data repair_parity"
	v := harness.New(t, cliOptions)
	v.WriteConfig(v.Path("next.json"), v.Nodes[:6])
	for _, mounted := range []bool{true, false} {
		for line, keys := range map[string]string{
			"status vol.json":               "state can_lose nodes format passphrase",
			"repair vol.json":               "read_bytes written_bytes helpers",
			"scrub vol.json":                "checked_bytes damaged_blocks repaired_blocks suspect_nodes lost_files",
			"compact vol.json":              "freed_bytes",
			"snapshot list vol.json":        "snapshots",
			"reshape -n vol.json next.json": "from to joining leaving",
			"plan 4":                        "layouts",
			"plan vol.json":                 figures,
			"audit vol.json":                figures + " leak",
		} {
			r := v.Run(append(strings.Fields(line), "--json")...)
			if r.Code != 0 || r.Stderr != "" && !strings.HasPrefix(r.Stderr, "warning: ") {
				t.Fatalf("%s: %s", line, r)
			}
			object := cliKeys(t, line, []byte(r.Stdout), keys)
			if line != "status vol.json" {
				continue
			}
			var nodes []json.RawMessage
			harness.Check(t, json.Unmarshal(object["nodes"], &nodes))
			cliKeys(t, "a node", nodes[0], "id location group state reason")
			pid := ""
			if mounted {
				pid = strconv.Itoa(v.Server().PID())
			}
			if string(object["pid"]) != pid || string(object["state"]) != `"healthy"` || string(object["can_lose"]) != "3" || len(nodes) != 10 {
				t.Errorf("mounted %t: %s", mounted, r)
			}
		}
		if mounted {
			v.Unmount()
		}
	}
}

func TestCLIEscapesHostileNames(t *testing.T) {
	t.Parallel()
	const hostile, reversed = "x\x1b[2J\r\a\u009b\u202e\xff", "r\u202e"
	v := harness.Prepare(t, cliOptions)
	check := func(code int, args ...string) {
		t.Helper()
		r := v.Run(args...)
		said := r.Stdout + r.Stderr
		raw := !utf8.ValidString(said) || strings.ContainsFunc(said, func(r rune) bool { return r != '\n' && !strconv.IsPrint(r) })
		if r.Code != code || raw || !strings.Contains(said, `\u202e`) {
			t.Errorf("lrcfs %q: want exit %d and the name escaped, got %q", args, code, r)
		}
	}
	config := reversed + ".json"
	v.Config, v.Mnt = v.Path(config), v.Path(hostile)
	harness.Check(t, os.Mkdir(v.Mnt, 0o755))
	check(2, hostile)
	check(2, "--"+hostile)
	check(2, "status", hostile+".json")
	check(2, "init", config, "a", "b", hostile+"2")
	check(0, "init", config, "a", "b", "c", reversed)
	check(2, "mount", config, hostile, "-o", hostile)
	check(1, "unmount", hostile)
	check(1, "rebuild", "new", hostile+".piece")
	v.Mount()
	v.Must("snapshot", "create", config, hostile)
	check(1, "snapshot", "create", config, hostile)
	check(1, "mount", config, hostile)
	for _, flags := range [][]string{nil, {"--json"}} {
		check(0, append([]string{"status", config}, flags...)...)
		check(0, append([]string{"snapshot", "list", config}, flags...)...)
	}
}

func TestCLIInterruptEndsAWait(t *testing.T) {
	t.Parallel()
	v := harness.Prepare(t, cliOptions)
	v.Init()
	v.DeleteNodes(0)
	p := v.Start("status", v.Config, "--wait", "1h")
	v.Await("it is at work", func() bool {
		stat, _ := os.ReadFile("/proc/" + strconv.Itoa(p.PID()) + "/io")
		return regexp.MustCompile(`syscr: \d{3}`).Match(stat)
	})
	p.Signal(syscall.SIGINT)
	v.Await("it has ended", p.Ended)
	if p.Wait() != 1 || !strings.HasSuffix(p.Output(), "lrcfs: interrupted\n") {
		t.Errorf("exit %d: %s", p.Wait(), p.Output())
	}
}
