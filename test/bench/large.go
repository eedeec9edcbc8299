package main

import (
	"encoding/json"
	"flag"
	"fmt"
	"math/rand/v2"
	"os"
	"os/exec"
	"slices"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/lrcfs/lrcfs/internal/service"
)

const (
	terabyte = 1_000_000_000_000
	// coldSample is small, or the first files would warm the smaller index for the rest.
	coldSample = 1000

	small, large, old = "2 TB", "20 TB", "format 1"

	noIndex, cleanMount, crashMount = "mount with no index", "mount after a clean unmount", "mount after a crash under load"
	askStatus, peakMemory           = "status", "peak anonymous memory"
	idleCPU, idleIO                 = "idle: use of one core", "idle: read from or written to a disk"
	create, coldStat, coldRead      = "create a file", "cold stat", "cold read of 4 KiB"
	whileCompacting                 = "slowest fsync or stat during a checkpoint and compaction"
	whileScrubbing                  = "slowest fsync or stat during a scrub"
)

var sizes = flag.String("sizes", "", "run only the large volume of this title")

// largeVolumes runs once, on volumes that are made up.
func (b bench) largeVolumes() {
	r := results{}
	for _, m := range []*madeUp{
		{title: small, version: 2, files: 1_000_000, bytes: 2 * terabyte, segment: 2 * terabyte / 4096},
		{title: large, version: 2, files: 10_000_000, bytes: 20 * terabyte, segment: gib},
		{title: old, version: 1, files: 10_000_000, bytes: 21 * terabyte, segment: 64 * mib},
	} {
		if *sizes == "" || *sizes == m.title {
			m.lrcfs = &lrcfs{}
			m.measure(r, b.disk)
		}
	}
	limit := func(work, unit string, most float64, columns ...string) row {
		worst := r.median(work, large)
		for _, column := range columns {
			worst = max(worst, r.median(work, column))
		}
		return row{work, unit, worst, atMost(most), ""}
	}
	growth := func(work, unit string, most float64) row {
		return row{work, unit, r.median(work, large) / r.median(work, small), atMost(most), small}
	}
	r.print("Large volumes: 1,000,000 files in 2 TB, and 10,000,000 in 20 TB", []string{small, large, old}, []row{
		limit(idleCPU, "%", 1, old), limit(idleIO, "bytes", 0, old), limit(peakMemory, "MiB", 512, old),
		limit(cleanMount, "s", 3, old), limit(askStatus, "s", 0.5, old), limit(crashMount, "s", 10),
		limit(noIndex, "s", 90), growth(noIndex, "s", 12), limit(whileCompacting, "ms", 200), limit(whileScrubbing, "ms", 200),
		growth(create, "µs", 1.5), growth(coldStat, "µs", 1.5), growth(coldRead, "µs", 1.5),
	})
}

func (m *madeUp) measure(r results, parent string) {
	s := subject{m, home(parent + "/lrcfs")}
	check(os.MkdirAll(s.mnt(), 0o755))
	m.create(s.home)
	put := func(work string, value float64) { r.put(work, m.title, value) }
	coldMount := func() float64 {
		dropCaches()
		return seconds(func() { m.mount(s.home) })
	}
	put(noIndex, coldMount())
	fmt.Fprintf(os.Stderr, "%s: %d files on a node, and an index of %s MiB\n",
		m.title, len(must(os.ReadDir(s.node(0)))), figure(occupied(s.path("vol.index"))/mib))
	m.awaitRest(s)
	m.unmount(s.home)

	put(cleanMount, coldMount())
	slowest := seconds(func() { status(s) }) // while it lists the nodes
	m.awaitRest(s)
	put(askStatus, max(slowest, seconds(func() { status(s) })))
	busy, moved := idle(m.server.Process.Pid)
	put(idleCPU, 100*busy)
	put(idleIO, moved)

	for range *rounds {
		put(coldStat, m.visit(s, rand.Perm(m.files)[:coldSample], func(path string) { must(os.Stat(path)) }))
		put(coldRead, m.visit(s, m.realFiles()[:coldSample], func(path string) { must(os.ReadFile(path)) }))
	}
	for round := range *rounds {
		put(create, perFile(func() { createFiles(s, round*sample, (round+1)*sample) }))
	}
	m.crashUnderLoad(s)
	put(crashMount, coldMount())
	m.awaitRest(s)

	scatterGarbage(s)
	put(whileCompacting, m.slowestDuring(s, "compact", func() bool { return false }))
	put(whileScrubbing, m.slowestDuring(s, "scrub", func() bool {
		scrub := status(s).Scrub
		return scrub != nil && scrub.DoneBytes > realBytes // the sparse segments would fail it
	}))
	put(peakMemory, float64(m.peak.Load())/1024)
	s.remove()
}

