package fs

import (
	"fmt"
	"os"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"
)

// harmless are the signals that by default do not end a process.
const harmless = 1<<(unix.SIGCHLD-1) | 1<<(unix.SIGCONT-1) | 1<<(unix.SIGURG-1) | 1<<(unix.SIGWINCH-1) |
	1<<(unix.SIGSTOP-1) | 1<<(unix.SIGTSTP-1) | 1<<(unix.SIGTTIN-1) | 1<<(unix.SIGTTOU-1)

// dying reports whether a thread will end as soon as its call returns. It is
// false if /proc cannot tell.
func dying(thread uint32) bool {
	if self, _ := os.Readlink("/proc/self"); self != strconv.Itoa(os.Getpid()) {
		return false // this /proc is of another PID namespace
	}
	status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", thread))
	return err == nil && fatalSignalIn(string(status))
}

// fatalSignalIn reads a thread's status. The kernel turns most fatal signals into
// SIGKILL at once, but not those that dump core, nor one that follows another signal.
func fatalSignalIn(status string) bool {
	var waiting, survived uint64
	traced := false
	for line := range strings.Lines(status) {
		key, value, _ := strings.Cut(strings.TrimSpace(line), ":\t")
		mask, _ := strconv.ParseUint(value, 16, 64) // only lines with a number matter
		switch key {
		case "SigPnd", "ShdPnd":
			waiting |= mask
		case "SigBlk", "SigIgn", "SigCgt":
			survived |= mask
		case "TracerPid":
			traced = mask != 0
		}
	}
	if traced { // a debugger can cancel any other
		return waiting&(1<<(unix.SIGKILL-1)) != 0
	}
	return waiting&^survived&^harmless != 0
}
