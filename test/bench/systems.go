package main

import (
	"bufio"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"
)

// A system is a filesystem under test, kept in one directory.
type system interface {
	name() string
	create(home)
	mount(home)
	unmount(home)
}

// A home is the directory of one system.
type home string

func (h home) path(names ...string) string { return filepath.Join(string(h), filepath.Join(names...)) }
func (h home) mnt() string                 { return h.path("mnt") }
func (h home) node(i int) string           { return h.path("nodes", fmt.Sprint(i)) }

const nodes = 10

// A subject is a system that is mounted.
type subject struct {
	system
	home
}

func start(s system, parent string) subject {
	h := home(filepath.Join(parent, s.name()))
	check(os.MkdirAll(h.mnt(), 0o755))
	s.create(h)
	s.mount(h)
	return subject{s, h}
}

// chill empties the caches of the kernel and of the system itself.
func (s subject) chill() {
	s.unmount(s.home)
	s.mount(s.home)
	dropCaches()
}

// durable waits until everything written so far would survive a power cut.
func (s subject) durable() {
	dir := must(os.Open(s.mnt()))
	check(errors.Join(dir.Sync(), dir.Close()))
	unix.Sync()
}

func (s subject) remove() {
	s.unmount(s.home)
	check(os.RemoveAll(s.path()))
	unix.Sync()
}

type bare struct{}

func (bare) name() string { return "bare" }
func (bare) create(home)  {}
func (bare) mount(home)   {}
func (bare) unmount(home) {}

type gocryptfs struct{}

func (gocryptfs) name() string { return "gocryptfs" }

func (gocryptfs) create(h home) {
	check(os.MkdirAll(h.path("cipher"), 0o755))
	check(os.WriteFile(h.path("password"), []byte("bench"), 0o600))
	run("gocryptfs", "-init", "-q", "-scryptn", "10", "-passfile", h.path("password"), h.path("cipher"))
}

func (gocryptfs) mount(h home) {
	run("gocryptfs", "-q", "-nosyslog", "-passfile", h.path("password"), h.path("cipher"), h.mnt())
}

func (gocryptfs) unmount(h home) { check(unix.Unmount(h.mnt(), 0)) }

type lrcfs struct {
	server *exec.Cmd
	peak   atomic.Int64 // KiB of anonymous memory, over all mounts
}

func (*lrcfs) name() string { return "lrcfs" }

func (*lrcfs) create(h home) {
	args := []string{"init", h.path("vol.json")}
	for i := range nodes {
		args = append(args, h.node(i))
	}
	run(*program, args...)
}

func (l *lrcfs) mount(h home) {
	l.server = exec.Command(*program, "mount", "--foreground", h.path("vol.json"), h.mnt())
	log := bufio.NewScanner(must(l.server.StderrPipe()))
	check(l.server.Start())
	go l.watchMemory(l.server.Process.Pid)
	for said := ""; !strings.Contains(said, `"message":"mounted"`); said += log.Text() + "\n" {
		if !log.Scan() {
			check(fmt.Errorf("lrcfs did not mount:\n%s", said))
		}
	}
	go func() {
		for log.Scan() { // a full pipe would stop the server
		}
	}()
}

func (l *lrcfs) watchMemory(pid int) {
	for ; unix.Kill(pid, 0) == nil; time.Sleep(100 * time.Millisecond) {
		l.peak.Store(max(l.peak.Load(), int64(procValue(pid, "status", "RssAnon"))))
	}
}

func (l *lrcfs) unmount(h home) {
	run(*program, "unmount", h.mnt())
	check(l.server.Wait())
}

// lose empties a node, since it may be a mount point.
func (*lrcfs) lose(h home) {
	for _, entry := range must(os.ReadDir(h.node(1))) {
		check(os.RemoveAll(filepath.Join(h.node(1), entry.Name())))
	}
}

func (*lrcfs) begin(home)    {}
func (*lrcfs) finish(h home) { run(*program, "repair", h.path("vol.json"), "--node", "1") }