func status(s subject) (st service.VolumeStatus) {
	check(json.Unmarshal([]byte(run(*program, "status", s.path("vol.json"), "--json")), &st))
	return st
}

func (m *madeUp) awaitRest(s subject) {
	await("the nodes to be listed", func() bool {
		time.Sleep(time.Second)
		return !status(s).Listing
	})
	awaitRest(m.server.Process.Pid)
}

func (m *madeUp) realFiles() (chosen []int) {
	for i := range m.files {
		if m.isReal(i) {
			chosen = append(chosen, i)
		}
	}
	rand.Shuffle(len(chosen), func(a, b int) { chosen[a], chosen[b] = chosen[b], chosen[a] })
	return chosen
}

func (m *madeUp) visit(s subject, files []int, visit func(path string)) (microseconds float64) {
	m.unmount(s.home)
	m.mount(s.home)
	m.awaitRest(s)
	dropCaches()
	return 1e6 * seconds(func() {
		for _, i := range files {
			visit(s.path("mnt", madeUpName(i)))
		}
	}) / float64(len(files))
}

// crashUnderLoad kills the server after ten seconds of bulk writes and small synced ones.
func (m *madeUp) crashUnderLoad(s subject) {
	load := exec.Command("fio", "--directory="+s.mnt(), "--fallocate=none", "--time_based", "--runtime=60",
		"--name=bulk", "--rw=write", "--bs=1M", "--size=256M", "--rate=100M",
		"--name=synced", "--rw=randwrite", "--bs=4k", "--size=16M", "--fsync=1")
	check(load.Start())
	time.Sleep(10 * time.Second)
	check(m.server.Process.Kill())
	_, _ = m.server.Wait(), load.Wait() // both have failed, as they should
}

// scatterGarbage leaves a GiB of segments that are half dead.
func scatterGarbage(s subject) {
	content, name := noise(mib), func(i int) string { return s.path("mnt", fmt.Sprint("garbage", i)) }
	for i := range 1024 {
		check(os.WriteFile(name(i), content, 0o644))
	}
	s.durable()
	for i := range 512 {
		check(os.Remove(name(2 * i)))
	}
}

// slowestDuring runs a command until it ends or has got far enough. Meanwhile it syncs
// small writes, and looks up files that the kernel has not cached.
func (m *madeUp) slowestDuring(s subject, command string, enough func() bool) (milliseconds float64) {
	job := exec.Command(*program, command, s.path("vol.json"))
	job.Stderr = os.Stderr
	check(job.Start())
	ended := make(chan error, 1)
	go func() { ended <- job.Wait() }()
	file, page := must(os.Create(s.path("mnt", command))), noise(4096)
	defer file.Close()
	var waits []float64
	stopped := false
	for ; len(ended) == 0 && !stopped; time.Sleep(20 * time.Millisecond) {
		waits = append(waits,
			seconds(func() { must(file.Write(page)); check(unix.Fsync(int(file.Fd()))) }),
			seconds(func() { must(os.Stat(s.path("mnt", madeUpName(rand.IntN(m.files))))) }))
		if len(waits)%10 == 0 && enough() {
			check(job.Process.Signal(syscall.SIGTERM))
			stopped = true
		}
	}
	if err := <-ended; !stopped {
		check(err)
	}
	slices.Sort(waits)
	fmt.Fprintf(os.Stderr, "%s: %d calls during %s, 99%% within %.1f ms\n", m.title, len(waits), command, 1000*waits[len(waits)*99/100])
	return 1000 * waits[len(waits)-1]
}
