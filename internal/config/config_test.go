package config

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"

	"github.com/lrcfs/lrcfs/internal/hostfs"
	"github.com/lrcfs/lrcfs/lrc"
)

var defaultLayout = lrc.Layout{
	Local: lrc.Zigzag, Nodes: 10, GroupData: 3, GroupParity: 2, Dimension: 5, ExposedNodes: 1, Watched: lrc.WatchAny,
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// workDir moves the test into a new directory.
func workDir(t *testing.T) string {
	dir := hostfs.Resolve(t.TempDir())
	t.Chdir(dir)
	return dir
}

func loadText(t *testing.T, text string) (*Config, error) {
	must(t, os.WriteFile("v.json", []byte(text), 0o600))
	return Load("v.json")
}

func wantFault(t *testing.T, err error, key, words string) {
	t.Helper()
	e, ok := errors.AsType[*Error](err)
	if !ok || e.File == "" || e.Key != key || e.Remedy == "" || !e.Usage() || !strings.Contains(e.Error(), words) {
		t.Errorf("got %v, want a fault at %q that says %q", err, key, words)
	} else if strings.ContainsAny(e.Error(), "\n\x1b") || strings.Contains(e.Error(), "hunter2") {
		t.Errorf("%q is not safe to print", err)
	}
}

func TestExample(t *testing.T) {
	c, err := Load("../../config.example.json")
	must(t, err)
	root := hostfs.Resolve("../..")
	if *c.Code != defaultLayout || c.Nodes[9] != root+"/nodes/9" || c.Index != root+"/index" {
		t.Errorf("got %+v with %v", c, c.Code)
	}
}

func TestDefaultsAndOptions(t *testing.T) {
	dir := workDir(t)
	want := &Config{
		Path: dir + "/v.json", Nodes: []string{dir + "/a", "/b", "s3://bucket/c"}, Index: dir + "/v.index",
		ScrubEvery: 720 * time.Hour, NodeTimeout: 30 * time.Second,
	}
	const nodes = `{"nodes": ["./a/", "/x/../b", "s3://bucket/c"]`
	if got, err := loadText(t, nodes+`}`); err != nil || !reflect.DeepEqual(got, want) {
		t.Errorf("got %+v, %v; want %+v", got, err, want)
	}
	must(t, errors.Join(os.Mkdir("etc", 0o700), os.Symlink("../v.json", "etc/link.json")))
	if got, err := Load("etc/link.json"); err != nil || !reflect.DeepEqual(got, want) {
		t.Errorf("through a link, got %+v, %v", got, err)
	}

	want.Index, want.Entropy, want.Metrics = dir+"/i", "/dev/hwrng", "[::1]:9000"
	want.RepairRate, want.ScrubEvery, want.NodeTimeout = 1_500_000, 0, 90*time.Second
	want.Code = &lrc.Layout{Local: lrc.MDS, Nodes: 3, GroupData: 2, GroupParity: 1, Dimension: 2, ExposedNodes: 1, Watched: lrc.WatchAny}
	got, err := loadText(t, nodes+`, "index": "i", "entropy": "/dev/hwrng", "metrics": "[::1]:9000",
		"repair_rate": "1.5 MB/s", "scrub_every": "0", "node_timeout": "1m30s",
		"code": {"local": "mds", "group_data": 2.0, "group_parity": 1, "dimension": 2}}`)
	if err != nil || !reflect.DeepEqual(got, want) {
		t.Errorf("got %+v, %v; want %+v", got, err, want)
	}
}

func TestEveryWayOfSavingReadsAlike(t *testing.T) {
	workDir(t)
	const clean = "{\n\"nodes\": [\"é\", \"日本//😀\"]\n}\n"
	want, err := loadText(t, clean)
	must(t, err)
	const commented = "// first\n{ /* inner */ \"nodes\": [\"\\u00e9\", // one\n\"日本//😀\",],\n} // last"
	for _, enc := range []encoding.Encoding{
		unicode.UTF8, unicode.UTF8BOM,
		unicode.UTF16(unicode.LittleEndian, unicode.UseBOM), unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM),
		unicode.UTF16(unicode.BigEndian, unicode.UseBOM), unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM),
		utf32.UTF32(utf32.LittleEndian, utf32.UseBOM), utf32.UTF32(utf32.BigEndian, utf32.UseBOM),
	} {
		for _, lineEnd := range []string{"\n", "\r\n", "\r"} {
			for _, text := range []string{clean, commented} {
				saved, err := enc.NewEncoder().String(strings.ReplaceAll(text, "\n", lineEnd))
				must(t, err)
				if got, err := loadText(t, saved); err != nil || !reflect.DeepEqual(got, want) {
					t.Errorf("%v, %q: got %+v, %v", enc, saved, got, err)
				}
			}
		}
	}
	if got, err := loadText(t, "// caf\xe9\n"+clean); err != nil || !reflect.DeepEqual(got, want) {
		t.Errorf("with a comment in Latin-1, got %+v, %v", got, err)
	}
}

