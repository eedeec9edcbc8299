package integration

import (
	"bytes"
	"encoding/json"
	"fmt"
	"maps"
	"math"
	"os"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/lrcfs/lrcfs/internal/service"
	"github.com/lrcfs/lrcfs/lrc"
	"github.com/lrcfs/lrcfs/test/harness"
)

// A layoutRow is a line of the table of layouts, by column.
type layoutRow map[string]string

func layoutRows(t *testing.T) map[string]layoutRow {
	t.Helper()
	text, err := os.ReadFile("../../lrc/testdata/layouts.tsv")
	harness.Check(t, err)
	lines := strings.Split(strings.TrimSpace(string(text)), "\n")
	columns, rows := strings.Split(lines[0], "\t"), map[string]layoutRow{}
	for _, line := range lines[1:] {
		row := layoutRow{}
		for i, value := range strings.Split(line, "\t") {
			row[columns[i]] = value
		}
		rows[row["name"]] = row
	}
	if len(rows) != 17 {
		t.Fatalf("the table has %d rows, want 17", len(rows))
	}
	return rows
}

func (r layoutRow) number(column string) int {
	n, err := strconv.Atoi(r[column])
	if err != nil {
		panic(err)
	}
	return n
}

// code returns the row as a member of a configuration.
func (r layoutRow) code() string {
	keys := []string{fmt.Sprintf(`"local": %q, "watched": %q`, r["local"], r["watched"])}
	for _, key := range []string{"group_data", "group_parity", "dimension", "exposed_nodes", "exposed_repairs"} {
		keys = append(keys, fmt.Sprintf("%q: %s", key, r[key]))
	}
	return `"code": {` + strings.Join(keys, ", ") + "}"
}

// prepare writes the row's configuration with any further keys, and makes no volume.
func (r layoutRow) prepare(t *testing.T, o harness.Options, keys ...string) *harness.Volume {
	t.Helper()
	o.Nodes, o.Memory = r.number("nodes"), true
	v := harness.Prepare(t, o)
	v.WriteConfig(v.Config, v.Nodes, append(keys, r.code())...)
	return v
}

// filled makes the row's volume with some files in it, and leaves it unmounted.
func (r layoutRow) filled(t *testing.T, o harness.Options, keys ...string) (*harness.Volume, harness.Tree) {
	t.Helper()
	v := r.prepare(t, o, keys...)
	v.Create()
	v.Mount()
	harness.Check(t, os.Mkdir(v.At("dir"), 0o755))
	// Over a frame of the bulk log, whose size goes with the usable share.
	large := 8 << 20 * r.number("secure") / r.number("alpha") / r.number("nodes")
	for i, size := range []int{large, 0, 1, 4097, 70_000} {
		harness.Check(t, harness.WriteRandom(v.At("dir", fmt.Sprint(i)), uint64(i), int64(size)))
	}
	tree := harness.Scan(t, v.Mnt)
	v.Unmount()
	return v, tree
}

// requireSegments requires a node to hold exactly these segment files.
func requireSegments(t *testing.T, node string, want map[string][]byte) {
	t.Helper()
	if got := segmentFiles(t, node); len(want) == 0 || !maps.EqualFunc(got, want, bytes.Equal) {
		t.Fatalf("%s did not come back byte for byte: it has %v, and had %v", node, slices.Sorted(maps.Keys(got)), slices.Sorted(maps.Keys(want)))
	}
}

