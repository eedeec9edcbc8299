package main

import (
	"os"
	"runtime"
	"runtime/debug"
	"runtime/metrics"

	"golang.org/x/sys/unix"

	"github.com/lrcfs/lrcfs/internal/limits"
)

const (
	// The collector runs seldom while the heap is small, and often near the limit.
	memoryLimit = 320 << 20
	gcPercent   = 300
	// headroom is for what the runtime takes beside the heap.
	headroom = 32 << 20
	// hugeHeap is well under the limit, since a huge page takes room that the
	// collector does not count.
	hugeHeap = 192 << 20
)

// tuneMemory gives way to a user who has set the collector up.
func tuneMemory() {
	if os.Getenv("GOMEMLIMIT") != "" || os.Getenv("GOGC") != "" {
		return
	}
	have := limits.Read()
	if have.AddressSpace < limits.AddressSpace || have.Data < limits.Data {
		return // the slice below could end the process before it can say why
	}
	// Buffers in use, the index's tables and the kernel take the other half.
	heap := min(memoryLimit, have.Memory/2)
	// Huge pages gain 18% on reading a tree from a new mount.
	// Go has no switch for them, but it reuses its lowest free addresses, and advice
	// stays with an address. The slice is never touched, so it takes no memory.
	if heap == memoryLimit {
		_ = unix.Madvise(make([]byte, hugeHeap), unix.MADV_HUGEPAGE) // only a hint
		debug.FreeOSMemory()
	}
	debug.SetMemoryLimit(heap)
	debug.SetGCPercent(gcPercent)
	followHeap(heap)
}

// limitFor leaves the collector room above a live heap that has outgrown the usual
// limit. Otherwise it would run without a break.
func limitFor(usual, live int64) int64 { return max(usual, live+live/2+headroom) }

// followHeap sets the limit anew after each collection.
func followHeap(usual int64) {
	type sentinel struct{ _ *byte }
	runtime.AddCleanup(new(sentinel), func(usual int64) {
		live := []metrics.Sample{{Name: "/gc/heap/live:bytes"}}
		metrics.Read(live)
		debug.SetMemoryLimit(limitFor(usual, int64(live[0].Value.Uint64())))
		followHeap(usual)
	}, usual)
}
