package main

import (
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"time"

	"golang.org/x/sys/unix"
)

const (
	mib = 1 << 20
	gib = 1 << 30
	// spell is how long random and synced work goes on.
	spell = 3 * time.Second
)

// fio runs one job on the file "big", and returns its bytes a second. Its
// buffers are random, and its time includes the sync at the end.
func fio(s subject, size int64, args ...string) float64 {
	type direction struct {
		Bytes        float64 `json:"io_bytes"`
		Milliseconds float64 `json:"runtime"`
	}
	var report struct {
		Jobs []struct{ Read, Write direction }
	}
	check(json.Unmarshal([]byte(run("fio", slices.Concat([]string{
		"--name=big", "--filename=" + filepath.Join(s.mnt(), "big"), fmt.Sprint("--size=", size),
		"--ioengine=psync", "--fallocate=none", "--end_fsync=1", "--output-format=json",
	}, args)...)), &report))
	job := report.Jobs[0]
	return 1000 * (job.Read.Bytes + job.Write.Bytes) / (job.Read.Milliseconds + job.Write.Milliseconds)
}

func writeInOrder(s subject, size int64) float64 {
	warmMemory()
	return fio(s, size, "--rw=write", "--bs=1M") / mib
}

func readInOrder(s subject, size int64) float64 {
	s.chill()
	warmMemory()
	return fio(s, size, "--rw=read", "--bs=1M") / mib
}

func atRandom(s subject, size int64, kind string) float64 {
	s.chill()
	return fio(s, size, "--rw=rand"+kind, "--bs=4k", fmt.Sprint("--runtime=", spell.Seconds())) / 4096
}

// syncedOverwrites ages a file, by overwriting each page in random order, and returns
// how many more it can then overwrite and sync in a second.
func syncedOverwrites(s subject) float64 {
	const size = 128 * mib
	fio(s, size, "--rw=write", "--bs=1M")
	fio(s, size, "--rw=randwrite", "--bs=4k")
	return fio(s, size, "--rw=randwrite", "--bs=4k", "--fsync=1", "--randseed=2", "--time_based", fmt.Sprint("--runtime=", spell.Seconds())) / 4096
}

// syncedAppends appends 4 KiB to each of n files and syncs them side by side,
// again and again, and returns the rounds a second.
func syncedAppends(s subject, n int) float64 {
	files, errs, page := make([]*os.File, n), make([]error, n), noise(4096)
	for i := range files {
		files[i] = must(os.Create(filepath.Join(s.mnt(), fmt.Sprint("log", i))))
	}
	count, start := 0.0, time.Now()
	for ; time.Since(start) < spell; count++ {
		var wg sync.WaitGroup
		for i, f := range files {
			wg.Go(func() {
				_, err := f.Write(page)
				errs[i] = errors.Join(err, f.Sync())
			})
		}
		wg.Wait()
		check(errors.Join(errs...))
	}
	rate := count / time.Since(start).Seconds()
	for _, f := range files {
		check(errors.Join(f.Close(), os.Remove(f.Name())))
	}
	return rate
}

func noise(n int) []byte {
	b := make([]byte, n)
	must(unix.Getrandom(b, 0))
	return b
}

// archive packs part of Go's source into memory.
func (b bench) archive(part string) string {
	path := filepath.Join(b.memory, filepath.Base(part)+".tar")
	run("tar", "-chf", path, "-C", filepath.Dir(part), filepath.Base(part))
	return path
}

func unpack(s subject, archive string) float64 {
	return seconds(func() {
		run("tar", "-xf", archive, "-C", s.mnt())
		s.durable()
	})
}

// cold times a shell command in the mount, until what it changed is durable.
func cold(s subject, command string) float64 {
	s.chill()
	return seconds(func() {
		run("bash", "-o", "pipefail", "-c", `cd "$0" && `+command, s.mnt())
		s.durable()
	})
}

// A healer can rebuild node 1. The clock runs during finish alone.
type healer interface {
	lose(home)
	begin(home)
	finish(home)
}

// rebuildNode returns the MiB rebuilt a second, and the bytes that the disk
// read for each byte rebuilt.
func rebuildNode(s subject, h healer) (rate, cost float64) {
	s.unmount(s.home)
	defer s.mount(s.home)
	h.lose(s.home)
	dropCaches()
	warmMemory()
	before := deviceReads(s.path())
	h.begin(s.home)
	early := occupied(s.node(1))
	took := seconds(func() {
		h.finish(s.home)
		unix.Sync()
	})
	read, built := deviceReads(s.path())-before, occupied(s.node(1))
	return (built - early) / mib / took, read / built
}