func TestLayoutTableIsReproducedByTheCommands(t *testing.T) {
	t.Parallel()
	figures := []string{
		"nodes", "alpha", "q", "e", "random", "secure", "dmin", "bound", "survived_at_dmin",
		"repair_data", "repair_parity", "write_cost", "read_cost", "safe_nodes", "secure_bound",
	}
	for name, row := range layoutRows(t) {
		t.Run(name, func(t *testing.T) {
			v := row.prepare(t, harness.Options{Plain: true})
			row["proved"], row["key_leak"] = "true", "false"
			row["safe_nodes"], row["secure_bound"] = fmt.Sprint(row.number("dimension")-1), row["secure"]
			if name == "secure-msr-lrc-any" { // zigzag falls short when a parity repair is watched
				row["secure_bound"] = layoutRows(t)["secure-msr-lrc-data"]["secure"]
			}
			for command, keys := range map[string][]string{"plan": figures, "audit": append([]string{"leak", "key_leak", "proved"}, figures...)} {
				got, code := harness.JSON[map[string]json.RawMessage](v, command, v.Config)
				for _, key := range keys {
					if value := strings.Trim(string(got[key]), `"`); code != 0 || value != row[key] {
						t.Errorf("%s: exit %d and %s is %s, want %s", command, code, key, value, row[key])
					}
				}
			}
			if _, err := os.Stat(v.Path("nodes")); err == nil {
				t.Error("the commands made the nodes")
			}
		})
	}
}

func TestEveryLayoutIsMountedAndRepaired(t *testing.T) {
	t.Parallel()
	rows := layoutRows(t)
	for name, row := range rows {
		t.Run(name, func(t *testing.T) { row.mountAndRepair(t, 2) })
	}
	for _, name := range []string{"default", "three", "twelve-mds", "paper-scalar-lrc", "paper-secure-msr-lrc"} {
		t.Run(name+" in format 1", func(t *testing.T) { rows[name].mountAndRepair(t, 1) })
	}
}

// A repairCost is the rows that the repair of some nodes reads, on average.
type repairCost struct {
	nodes []int
	rows  float64
}

// repairCosts returns those of the table. Where roles rotate, each frame still has each
// role once in a group, so the table gives the group's mean.
func (r layoutRow) repairCosts(format int) []repairCost {
	data, parity := r.number("group_data"), r.number("group_parity")
	dataRows, parityRows := r.number("repair_data"), r.number("repair_parity")
	if format == 1 || r["watched"] != "any" || dataRows == parityRows {
		return []repairCost{{[]int{1}, float64(dataRows)}, {[]int{data}, float64(parityRows)}}
	}
	return []repairCost{{lrc.All(data + parity).Nodes(), float64(data*dataRows+parity*parityRows) / float64(data+parity)}}
}

func (r layoutRow) mountAndRepair(t *testing.T, format int) {
	v, tree := r.filled(t, harness.Options{Format: format, Plain: true})
	requireFormat(t, v, format)
	var before []map[string][]byte
	for _, node := range v.Nodes {
		before = append(before, segmentFiles(t, node))
	}

	for _, want := range r.repairCosts(format) {
		var rows float64
		for _, id := range want.nodes {
			done := rebuildNode(t, v, id)
			rows += float64(done.ReadBytes) / float64(done.WrittenBytes) * float64(r.number("alpha")) / float64(len(want.nodes))
		}
		t.Logf("nodes %v: %.3f rows, and the table gives %.3f", want.nodes, rows, want.rows)
		if !(math.Abs(rows/want.rows-1) <= 0.05) {
			t.Fail()
		}
	}

	// Unless roles rotate, the first nodes hold the random rows, and are the worst to lose.
	for i := range r.number("dmin") - 1 {
		v.DeleteNodes(i)
	}
	harness.Check(t, os.RemoveAll(v.Index))
	v.Must("repair", v.Config)
	for i := range r.number("dmin") - 1 {
		got := segmentFiles(t, v.Nodes[i])
		maps.DeleteFunc(got, func(name string, _ []byte) bool { return before[i][name] == nil })
		if !maps.EqualFunc(got, before[i], bytes.Equal) {
			t.Errorf("node %d did not come back byte for byte", i)
		}
	}
	v.CleanScrub()

	for i := range r.number("dmin") - 1 {
		harness.Tmpfs(t, v.Nodes[i], 0) // offline, so that the reads have to decode
	}
	v.Mount("-o", "ro")
	tree.Verify(t, v.Mnt)
}

// rebuildNode deletes a node, and requires repair --node to bring it back byte for byte.
func rebuildNode(t *testing.T, v *harness.Volume, id int) service.RepairResult {
	t.Helper()
	want := segmentFiles(t, v.Nodes[id])
	v.DeleteNodes(id)
	r, code := harness.JSON[service.RepairResult](v, "repair", v.Config, "--node", fmt.Sprint(id))
	if code != 0 || r.WrittenBytes == 0 {
		t.Fatalf("node %d: exit %d, %+v", id, code, r)
	}
	requireSegments(t, v.Nodes[id], want)
	return r
}