func TestFaults(t *testing.T) {
	workDir(t)
	must(t, os.Symlink("a", "link"))
	with := func(member string) string { return `{"nodes": ["a", "b", "c"], ` + member + `}` }
	node := func(location string) string { return `{"nodes": ["a", ` + location + `]}` }
	code := func(members string) string {
		return with(`"code": {"local": "mds", "group_parity": 1, "dimension": 2, ` + members + `}`)
	}
	for _, c := range []struct{ text, key, words string }{
		{" \n", "", "empty"},
		{"\x7fELF\x02\x01\x00", "", "not a text file"},
		{strings.Repeat(" ", maxSize+1), "", "at most 64 KiB"},
		{strings.Repeat("[", maxSize), "", "unexpected EOF"},
		{"{\n\"nodes\": ['a']}", "", "line 2, column 11"},
		{node(`"s3://me:hunter2@b\q"`), "", "invalid string"},
		{`["a", "b"]`, "", "found a list"},
		{`{}`, "nodes", "missing"},
		{`{"nodes": "a b"}`, "nodes", "found a string"},
		{`{"nodes": ["a"]}`, "nodes", "2 to 64 nodes, not 1"},
		{node(strings.Repeat(`"b",`, 64)), "nodes", "not 65"},
		{`{"Nodes": []}`, "Nodes", `did you mean "nodes"?`},
		{with(`"repairRate": ""`), "repairRate", `did you mean "repair_rate"?`},
		{with(`"dimension": 5`), "dimension", `inside "code"`},
		{with(`"\u001b[2J": 5`), "\x1b[2J", "the keys here are code, commit_every, entropy"},
		{with(`"snapshots": 24`), "snapshots", `{"daily": ...}`},
		{with(`"snapshots": {"hours": 24}`), "snapshots.hours", `did you mean "hourly"?`},
		{with(`"snapshots": {"daily": -1}`), "snapshots.daily", "negative"},
		{with(`"snapshots": {"daily": 600, "weekly": 600}`), "snapshots", "at most 1000"},
		{with(`"on_event": "mail root"`), "on_event", "a list of a program"},
		{with(`"on_event": [""]`), "on_event[0]", "empty"},
		{with(`"on_event": ["~/notify"]`), "on_event[0]", "not expanded"},
		{with(`"on_event": ["notify", 1]`), "on_event[1]", "a string"},
		{with(`"on_event": ["notify", "a\u0000"]`), "on_event[1]", "NUL"},
		{with(`"": 5`), `""`, "unknown key"},
		{with(`"nodes": []`), "nodes", "given twice"},
		{node(`1`), "nodes[1]", "found a number"},
		{node(`""`), "nodes[1]", "empty"},
		{node(`"b "`), "nodes[1]", "space"},
		{node(`"~/b"`), "nodes[1]", "not expanded"},
		{node(`"disks\new"`), "nodes[1]", "control character"},
		{node("\"caf\xe9\""), "nodes[1]", "UTF-8"},
		{node(`"` + strings.Repeat("x", 256) + `"`), "nodes[1]", "too long"},
		{node(`"ftp://me:hunter2@host/x"`), "nodes[1]", "looks like a URL"},
		{node(`"sftp://me:hunter2@host/x"`), "nodes[1]", "must not hold a password"},
		{node(`"s3://me:hunter2@bucket"`), "nodes[1]", "credentials"},
		{node(`"./a/"`), "nodes[1]", "same place as node 0"},
		{node(`"link"`), "nodes[1]", "same place as node 0"},
		{node(`"link/b"`), "nodes[1]", "is inside node 0"},
		{node(`"/"`), "nodes[1]", "is inside node 1"},
		{node(`"s3://bucket/x", "s3://bucket/x/y?region=r"`), "nodes[2]", "is inside node 1"},
		{with(`"index": "a/index"`), "index", "is inside node 0"},
		{with(`"index": "."`), "index", "is inside the index"},
		{with(`"index": null`), "index", "found null"},
		{with(`"index": "s3://bucket"`), "index", "looks like a URL"},
		{with(`"metrics": "9000"`), "metrics", "host and port"},
		{with(`"metrics": ":70000"`), "metrics", "host and port"},
		{with(`"repair_rate": "50Mb/s"`), "repair_rate", "not a rate"},
		{with(`"repair_rate": "1,5MB/s"`), "repair_rate", "not a rate"},
		{with(`"repair_rate": "50"`), "repair_rate", "not a rate"},
		{with(`"repair_rate": "0.1B/s"`), "repair_rate", "not a rate"},
		{with(`"repair_rate": "10000000TB/s"`), "repair_rate", "not a rate"},
		{with(`"scrub_every": "30d"`), "scrub_every", `such as "720h"`},
		{with(`"scrub_every": "-1h"`), "scrub_every", "less than"},
		{with(`"node_timeout": "0"`), "node_timeout", "less than"},
		{with(`"code": "default"`), "code", "found a string"},
		{code(``), "code.group_data", "missing"},
		{code(`"group_data": "2"`), "code.group_data", "without quotes"},
		{code(`"group_data": 2.5`), "code.group_data", "whole number"},
		{code(`"group_data": 1e99`), "code.group_data", "whole number"},
		{code(`"group_data": 3`), "code.group_data", "out of range"},
		{code(`"group_date": 2`), "code.group_date", `did you mean "group_data"?`},
		{code(`"group_data": 2, "watched": "all"`), "code.watched", `"any", "data" or "one-parity"`},
		{with(`"rotate": "yes"`), "rotate", "true or false"},
		{with(`"rotate": true, "code": {"local": "mds", "group_data": 2, "group_parity": 1, "dimension": 2, "watched": "data"}`), "rotate", "keep its role"},
	} {
		_, err := loadText(t, c.text)
		wantFault(t, err, c.key, c.words)
	}
	if entries, err := os.ReadDir("."); err != nil || len(entries) != 2 {
		t.Errorf("loading created something: %v, %v", entries, err)
	}
}

