package main

import (
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"time"

	"golang.org/x/sys/unix"
)

const (
	fewFiles, manyFiles = 100_000, 1_000_000
	filesPerDirectory   = 1000
	// sample is how many files each timed step touches, at either size.
	sample = 20_000
)

// scale runs once: filling the volume takes minutes.
func (b bench) scale() {
	r, ours := results{}, &lrcfs{}
	s := start(ours, b.disk)
	filled := 0
	for _, size := range []struct {
		column string
		files  int
	}{{"small", fewFiles}, {"large", manyFiles}} {
		createFiles(s, filled, size.files-sample)
		filled = size.files
		r.put("create a file", size.column, perFile(func() { createFiles(s, filled-sample, filled) }))
		awaitRest(ours.server.Process.Pid)
		r.put("stat a random file", size.column, randomFiles(s, filled, func(path string) { must(os.Stat(path)) }))
		r.put("read a random file", size.column, randomFiles(s, filled, func(path string) { must(os.ReadFile(path)) }))
	}
	s.unmount(s.home)
	dropCaches()
	clean := seconds(func() { s.mount(s.home) })
	s.unmount(s.home)
	check(os.RemoveAll(s.path("vol.index")))
	dropCaches()
	rebuilt := seconds(func() { s.mount(s.home) })
	busy, written := idle(ours.server.Process.Pid)
	s.remove()

	for _, size := range []struct {
		column string
		bytes  int64
	}{{"small", gib}, {"large", 10 * gib}} {
		s = start(ours, b.disk)
		r.put("write 1 MiB in order", size.column, 1e6/writeInOrder(s, size.bytes))
		r.put("read 1 MiB in order", size.column, 1e6/readInOrder(s, size.bytes))
		r.put(randomRead, size.column, 1e6/atRandom(s, size.bytes, "read"))
		r.put(randomWrite, size.column, 1e6/atRandom(s, size.bytes, "write"))
		s.remove()
	}

	var rows []row
	for _, work := range []string{
		"create a file", "stat a random file", "read a random file",
		"write 1 MiB in order", "read 1 MiB in order", randomRead, randomWrite,
	} {
		rows = append(rows, row{work, "µs", r.median(work, "large") / r.median(work, "small"), atMost(1.5), "small"})
	}
	r.print("Scale, on one disk: 100,000 files or 1 GiB (small), 1,000,000 files or 10 GiB (large)", []string{"small", "large"}, rows)
	r.print("Limits, with 1,000,000 files", nil, []row{
		{"mount after a clean unmount", "s", clean, atMost(1), ""},
		{"mount with no index", "s", rebuilt, atMost(15), ""},
		{"peak anonymous memory, in all of the above", "MiB", float64(ours.peak.Load()) / 1024, atMost(400), ""},
		{idleCPU, "%", 100 * busy, atMost(1), ""},
		{idleIO, "bytes", written, atMost(0), ""},
	})
}

func fileName(s subject, i int) string {
	return filepath.Join(s.mnt(), fmt.Sprint("d", i/filesPerDirectory), fmt.Sprint("file", i))
}

// createFiles makes files of 100 bytes, numbered from first up to end.
func createFiles(s subject, first, end int) {
	content := noise(100)
	for i := first; i < end; i++ {
		path := fileName(s, i)
		if i%filesPerDirectory == 0 {
			check(os.Mkdir(filepath.Dir(path), 0o755))
		}
		fd := must(unix.Open(path, unix.O_CREAT|unix.O_WRONLY, 0o644))
		must(unix.Write(fd, content))
		check(unix.Close(fd))
	}
	s.durable()
}

func perFile(fn func()) (microseconds float64) { return 1e6 * seconds(fn) / sample }

func randomFiles(s subject, files int, visit func(path string)) (microseconds float64) {
	s.chill()
	chosen := rand.New(rand.NewPCG(1, 1)).Perm(files)[:sample]
	return perFile(func() {
		for _, i := range chosen {
			visit(fileName(s, i))
		}
	})
}

// awaitRest lets the checkpoint that follows a burst of changes run to its end.
func awaitRest(pid int) {
	const watch = 4 * time.Second // longer than lrcfs waits before it starts one
	await("lrcfs to come to rest", func() bool {
		before := cpuSeconds(pid)
		time.Sleep(watch)
		return cpuSeconds(pid)-before < watch.Seconds()/20
	})
}

// idle returns the share of a core that a process uses, and the bytes that it has
// disks read or write, once it has had time to finish its work.
func idle(pid int) (busy, moved float64) {
	const settle, watch = 15 * time.Second, 35 * time.Second // repair looks every 30
	traffic := func() float64 { return procValue(pid, "io", "read_bytes") + procValue(pid, "io", "write_bytes") }
	time.Sleep(settle)
	cpu, bytes := cpuSeconds(pid), traffic()
	time.Sleep(watch)
	return (cpuSeconds(pid) - cpu) / watch.Seconds(), traffic() - bytes
}
