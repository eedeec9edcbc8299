package main

import (
	"runtime"
	"runtime/debug"
	"testing"

	"github.com/lrcfs/lrcfs/test/await"
)

func TestMemoryLimitFollowsTheLiveHeap(t *testing.T) {
	const usual, large = 256 << 20, 400 << 20
	limit := func() int64 {
		runtime.GC()
		return debug.SetMemoryLimit(-1)
	}
	followHeap(usual)
	live := make([]byte, large) // never touched
	await.Until(t, "the limit to rise", func() bool { return limit() > large*3/2 && limit() < 2*large })
	runtime.KeepAlive(live)
	await.Until(t, "the limit to fall", func() bool { return limit() == usual })
}