func TestNotAFile(t *testing.T) {
	workDir(t)
	must(t, syscall.Mkfifo("fifo", 0o600))
	for path, words := range map[string]string{"absent\n": "no such file", ".": "a directory", "fifo": "not a regular file", "fifo/x": "cannot be read"} {
		_, err := Load(path)
		wantFault(t, err, "", words)
	}
}

func TestNewChecksLikeLoad(t *testing.T) {
	workDir(t)
	_, err := New("v.json", []string{"a", "b", "a"})
	wantFault(t, err, "nodes[2]", "same place")
	_, err = New("v.json", []string{"a", "\xff"})
	wantFault(t, err, "nodes[1]", "Unicode")
	_, err = New("a/v.json", []string{"a", "b"})
	wantFault(t, err, "index", "inside node 0")
	_, err = New("v.json", nil)
	wantFault(t, err, "nodes", "not 0")

	c, err := New("v.json", []string{"survivor"})
	must(t, err)
	wantFault(t, c.Create(), "nodes", "not 1")
	if entries, err := os.ReadDir("."); err != nil || len(entries) != 0 {
		t.Errorf("something was created: %v, %v", entries, err)
	}
}

func TestCreate(t *testing.T) {
	dir := workDir(t)
	c, err := New("vol/v.json", []string{"vol/a", "volume", "./vol/~", "s3://bucket/p?region=r&profile=p"})
	must(t, err)
	must(t, c.Create())
	want := fmt.Sprintf(`{
  "nodes": [
    "a",
    "%s/volume",
    "%[1]s/vol/~",
    "s3://bucket/p?region=r&profile=p"
  ]
}
`, dir)
	c.Metrics = ":1"
	wantFault(t, c.Create(), "", "exists already")
	if got, err := os.ReadFile("vol/v.json"); err != nil || string(got) != want {
		t.Errorf("wrote %s, %v", got, err)
	}
}

