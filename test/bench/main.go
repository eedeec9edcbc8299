// Bench runs the same work on lrcfs, gocryptfs, GlusterFS and the bare
// filesystem, in alternation, and prints medians and ratios. It needs root, and
// a machine that is doing nothing else; docs/performance.md gives the method.
package main

import (
	"errors"
	"flag"
	"fmt"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strings"

	"github.com/klauspost/cpuid/v2"
)

var (
	program = flag.String("lrcfs", "bin/lrcfs", "the program to measure")
	source  = flag.String("source", "", "Go's src directory, the tree to unpack")
	onDisk  = flag.String("disk", "/var/tmp", "a directory on the disk to measure, with 30 GiB free, or 45 for large volumes")
	rounds  = flag.Int("rounds", 3, "how often to run each piece of work")
	parts   = flag.String("parts", "memory,disk,ten,slow,scale", "which parts to run")
	drawTo  = flag.String("chart", "bin/performance.svg", "where to draw the results against gocryptfs")
)

// A bench is what the parts share.
type bench struct {
	memory, disk string // scratch directories
	chart        *chart
}

// failure carries an error up to main: nothing can be measured after one.
type failure struct{ error }

func check(err error) {
	if err != nil {
		panic(failure{err})
	}
}

func must[T any](value T, err error) T {
	check(err)
	return value
}

func main() {
	flag.Parse()
	if err := isolate(measure); err != nil {
		fmt.Fprintln(os.Stderr, "bench:", err)
		os.Exit(1)
	}
}

func measure(scratch string) (err error) {
	defer func() {
		cause := recover()
		if f, ok := cause.(failure); ok {
			err = f
		} else if cause != nil {
			panic(cause)
		}
	}()
	if *source == "" || *rounds < 1 {
		return errors.New("give -source, and at least one round")
	}
	*program = must(filepath.Abs(*program))
	b := bench{memory: filepath.Join(scratch, "memory"), disk: scratch, chart: new(chart)}
	mountTmpfs(b.memory)
	release, _, _ := strings.Cut(run("uname", "-r"), "-")
	machine := fmt.Sprintf("%s, %d cores, Linux %s, %s", cpuid.CPU.BrandName, runtime.NumCPU(), release, firstLine(run(*program, "--version")))
	fmt.Println(machine)

	known := map[string]func(){
		"memory": b.compareInMemory, "disk": b.compareOnDisk,
		"ten": b.compareOnTenDisks, "slow": b.compareOnSlowDisks,
		"scale": b.scale, "large": b.largeVolumes,
	}
	chosen := strings.Split(*parts, ",")
	if i := slices.IndexFunc(chosen, func(part string) bool { return known[part] == nil }); i >= 0 {
		return fmt.Errorf("there is no part %q; choose from memory, disk, ten, slow, scale and large", chosen[i])
	}
	for _, part := range chosen {
		known[part]()
	}
	if len(b.chart.groups) == 0 {
		return nil
	}
	return os.WriteFile(*drawTo, b.chart.svg(machine), 0o644)
}

func firstLine(text string) string {
	line, _, _ := strings.Cut(text, "\n")
	return line
}