type auditFindings struct {
	Leak        int   `json:"leak"`
	LeakNodes   []int `json:"leak_nodes"`
	LeakRepairs []int `json:"leak_repairs"`
	KeyLeak     bool  `json:"key_leak"`
	Complete    bool  `json:"complete"`
	Proved      bool  `json:"proved"`
}

func TestAuditNamesTheNodesOfALeak(t *testing.T) {
	t.Parallel()
	v := layoutRows(t)["default"].prepare(t, harness.Options{})
	v.Expect(0, "proved, by trying all", "audit", v.Config)
	for _, test := range []struct {
		flags                string
		leak, nodes, repairs int
	}{
		{"--exposed-nodes 2", 4, 2, 0},
		{"--exposed-repairs 1", 12, 1, 1},
		{"--exposed-nodes 0 --exposed-repairs 1", 8, 0, 1},
		{"--exposed-nodes 0 --exposed-repairs 1 --watched data", 4, 0, 1},
	} {
		args := append([]string{"audit", v.Config}, strings.Fields(test.flags)...)
		got, code := harness.JSON[auditFindings](v, args...)
		if code != 1 || got.Proved || got.Leak != test.leak || len(got.LeakNodes) != test.nodes || len(got.LeakRepairs) != test.repairs {
			t.Fatalf("%s: exit %d, %+v", test.flags, code, got)
		}
		said := v.Expect(1, "LEAK", args...)
		for _, i := range append(got.LeakNodes, got.LeakRepairs...) {
			if !strings.Contains(said.Stdout, fmt.Sprintf("node %d at %s\n", i, v.Nodes[i])) {
				t.Errorf("%s: node %d is not named in %s", test.flags, i, said)
			}
		}
	}
	for flags, want := range map[string]bool{
		"--exposed-nodes 4": false,
		"--exposed-nodes 5": true,
		"--exposed-nodes 0 --exposed-repairs 3 --watched data":       false,
		"--exposed-nodes 0 --exposed-repairs 2 --watched one-parity": true,
	} {
		got, code := harness.JSON[auditFindings](v, append([]string{"audit", v.Config}, strings.Fields(flags)...)...)
		if code != 1 || got.KeyLeak != want || !got.Complete {
			t.Errorf("%s: exit %d, %+v", flags, code, got)
		}
	}
	v.Expect(2, "--exposed-nodes: -1 is negative", "audit", v.Config, "--exposed-nodes", "-1")
	v.Expect(2, "--watched", "audit", v.Config, "--watched", "parity")
	v.Expect(2, "absent.json", "audit", "absent.json")
}

type plannedLayout struct {
	Code struct {
		Local          string `json:"local"`
		GroupData      int    `json:"group_data"`
		GroupParity    int    `json:"group_parity"`
		Dimension      int    `json:"dimension"`
		ExposedNodes   int    `json:"exposed_nodes"`
		ExposedRepairs int    `json:"exposed_repairs"`
		Watched        string `json:"watched"`
	} `json:"code"`
	Distance  int      `json:"dmin"`
	Default   bool     `json:"default"`
	InitFlags []string `json:"init_flags"`
}

type plannedTable struct {
	Layouts     []plannedLayout `json:"layouts"`
	SecureMSR   []plannedLayout `json:"secure_msr"`
	ReedSolomon []plannedLayout `json:"reed_solomon"`
}

func TestInitNeedsNoFlagsForThreeToThirtyTwoNodes(t *testing.T) {
	t.Parallel()
	for nodes := 3; nodes <= 32; nodes++ {
		t.Run(fmt.Sprint(nodes), func(t *testing.T) {
			v := harness.Prepare(t, harness.Options{Nodes: nodes, Plain: true, Memory: true})
			v.Expect(0, "Nothing is revealed to someone who holds 1 node.", append([]string{"init", v.Config}, v.Nodes...)...)
			if status := v.Status(); status.State != service.Healthy || status.CanLose < 1+min(nodes/5, 2) {
				t.Errorf("the new volume is %s, and can lose %d nodes", status.State, status.CanLose)
			}
		})
	}
}

