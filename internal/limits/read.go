package limits

import (
	"io/fs"
	"os"
	"path"
	"slices"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/lrcfs/lrcfs/internal/hostfs"
)

// Read returns the limits of this process. One that cannot be read counts as not set.
func Read() Limits {
	root := os.DirFS("/")
	l := Limits{
		OpenFiles: rlimit(unix.RLIMIT_NOFILE), FileSize: rlimit(unix.RLIMIT_FSIZE),
		AddressSpace: rlimit(unix.RLIMIT_AS), Data: rlimit(unix.RLIMIT_DATA),
		Memory: groupMemory(root), UserThreads: None, GroupThreads: groupThreads(root),
	}
	if uid := os.Getuid(); uid != 0 { // the kernel does not hold root to it
		l.UserThreads = userThreads(root, uid, rlimit(unix.RLIMIT_NPROC))
	}
	return l
}

func rlimit(resource int) int64 {
	var limit unix.Rlimit
	if unix.Getrlimit(resource, &limit) != nil {
		return None
	}
	return int64(min(limit.Cur, None))
}

// groups returns the directories of our cgroup for a controller, and of those
// above it, in both versions of the hierarchy. Not all of them exist.
func groups(root fs.FS, controller string) (dirs []string) {
	for line := range strings.Lines(contents(root, "proc/self/cgroup")) {
		fields := strings.SplitN(strings.TrimSpace(line), ":", 3)
		if len(fields) < 3 {
			continue
		}
		unified := fields[1] == ""
		if !unified && !slices.Contains(strings.Split(fields[1], ","), controller) {
			continue
		}
		for group := path.Join("/", fields[2]); ; group = path.Dir(group) {
			dirs = append(dirs, path.Join("sys/fs/cgroup", fields[1], group))
			if group == "/" {
				break
			}
		}
	}
	return dirs
}

func groupMemory(root fs.FS) int64 {
	least := int64(None)
	for _, dir := range groups(root, "memory") {
		least = min(least, number(contents(root, dir+"/memory.max"), None), number(contents(root, dir+"/memory.limit_in_bytes"), None))
	}
	return least
}

func groupThreads(root fs.FS) int64 {
	least, ours := int64(None), number(hostfs.StatusField(contents(root, "proc/self/status"), "Threads"), 0)
	for _, dir := range groups(root, "pids") {
		if limit := number(contents(root, dir+"/pids.max"), None); limit != None {
			least = min(least, limit-max(number(contents(root, dir+"/pids.current"), 0)-ours, 0))
		}
	}
	return least
}

// plentyOfThreads is a limit so high that looking at every process is not worth the time.
const plentyOfThreads = 1 << 14

func userThreads(root fs.FS, uid int, limit int64) int64 {
	if limit >= plentyOfThreads {
		return limit
	}
	ours := hostfs.StatusField(contents(root, "proc/self/status"), "Pid")
	processes, _ := fs.Glob(root, "proc/[0-9]*") // the pattern is sound
	for _, dir := range processes {
		status := contents(root, dir+"/status")
		if hostfs.StatusField(status, "Uid") == strconv.Itoa(uid) && hostfs.StatusField(status, "Pid") != ours {
			limit -= number(hostfs.StatusField(status, "Threads"), 0)
		}
	}
	return max(limit, 0)
}

// contents is empty for a file that cannot be read.
func contents(root fs.FS, name string) string {
	data, _ := fs.ReadFile(root, name)
	return string(data)
}

func number(text string, otherwise int64) int64 {
	n, err := strconv.ParseInt(strings.TrimSpace(text), 10, 64)
	if err != nil {
		return otherwise
	}
	return n
}
