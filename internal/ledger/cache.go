package ledger

import (
	"slices"
	"sync"
	"time"

	"github.com/lrcfs/lrcfs/internal/buffer"
	"github.com/lrcfs/lrcfs/internal/fleet"
	"github.com/lrcfs/lrcfs/internal/format"
	"github.com/lrcfs/lrcfs/stripe"
)

const (
	// Fast nodes need few frames under way, and those then stay in the processor's cache.
	fewFrames = 3
	// Nodes that take slowWait are all kept busy, as far as aheadBytes allows.
	slowWait   = 5 * time.Millisecond
	aheadBytes = 48 << 20
	// keptFrames stay after their turn, for requests that come out of order.
	keptFrames = 5
)

// A frameCache holds a few whole frames that were decoded ahead of need. An
// address never changes its content, so nothing in it goes stale.
type frameCache struct {
	store   *stripe.Store
	fleet   *fleet.Fleet
	loaders sync.WaitGroup

	mu      sync.Mutex
	frames  []*cachedFrame // oldest first
	loading int
}

type cachedFrame struct {
	frame format.Frame
	buf   *buffer.Buffer
	ready chan struct{}
	err   error
	users int  // the list, the loader and each reader
	spent bool // a reader has come to its end
}

// depth returns how many frames to decode ahead, for all readers together.
func (c *frameCache) depth() int {
	scheme := c.fleet.Newest()
	if c.fleet.Connections(scheme).UsualWait(scheme.Code) < slowWait {
		return fewFrames
	}
	return framesAhead(c.store.FrameSize())
}

func framesAhead(size int) int { return max(fewFrames, aheadBytes/max(size, 1)) }

// find needs c.mu, as does release.
func (c *frameCache) find(f format.Frame) int {
	return slices.IndexFunc(c.frames, func(e *cachedFrame) bool { return e.frame == f })
}

// prefetch starts decoding a frame, unless too many are under way.
func (c *frameCache) prefetch(f format.Frame, depth int) {
	size := c.store.Capacity(f)
	most := framesAhead(size) // it may be much larger than today's frames
	depth = min(depth, most)
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.loading >= depth+keptFrames || c.find(f) >= 0 {
		return
	}
	for len(c.frames) >= depth+keptFrames {
		// The others may still await a reader, and go only when memory demands it.
		i := slices.IndexFunc(c.frames, func(e *cachedFrame) bool { return e.spent })
		if i < 0 && len(c.frames) < most+keptFrames {
			break
		}
		i = max(i, 0)
		c.frames[i].release()
		c.frames = slices.Delete(c.frames, i, i+1)
	}
	e := &cachedFrame{frame: f, buf: buffer.Get(size), ready: make(chan struct{}), users: 2}
	c.frames = append(c.frames, e)
	c.loading++
	c.loaders.Go(func() {
		e.err = c.store.ReadAt(f, e.buf.B, 0)
		close(e.ready)
		c.mu.Lock()
		defer c.mu.Unlock()
		c.loading--
		e.release()
	})
}

func (e *cachedFrame) release() {
	e.users--
	if e.users == 0 {
		e.buf.Release()
	}
}

// copy serves a piece if its frame is here or on its way. One bad stripe spoils
// a whole frame, so after a failure the caller reads just its own part.
func (c *frameCache) copy(p piece) bool {
	c.mu.Lock()
	i := c.find(p.frame)
	if i < 0 {
		c.mu.Unlock()
		return false
	}
	e := c.frames[i]
	e.users++
	e.spent = e.spent || p.off+len(p.out) > len(e.buf.B)-walkSlack
	c.mu.Unlock()

	<-e.ready
	ok := e.err == nil && p.off+len(p.out) <= len(e.buf.B)
	if ok {
		copy(p.out, e.buf.B[p.off:])
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	e.release()
	return ok
}
