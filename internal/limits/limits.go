// Package limits compares the limits of this process with what a volume needs.
// Go ends a process that is refused a thread or memory, and a node that is refused
// a descriptor looks broken, so a limit that is too tight is reported at the start.
package limits

import (
	"errors"
	"fmt"
	"math"
	"runtime"
)

// None is the value of a limit that is not set.
const None = math.MaxInt64

// Limits are the most that this process may have.
type Limits struct {
	OpenFiles, FileSize int64
	AddressSpace, Data  int64
	Memory              int64 // of its cgroups
	// Threads that others have not taken, under RLIMIT_NPROC and in its cgroups.
	UserThreads, GroupThreads int64
}

// A Volume is what the needs depend on.
type Volume struct {
	Nodes      int
	Remote     bool  // some node is an object store, so frames are wider
	IndexFiles int64 // the index may keep every table open
}

// What any volume needs, with room to spare over the peaks measured under load.
const (
	// AddressSpace is mostly what Go's runtime reserves and never touches.
	AddressSpace = 3 << 30
	// Data counts the heap at its largest, since Go never unmaps any.
	Data = 1 << 30

	memory, remoteMemory = 384 << 20, 640 << 20
	// A segment is closed at 16 MiB, but only after a whole batch of frames.
	fileSize = 128 << 20

	ownFiles, ownThreads = 64, 32
	// A node has its directory, its lock and the segments being written open, and
	// may cache 16 files however scarce they are.
	nodeFiles = 24
	// Each call to a node that is not a read has a thread: writes, syncs and probes.
	nodeThreads = 6

	// minReads are needed at once on each node. More than maxReads are never under way.
	minReads, maxReads = 4, 1024
)

// Check returns an error that names each limit that is too low.
func (l Limits) Check(v Volume) error {
	var errs []error
	need := func(have, want int64, limit, remedy string) {
		if have < want {
			errs = append(errs, fmt.Errorf("the limit on %s is %d, and this volume needs %d; raise it by %s", limit, have, want, remedy))
		}
	}
	reads := int64(minReads * v.Nodes)
	// The nodes' caches take up to half of the open files.
	need(l.OpenFiles, 2*(v.files()+reads), "open files (RLIMIT_NOFILE)", "ulimit -n or LimitNOFILE=")
	need(l.FileSize, fileSize, "the bytes in a file (RLIMIT_FSIZE)", "ulimit -f or LimitFSIZE=")
	need(l.AddressSpace, AddressSpace, "bytes of address space (RLIMIT_AS)", "ulimit -v or LimitAS=")
	need(l.Data, Data, "bytes of data (RLIMIT_DATA)", "ulimit -d or LimitDATA=")
	need(l.Memory, v.memory(), "bytes of memory (the cgroup's memory.max)", "MemoryMax= or the container's settings")
	need(l.UserThreads, v.threads()+reads, "threads (RLIMIT_NPROC, less the user's others)", "ulimit -u or LimitNPROC=")
	need(l.GroupThreads, v.threads()+reads, "threads (the cgroup's pids.max, less its others)", "TasksMax= or the container's settings")
	return errors.Join(errs...)
}

// ReadsPerNode returns how many reads may be under way on each node, since each
// can take a thread and a descriptor. It returns 0 if there is no need to count.
func (l Limits) ReadsPerNode(v Volume) int {
	spare := min(l.OpenFiles/2-v.files(), min(l.UserThreads, l.GroupThreads)-v.threads())
	reads := spare / int64(max(v.Nodes, 1))
	if reads >= maxReads {
		return 0
	}
	return int(max(reads, minReads))
}

// above rounds up, so that the index can grow, and a limit that was enough once
// is enough the next time.
func above(n, unit int64) int64 { return (n/unit + 1) * unit }

func (v Volume) files() int64 { return ownFiles + above(v.IndexFiles, 32) + int64(nodeFiles*v.Nodes) }

func (v Volume) threads() int64 {
	return int64(ownThreads + runtime.GOMAXPROCS(0) + nodeThreads*v.Nodes)
}

func (v Volume) memory() int64 {
	if v.Remote {
		return remoteMemory
	}
	return memory
}
