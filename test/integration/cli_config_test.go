package integration

import (
	"os"
	"strings"
	"testing"

	"golang.org/x/text/encoding/unicode"

	"github.com/lrcfs/lrcfs/test/harness"
)

func cliExampleConfig(t *testing.T) string {
	t.Helper()
	example, err := os.ReadFile("../../config.example.json")
	harness.Check(t, err)
	return string(example)
}

func TestCLIExampleWorksHoweverItIsSaved(t *testing.T) {
	t.Parallel()
	v := harness.Prepare(t, harness.Options{Memory: true, Plain: true, Ordinary: true})
	example := cliExampleConfig(t)
	harness.Check(t, os.WriteFile(v.Config, []byte(example), 0o644))
	v.Must("init", v.Config)
	v.Mount()
	v.Sh("echo kept > mnt/file")
	v.Remount()
	v.Sh("grep -q kept mnt/file")
	v.Unmount()
	want := v.Must("plan", v.Config) + v.Must("status", v.Config, "--json")

	utf16 := func(order unicode.Endianness, text string) string {
		encoded, err := unicode.UTF16(order, unicode.UseBOM).NewEncoder().String(text)
		harness.Check(t, err)
		return encoded
	}
	crlf := strings.NewReplacer("\n", "\r\n").Replace
	commented := "// größe\n" + strings.Replace(example, `"index":`, `/* here */ "index":`, 1) + "// the end"
	commas := strings.NewReplacer(`"nodes/9"`, `"nodes/9",`, `"any"`, `"any",`).Replace
	for name, text := range map[string]string{
		"byte-order mark": "\ufeff" + example,
		"UTF-16LE":        utf16(unicode.LittleEndian, example),
		"UTF-16BE":        utf16(unicode.BigEndian, example),
		"CRLF":            crlf(example),
		"comments":        commented,
		"trailing commas": commas(example),
		"all at once":     utf16(unicode.LittleEndian, crlf(commas(commented))),
	} {
		harness.Check(t, os.WriteFile(v.Config, []byte(text), 0o644))
		if got := v.Must("plan", v.Config) + v.Must("status", v.Config, "--json"); got != want || text == example {
			t.Errorf("%s:\n got %s\nwant %s", name, got, want)
		}
	}
}

func TestCLIBadConfigurationNamesFileKeyAndRemedy(t *testing.T) {
	t.Parallel()
	v := harness.Prepare(t, cliOptions)
	example := cliExampleConfig(t)
	with := func(member string) string { return strings.Replace(example, "{", "{"+member+",", 1) }
	changed := func(from, to string) string { return strings.Replace(example, from, to, 1) }
	for _, c := range []struct{ text, key, remedy string }{
		{"", "the file is empty", "list the nodes"},
		{changed(`"index",`, `"index"`), "line 5", "correct the JSON"},
		{`{}`, "nodes: missing", "add it"},
		{`{"nodes": "a"}`, "nodes: found a string", "write a list"},
		{changed("nodes/3", "nodes/2"), "nodes[3]: ", "give each a directory of its own"},
		{changed("nodes/3", "~/3"), "nodes[3]: ", "write the whole path"},
		{changed(`"index",`, `"nodes/0/index",`), "index: ", "neither inside the other"},
		{changed(`"index":`, `"indx":`), "indx: unknown key", `did you mean "index"?`},
		{changed(`"dimension": 5`, `"dimension": "5"`), "code.dimension: ", "without quotes"},
		{changed(`"dimension": 5`, `"dimension": 7`), "code.dimension: ", "; use "},
		{changed("zigzag", "zagzig"), "code.local: ", "zigzag"},
		{with(`"exposed_nodes": 2`), "exposed_nodes: unknown key", `move it inside "code"`},
		{with(`"metrics": "9477"`), "metrics: ", "127.0.0.1:9477"},
		{with(`"repair_rate": "fast"`), "repair_rate: ", "50MB/s"},
		{with(`"scrub_every": "30 days"`), "scrub_every: ", "720h"},
		{with(`"entropy": "vol.json"`), "entropy: ", "/dev/hwrng"},
	} {
		harness.Check(t, os.WriteFile(v.Config, []byte(c.text), 0o644))
		before := harness.Scan(t, v.Dir)
		for _, line := range []string{"init vol.json", "mount vol.json mnt", "status vol.json --json"} {
			cliRefuses(t, v, 2, strings.Fields(line), "vol.json: ", c.key, c.remedy)
		}
		before.Verify(t, v.Dir)
	}
}

func TestCLIInitNeverOverwrites(t *testing.T) {
	t.Parallel()
	v := harness.New(t, cliOptions)
	want := harness.Fill(t, v.At("tree"), 1, 5)
	cliRefuses(t, v, 1, []string{"init", "vol.json"}, v.Path("nodes"))
	v.Unmount()
	before := harness.Scan(t, v.Dir)
	cliRefuses(t, v, 1, []string{"init", "vol.json"}, "never overwritten")
	cliRefuses(t, v, 1, []string{"init", "new.json", "a", "b", "nodes/7"}, v.Nodes[7], "never overwritten")
	cliRefuses(t, v, 2, []string{"init", "vol.json", "a", "b", "c"}, "vol.json: the file exists already")
	before.Verify(t, v.Dir)
	v.Mount()
	want.Verify(t, v.At("tree"))
}
