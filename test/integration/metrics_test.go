package integration

import (
	"bytes"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"testing"

	"github.com/prometheus/client_golang/prometheus/testutil/promlint"

	"github.com/lrcfs/lrcfs/test/harness"
)

const metricsAnyPort = `"metrics": "127.0.0.1:0"`

// metricsAddress waits for the process to say where it listens.
func metricsAddress(v *harness.Volume, p *harness.Process) string {
	pattern := regexp.MustCompile(`"address":"(127\.0\.0\.1:\d+)".*serving metrics`)
	v.Await("metrics are served", func() bool { return pattern.MatchString(p.Output()) })
	return pattern.FindStringSubmatch(p.Output())[1]
}

// A metricsPage is a scrape, and its values by name and labels.
type metricsPage struct {
	t      *testing.T
	text   string
	values map[string]float64
}

func scrapeMetrics(t *testing.T, address string) metricsPage {
	t.Helper()
	response, err := http.Get("http://" + address + "/metrics")
	harness.Check(t, err)
	defer response.Body.Close()
	body, err := io.ReadAll(response.Body)
	harness.Check(t, err)
	if problems, err := promlint.New(bytes.NewReader(body)).Lint(); err != nil || len(problems) > 0 || response.StatusCode != http.StatusOK {
		t.Fatalf("%s, %v, %v:\n%s", response.Status, err, problems, body)
	}
	page := metricsPage{t, string(body), map[string]float64{}}
	for line := range strings.Lines(page.text) {
		if name, ok := strings.CutPrefix(strings.TrimSpace(line), "lrcfs_"); ok {
			space := strings.LastIndexByte(name, ' ')
			page.values[name[:space]], err = strconv.ParseFloat(name[space+1:], 64)
			harness.Check(t, err)
		}
	}
	return page
}

func (p metricsPage) want(values map[string]float64) {
	p.t.Helper()
	for name, want := range values {
		if got, ok := p.values[name]; !ok || got != want {
			p.t.Errorf("%s is %v (present: %t), want %v", name, got, ok, want)
		}
	}
}

func (p metricsPage) wantPositive(names ...string) {
	p.t.Helper()
	for _, name := range names {
		if p.values[name] <= 0 {
			p.t.Errorf("%s is %v", name, p.values[name])
		}
	}
}

func TestMetricsFollowLossRepairAndScrub(t *testing.T) {
	t.Parallel()
	v := harness.Prepare(t, harness.Options{Memory: true})
	v.Nodes[2] = v.Path("nodes", "a\"b\\c\u202e")
	v.Nodes[4] = v.Path("disk", "4")
	unplug := harness.Tmpfs(t, v.Path("disk"), 0)
	v.Init(metricsAnyPort)
	v.Mount()
	address := metricsAddress(v, v.Server())
	harness.Check(t, harness.WriteRandom(v.At("telltale"), 1, 2<<20))

	page := scrapeMetrics(t, address)
	page.want(map[string]float64{
		`state{state="healthy"}`: 1, `state{state="degraded"}`: 0, `node_state{node="9",state="ok"}`: 1,
		"can_lose_nodes": 3, "lost_segments": 0, "repair_backlog_bytes": 0, "repair_written_bytes_total": 0,
		"size_bytes": float64(v.Status().TotalBytes),
		`node_info{group="0",location="` + v.Path("nodes") + `/a\"b\\c\\u202e",node="2",role="data"}`: 1,
	})
	page.wantPositive("used_bytes", "free_bytes", `node_call_seconds_sum{node="7"}`, `node_call_seconds_count{node="7"}`,
		`node_written_bytes_total{node="7"}`, `node_stored_bytes{node="7"}`, `node_disk_free_bytes{node="7"}`)

	v.DeleteNodes(1)
	v.Await("the repair and its scrub are counted", func() bool {
		page = scrapeMetrics(t, address)
		return page.values["repair_written_bytes_total"] > 0 && page.values[`node_scrubbed_timestamp_seconds{node="1"}`] > 0
	})
	page.wantPositive("repair_read_bytes_total", "scrubs_total", "scrub_checked_bytes_total")
	page.want(map[string]float64{"scrub_damaged_blocks_total": 0})

	segments, _ := filepath.Glob(filepath.Join(v.Nodes[0], "*.data"))
	data, err := os.ReadFile(segments[0])
	harness.Check(t, err)
	data[len(data)/2] ^= 1
	harness.Check(t, os.WriteFile(segments[0], data, 0o600))
	v.Must("scrub", v.Config)
	scrapeMetrics(t, address).want(map[string]float64{"scrub_damaged_blocks_total": 1, "scrub_repaired_blocks_total": 1})

	unplug()
	v.Await("the absent disk shows", func() bool {
		page = scrapeMetrics(t, address)
		return page.values[`node_state{node="4",state="offline"}`] == 1
	})
	page.want(map[string]float64{`state{state="healthy"}`: 0, `state{state="degraded"}`: 1, "can_lose_nodes": 2})
	page.wantPositive("repair_backlog_bytes", `node_backlog_bytes{node="4"}`)
	if strings.Contains(page.text, "telltale") || strings.Contains(page.text, `lrcfs_node_stored_bytes{node="4"}`) {
		t.Errorf("the page names a file, or knows what an absent node holds:\n%s", page.text)
	}

	manual, err := os.ReadFile("../../docs/monitoring.md")
	harness.Check(t, err)
	for _, match := range regexp.MustCompile(`# TYPE (lrcfs_\w+)`).FindAllStringSubmatch(page.text, -1) {
		if !bytes.Contains(manual, []byte("`"+match[1]+"`")) {
			t.Errorf("docs/monitoring.md lacks %s", match[1])
		}
	}
}

func TestMetricsWaitForAnAddressThatIsTaken(t *testing.T) {
	t.Parallel()
	taken, err := net.Listen("tcp", "127.0.0.1:0")
	harness.Check(t, err)
	defer taken.Close()
	v := harness.Prepare(t, harness.Options{Memory: true, Plain: true})
	v.Init(fmt.Sprintf(`"metrics": %q`, taken.Addr()))
	if r := v.Expect(0, "healthy", "status", v.Config); r.Stderr != "" {
		t.Errorf("a short command tried to listen: %s", r)
	}
	v.Mount()
	if log := v.Server().Output(); !strings.Contains(log, "address already in use") {
		t.Errorf("no warning in %s", log)
	}
	harness.Check(t, taken.Close())
	scrapeMetrics(t, metricsAddress(v, v.Server())).want(map[string]float64{"can_lose_nodes": 3})
}

func TestMetricsOfTheWatcher(t *testing.T) {
	t.Parallel()
	v := harness.Prepare(t, harness.Options{Memory: true, Plain: true})
	v.Init(metricsAnyPort)
	watcher := v.Start("repair", "--watch", v.Config)
	scrapeMetrics(t, metricsAddress(v, watcher)).want(map[string]float64{`state{state="healthy"}`: 1})
}
