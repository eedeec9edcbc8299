package service

import (
	"fmt"
	"maps"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/lrcfs/lrcfs/internal/fleet"
	"github.com/lrcfs/lrcfs/internal/text"
)

// collect reports what is known now. It asks no node, so a scrape costs the
// nodes nothing and cannot hang on one. Reasons are left out: they are free text.
func (s *service) collect(out chan<- prometheus.Metric) {
	m := samples{out: out}
	status, report := s.status(), s.fleet.Report()
	for _, state := range []Health{Healthy, Degraded, Repairing, ReadOnly, Unavailable} {
		m.with("state", string(state)).gauge("state", "1 for the state that the volume is in.", oneIf(state == status.State))
	}
	m.gauge("can_lose_nodes", "Further nodes that may be lost, for the worst live segment.", int64(status.CanLose))
	m.gauge("lost_segments", "Segments with stripes beyond repair.", int64(report.Lost))
	m.gauge("reshaping", "1 while a reshape or refresh is under way.", oneIf(status.Reshaping))
	m.gauge("size_bytes", "Room for files, before coding.", status.TotalBytes)
	m.gauge("used_bytes", "Room in use, before coding.", status.UsedBytes)
	m.gauge("free_bytes", "Room left for files, before coding.", status.FreeBytes)
	m.counter("hedged_reads_total", "Times that a read turned to other nodes, because one was late.", s.store.Hedges())

	var backlog int64
	for _, n := range report.Nodes {
		backlog += n.Backlog
		collectNode(m.with("node", fmt.Sprint(n.ID)), n)
	}
	_, _, totals := s.repairer.State()
	m.gauge("repair_backlog_bytes", "Bytes that the nodes lack.", backlog)
	m.counter("repair_read_bytes_total", "Bytes that repairs read from nodes.", totals.ReadBytes)
	m.counter("repair_written_bytes_total", "Bytes that repairs rebuilt.", totals.WrittenBytes)
	m.gauge("scrub_interval_seconds", "The time between scrubs, or 0 if none are scheduled.", int64(s.config.Load().ScrubEvery.Seconds()))
	m.counter("scrubs_total", "Scrubs that ran to their end.", totals.Scrubs)
	m.counter("scrub_checked_bytes_total", "Bytes that those scrubs checked.", totals.CheckedBytes)
	m.counter("scrub_damaged_blocks_total", "Damaged blocks that they found.", totals.DamagedBlocks)
	m.counter("scrub_repaired_blocks_total", "Damaged blocks that they mended.", totals.RepairedBlocks)
}

func collectNode(m samples, n fleet.NodeReport) {
	role := "data"
	if n.Parity {
		role = "parity"
	}
	m.with("location", n.Location).with("group", fmt.Sprint(n.Group)).with("role", role).gauge("node_info", "Where the node is.", 1)
	for _, state := range []fleet.State{fleet.OK, fleet.Missing, fleet.Offline, fleet.Rebuilding, fleet.Damaged, fleet.Full} {
		m.with("state", string(state)).gauge("node_state", "1 for the state that the node is in.", oneIf(state == n.State))
	}
	for kind, tally := range map[string]fleet.Tally{"lost": n.Faults.Losses, "damaged": n.Faults.Damage, "lying": n.Faults.Lies} {
		m.with("kind", kind).counter("node_faults_total", "Faults of the node, however soon they were mended.", tally.Count)
	}
	m.gauge("node_backlog_bytes", "Bytes that the node lacks.", n.Backlog)
	m.counter("node_reads_total", "Ranges read from the node, be it from its disk or the page cache.", n.Reads)
	m.counter("node_read_bytes_total", "Bytes read from the node.", n.ReadBytes)
	m.counter("node_written_bytes_total", "Bytes written to the node.", n.WrittenBytes)
	m.out <- prometheus.MustNewConstSummary(m.describe("node_call_seconds", "Time that the node took to answer."),
		uint64(n.Calls), n.Busy.Seconds(), nil)
	if !n.Present {
		return // the rest is unknown, which is not the same as zero
	}
	m.gauge("node_stored_bytes", "Bytes that the node holds.", n.Stored)
	if n.Info.Total > 0 {
		m.gauge("node_disk_size_bytes", "Size of the node's disk.", n.Info.Total)
		m.gauge("node_disk_free_bytes", "Free space on the node's disk.", n.Info.Free)
	}
	if !n.Scrubbed.IsZero() {
		m.gauge("node_scrubbed_timestamp_seconds", "When the node was last known to be sound throughout.", n.Scrubbed.Unix())
	}
}

// samples sends metrics that share some labels.
type samples struct {
	out    chan<- prometheus.Metric
	labels prometheus.Labels
}

func (m samples) with(label, value string) samples {
	labels := prometheus.Labels{label: text.Line(value)}
	maps.Copy(labels, m.labels)
	return samples{m.out, labels}
}

func (m samples) describe(name, help string) *prometheus.Desc {
	return prometheus.NewDesc("lrcfs_"+name, help, nil, m.labels)
}

func (m samples) gauge(name, help string, value int64) {
	m.out <- prometheus.MustNewConstMetric(m.describe(name, help), prometheus.GaugeValue, float64(value))
}

func (m samples) counter(name, help string, value int64) {
	m.out <- prometheus.MustNewConstMetric(m.describe(name, help), prometheus.CounterValue, float64(value))
}

func oneIf(condition bool) int64 {
	if condition {
		return 1
	}
	return 0
}
