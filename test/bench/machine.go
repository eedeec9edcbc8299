package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"math"
	"os"
	"os/exec"
	"os/signal"
	"path/filepath"
	"runtime"
	"strconv"
	"strings"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

const scratchVariable = "LRCFS_BENCH_SCRATCH"

// isolate runs fn as the first process of new namespaces. Its only network is
// loopback, and every server and mount ends with it.
func isolate(fn func(scratch string) error) error {
	if scratch := os.Getenv(scratchVariable); scratch != "" {
		if err := unix.Mount("proc", "/proc", "proc", 0, ""); err != nil {
			return fmt.Errorf("mounting /proc: %w", err)
		}
		return fn(scratch)
	}
	if os.Geteuid() != 0 {
		return errors.New("it mounts disks and drops caches, so it needs root; make bench uses sudo")
	}
	scratch, err := os.MkdirTemp(*onDisk, "lrcfs-bench-")
	if err != nil {
		return err
	}
	defer os.RemoveAll(scratch)
	// A signal ends the child, and then we clean up.
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	runtime.LockOSThread() // the death signal goes by thread
	child := exec.CommandContext(ctx, "/proc/self/exe", os.Args[1:]...)
	child.Env = append(os.Environ(), scratchVariable+"="+scratch)
	child.Stdout, child.Stderr = os.Stdout, os.Stderr
	child.SysProcAttr = &syscall.SysProcAttr{
		Cloneflags: syscall.CLONE_NEWPID | syscall.CLONE_NEWNET, Unshareflags: syscall.CLONE_NEWNS, Pdeathsig: syscall.SIGKILL,
	}
	return child.Run()
}

// run returns what a program printed. That goes to files, since a daemon that
// the program starts would keep a pipe open.
func run(name string, args ...string) string {
	stdout, stderr := memoryFile(), memoryFile()
	defer stdout.Close()
	defer stderr.Close()
	cmd := exec.Command(name, args...)
	cmd.Stdout, cmd.Stderr = stdout, stderr
	if err := cmd.Run(); err != nil {
		check(fmt.Errorf("%s: %w\n%s\n%s", cmd, err, contents(stdout), contents(stderr)))
	}
	return contents(stdout)
}

func memoryFile() *os.File {
	return os.NewFile(uintptr(must(unix.MemfdCreate("output", unix.MFD_CLOEXEC))), "output")
}

func contents(f *os.File) string {
	return strings.TrimSpace(string(must(io.ReadAll(io.NewSectionReader(f, 0, math.MaxInt64)))))
}

func seconds(fn func()) float64 {
	start := time.Now()
	fn()
	return time.Since(start).Seconds()
}

func await(what string, done func() bool) {
	for deadline := time.Now().Add(5 * time.Minute); !done(); time.Sleep(50 * time.Millisecond) {
		if time.Now().After(deadline) {
			check(fmt.Errorf("waited in vain for %s", what))
		}
	}
}

func mountTmpfs(dir string) {
	check(os.MkdirAll(dir, 0o755))
	check(unix.Mount("tmpfs", dir, "tmpfs", 0, ""))
}

// dropCaches leaves only the programs that are about to be timed in memory.
func dropCaches() {
	unix.Sync()
	check(os.WriteFile("/proc/sys/vm/drop_caches", []byte("3"), 0))
	for _, name := range []string{*program, "fio", "tar", "ls", "rm"} {
		must(os.ReadFile(must(exec.LookPath(name))))
	}
}

// warmMemory touches as much free memory as a GiB written to lrcfs takes. A
// virtual machine's host may have taken it back, and then whichever system used
// it next would run several times slower.
func warmMemory() {
	memory := must(unix.Mmap(-1, 0, 4*gib, unix.PROT_WRITE, unix.MAP_PRIVATE|unix.MAP_ANONYMOUS|unix.MAP_POPULATE))
	// Linux tells the host of all free pages two seconds after some are freed.
	// The report that earlier work has made due must not include these.
	time.Sleep(3 * time.Second)
	check(unix.Munmap(memory))
}

// deviceReads returns the bytes ever read from the block device under dir.
func deviceReads(dir string) float64 {
	var st unix.Stat_t
	check(unix.Stat(dir, &st))
	stat := must(os.ReadFile(fmt.Sprintf("/sys/dev/block/%d:%d/stat", unix.Major(st.Dev), unix.Minor(st.Dev))))
	return 512 * must(strconv.ParseFloat(strings.Fields(string(stat))[2], 64))
}

// procValue returns the number after a label in a file of /proc/PID, or zero if
// the process has gone.
func procValue(pid int, file, label string) (value float64) {
	text, _ := os.ReadFile(fmt.Sprintf("/proc/%d/%s", pid, file))
	if _, rest, found := strings.Cut(string(text), label+":"); found {
		value, _ = strconv.ParseFloat(strings.Fields(rest)[0], 64)
	}
	return value
}

func cpuSeconds(pid int) float64 {
	const ticksPerSecond = 100
	_, rest, _ := strings.Cut(string(must(os.ReadFile(fmt.Sprintf("/proc/%d/stat", pid)))), ") ")
	fields := strings.Fields(rest)
	return (must(strconv.ParseFloat(fields[11], 64)) + must(strconv.ParseFloat(fields[12], 64))) / ticksPerSecond
}

// occupied returns the bytes that a tree takes on its disk. It may be changing.
func occupied(dir string) (bytes float64) {
	seen := map[uint64]bool{}
	_ = filepath.WalkDir(dir, func(path string, _ fs.DirEntry, _ error) error {
		var st unix.Stat_t
		if unix.Lstat(path, &st) == nil && st.Mode&unix.S_IFMT == unix.S_IFREG && !seen[st.Ino] {
			seen[st.Ino], bytes = true, bytes+512*float64(st.Blocks)
		}
		return nil
	})
	return bytes
}
