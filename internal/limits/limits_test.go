package limits

import (
	"strings"
	"testing"
	"testing/fstest"
)

func tree(files map[string]string) fstest.MapFS {
	root := fstest.MapFS{"proc/self/status": {Data: []byte("Name:\tlrcfs\nPid:\t7\nPPid:\t1\nThreads:\t5\n")}}
	for name, text := range files {
		root[name] = &fstest.MapFile{Data: []byte(text + "\n")}
	}
	return root
}

func TestTheTightestGroupCounts(t *testing.T) {
	for name, c := range map[string]struct {
		files           map[string]string
		memory, threads int64
	}{
		"none": {nil, None, None},
		"version 2": {map[string]string{
			"proc/self/cgroup":             "0::/a/b",
			"sys/fs/cgroup/a/b/memory.max": "max", "sys/fs/cgroup/a/memory.max": "1000",
			"sys/fs/cgroup/a/b/pids.max": "90", "sys/fs/cgroup/a/b/pids.current": "5",
			"sys/fs/cgroup/a/pids.max": "100", "sys/fs/cgroup/a/pids.current": "45",
		}, 1000, 60},
		"version 1, in a container": {map[string]string{
			"proc/self/cgroup":                           "8:pids:/hidden\n4:memory:/hidden\n0::/",
			"sys/fs/cgroup/memory/memory.limit_in_bytes": "2000", "sys/fs/cgroup/pids/pids.max": "max",
		}, 2000, None},
	} {
		if memory, threads := groupMemory(tree(c.files)), groupThreads(tree(c.files)); memory != c.memory || threads != c.threads {
			t.Errorf("%s: %d bytes and %d threads, want %d and %d", name, memory, threads, c.memory, c.threads)
		}
	}
}

func TestOtherProcessesOfTheUserTakeThreads(t *testing.T) {
	root := tree(map[string]string{
		"proc/7/status": "Pid:\t7\nUid:\t50\t50\nThreads:\t5",
		"proc/8/status": "Pid:\t8\nUid:\t50\t0\nThreads:\t30",
		"proc/9/status": "Pid:\t9\nUid:\t51\t50\nThreads:\t9",
	})
	if got := userThreads(root, 50, 100); got != 70 {
		t.Errorf("%d threads are left, want 70", got)
	}
}

func TestReadsShareWhatTheGroupLeaves(t *testing.T) {
	v, l := Volume{Nodes: 10}, Limits{None, None, None, None, None, None, None}
	if err := l.Check(v); err != nil || l.ReadsPerNode(v) != 0 {
		t.Fatalf("with no limits: error %v and %d reads", err, l.ReadsPerNode(v))
	}
	l.GroupThreads = v.threads() + 75
	if err := l.Check(v); err != nil || l.ReadsPerNode(v) != 7 {
		t.Errorf("with 75 threads to spare: error %v and %d reads", err, l.ReadsPerNode(v))
	}
	l.GroupThreads, l.Memory = v.threads(), 100<<20
	if err := l.Check(v); err == nil || !strings.Contains(err.Error(), "pids.max") || !strings.Contains(err.Error(), "memory.max") {
		t.Errorf("with two limits too low: error %v", err)
	}
}