func TestInitMakesWhatPlanLists(t *testing.T) {
	t.Parallel()
	v := harness.Prepare(t, harness.Options{Plain: true, Memory: true})
	v.Expect(0, "\n* zigzag 3+2 ", "plan", "10")
	table, code := harness.JSON[plannedTable](v, "plan", "10")
	if code != 0 || len(table.Layouts) < 10 {
		t.Fatalf("exit %d, %+v", code, table)
	}
	for i, want := range table.Layouts {
		if !slices.ContainsFunc(table.ReedSolomon, func(l plannedLayout) bool { return l.Distance == want.Distance }) {
			t.Errorf("no Reed-Solomon stands beside %+v", want)
		}
		if want.Default != (fmt.Sprint(want.Code) == "{zigzag 3 2 5 1 0 any}") {
			t.Errorf("wrong about the default: %+v", want)
		}
		said := v.Sh(fmt.Sprintf("lrcfs init %d.json %[1]d/{0..9} --survive %d --exposed-nodes %d --exposed-repairs %d",
			i, want.Distance-1, want.Code.ExposedNodes, want.Code.ExposedRepairs))
		if got, _ := harness.JSON[plannedLayout](v, "plan", fmt.Sprint(i, ".json")); got.Code != want.Code {
			t.Errorf("init made %+v, want %+v", got, want)
		}
		if strings.Contains(said, "rests on the cipher") != (want.Code.ExposedNodes == 0) {
			t.Errorf("%+v: init said %q", want, said)
		}
	}
	if len(table.SecureMSR) == 0 {
		t.Error("no secure MSR-LRC is listed")
	}
	for i, want := range table.SecureMSR {
		v.Sh(fmt.Sprintf("lrcfs init msr%d.json msr%[1]d/{0..9} %s", i, strings.Join(want.InitFlags, " ")))
		if got, _ := harness.JSON[plannedLayout](v, "plan", fmt.Sprint("msr", i, ".json")); got.Code != want.Code {
			t.Errorf("init made %+v, want %+v", got, want)
		}
	}
	v.Expect(2, "needs a number of nodes", "plan", "0.json", "--max-repair", "4")
	v.Expect(2, "--max-repair: 0 is too little", "plan", "10", "--max-repair", "0")
	for _, count := range []string{"0", "1", "65", "99999999999999999999"} {
		v.Expect(2, "2 to 64", "plan", count)
	}
}

func TestImpossibleInitNamesTheNearestAndMakesNothing(t *testing.T) {
	t.Parallel()
	v := harness.Prepare(t, harness.Options{Nodes: 3, Memory: true})
	args := append([]string{"init", v.Config}, v.Nodes...)
	v.Expect(2, "--survive: -1 is negative", append(args, "--survive", "-1")...)
	said := v.Expect(2, "no layout on 3 nodes", append(args, "--survive", "2")...)
	want := ":\n  --survive 1 --exposed-nodes 1 --exposed-repairs 0\n  --survive 2 --exposed-nodes 0 --exposed-repairs 0  (hides nothing by coding)\n"
	if made := v.Sh("ls"); !strings.HasSuffix(said.Stderr, want) || made != "mnt\n" {
		t.Errorf("%s\nand the directory has %q", said, made)
	}
	v.Expect(0, "only a passphrase can", append(args, "--survive", "2", "--exposed-nodes", "0")...)
}

func TestAuditOfAConfigurationWithoutCodeAsksTheVolume(t *testing.T) {
	t.Parallel()
	v := harness.Prepare(t, harness.Options{Plain: true, Memory: true})
	v.WriteConfig(v.Config, v.Nodes)
	v.Expect(0, "the layout that init would pick", "audit", v.Config)
	v.Must("init", v.Config, "--exposed-nodes", "0")
	v.Expect(1, "LEAK", "audit", v.Config, "--exposed-nodes", "1")
	v.Mount()
	v.Expect(0, "rests on the cipher", "plan", v.Config)
}