func TestReplaceRoundTrips(t *testing.T) {
	dir := workDir(t)
	c, err := loadText(t, `{"nodes": ["0", "1", "2", "3", "4", "5", "6", "7", "8", "/9"]}`)
	must(t, err)
	layout := defaultLayout
	layout.ExposedNodes = 0
	c.Code, c.Index, c.Entropy, c.Metrics = &layout, dir+"/x/index", "/dev/hwrng", ":9000"
	for _, n := range []int64{0, 1, 1536, 50_000_000, 64 << 20, 123_456_789, int64(48 * time.Hour)} {
		c.RepairRate, c.ScrubEvery, c.NodeTimeout = n, time.Duration(n), time.Duration(n)+time.Second
		must(t, c.Replace())
		if got, err := Load(c.Path); err != nil || !reflect.DeepEqual(got, c) {
			t.Errorf("got %+v, %v; want %+v", got, err, c)
		}
	}
	info, err := os.Stat(c.Path)
	must(t, err)
	if files, _ := filepath.Glob("*"); len(files) != 1 || info.Mode() != 0o600 {
		t.Errorf("left %q with mode %v", files, info.Mode())
	}
}

func TestCheckMountPoint(t *testing.T) {
	workDir(t)
	c, err := New("v.json", []string{"nodes/0", "nodes/1"})
	must(t, err)
	must(t, os.Symlink("nodes/1", "link"))
	for dir, key := range map[string]string{"nodes": "nodes[0]", "link": "nodes[1]", "nodes/1/mnt": "nodes[1]", "v.index/mnt": "index"} {
		wantFault(t, c.CheckMountPoint(dir), key, "the mount point")
	}
	must(t, errors.Join(c.CheckMountPoint("mnt"), c.CheckMountPoint("nodes/10")))
}

func TestParseS3(t *testing.T) {
	for location, want := range map[string]S3{
		"s3://bucket":      {Bucket: "bucket"},
		"S3://bucket/a/b/": {Bucket: "bucket", Prefix: "a/b"},
		"s3://my.bucket/a%20b?endpoint=http://127.0.0.1:9000/&region=eu&profile=me@work": {
			"my.bucket", "a b", "http://127.0.0.1:9000", "eu", "me@work",
		},
	} {
		if got, err := ParseS3(location); err != nil || got != want || !IsS3(location) {
			t.Errorf("%s: got %+v, %v", location, got, err)
		}
	}
	for location, words := range map[string]string{
		"s3://me:hunter2@bucket":                       "credentials",
		"s3://me:a/hunter2@bucket":                     "credentials",
		"s3://bucket?secret_key=hunter2":               "credentials",
		"s3://bucket?endpoint=https://me:hunter2@host": "credentials",
		"s3://bucket?endpoint=https://host/?k=hunter2": "endpoint",
		"s3://bucket?endpoint=host:9000":               "endpoint",
		"s3://bucket?hunter2":                          "unknown",
		"s3://bucket?region=a&region=b":                "repeated",
		"s3://bucket?region=%zz":                       "options",
		"s3://me:hunter2":                              "not a valid",
		"s3://bucket/a#hunter2":                        "not a valid",
		"bucket/a":                                     "not a valid",
		"s3:///a":                                      "bucket's name",
		"s3://bucket/a/../b":                           "prefix",
	} {
		if _, err := ParseS3(location); err == nil || !strings.Contains(err.Error(), words) || strings.Contains(err.Error(), "hunter2") {
			t.Errorf("%s: got %v, want %q", location, err, words)
		}
	}
}

func FuzzParse(f *testing.F) {
	example, err := os.ReadFile("../../config.example.json")
	if err != nil {
		f.Fatal(err)
	}
	f.Add(example)
	f.Add([]byte(`{"nodes": ["a", "s3://bucket/p?endpoint=http://h"], "repair_rate": "5MiB/s", "scrub_every": "1h", "metrics": ":1"}`))
	path := filepath.Join(f.TempDir(), "v.json")
	f.Fuzz(func(t *testing.T, data []byte) {
		c := defaults(path)
		text, err := decodeText(data)
		if err == nil {
			err = c.parse(text)
		}
		if err != nil {
			if strings.ContainsAny(err.Error(), "\n\r\x1b") {
				t.Fatalf("%q is not safe to print", err)
			}
			return
		}
		written, renderErr := c.render()
		must(t, renderErr)
		again := defaults(path)
		if err := again.parse(written); err != nil || !reflect.DeepEqual(again, c) {
			t.Fatalf("%+v came back as %+v, %v", c, again, err)
		}
	})
}
