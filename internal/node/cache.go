package node

import (
	"sync"
	"sync/atomic"

	"github.com/hashicorp/golang-lru/v2/simplelru"
	"golang.org/x/sys/unix"
)

// A node keeps from minCached to maxCached files open for reading. Each is
// looked at again whenever the directory changes, which bounds their number.
const minCached, maxCached = 16, 1024

// cached counts them over all nodes.
var cached atomic.Int64

// scarce reports whether they have taken half of what the process may open.
func scarce() bool {
	var limit unix.Rlimit
	return unix.Getrlimit(unix.RLIMIT_NOFILE, &limit) != nil || uint64(cached.Load()) >= limit.Cur/2
}

// A readCache keeps recently read files open. Its lock is never held across a
// system call: even a close can take long, if it frees a deleted file.
type readCache struct {
	mu     sync.Mutex
	files  *simplelru.LRU[string, *descriptor]
	drops  uint64 // lets add refuse a file that was opened before a drop
	closed bool
}

func newReadCache() *readCache {
	files, _ := simplelru.NewLRU[string, *descriptor](maxCached, nil) // fails only for a size below 1
	return &readCache{files: files}
}

// get returns a retained descriptor, or else nil and a ticket for add.
func (c *readCache) get(name string) (f *descriptor, ticket uint64) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if f, ok := c.files.Get(name); ok && f.retain() {
		return f, 0
	}
	return nil, c.drops
}

// add keeps f, unless its name may have changed hands since the ticket.
func (c *readCache) add(name string, f *descriptor, ticket uint64) {
	var evicted *descriptor
	room := maxCached
	if scarce() {
		room = minCached
	}
	c.mu.Lock()
	if !c.closed && ticket == c.drops && !c.files.Contains(name) && f.retain() {
		if c.files.Len() >= room {
			_, evicted, _ = c.files.RemoveOldest()
		}
		cached.Add(1)
		c.files.Add(name, f)
	}
	c.mu.Unlock()
	if evicted != nil {
		forget(evicted)
	}
}

func (c *readCache) drop(name string) {
	c.mu.Lock()
	f, ok := c.files.Peek(name)
	c.files.Remove(name)
	c.drops++
	c.mu.Unlock()
	if ok {
		forget(f)
	}
}

// dropStale forgets the files that dir no longer holds under their names.
func (c *readCache) dropStale(dir *descriptor) {
	c.mu.Lock()
	names, files := c.files.Keys(), c.files.Values()
	c.drops++
	c.mu.Unlock()
	for i, name := range names {
		var st unix.Stat_t
		if dir.statEntry(name, &st) != nil || idOf(&st) != files[i].id {
			c.drop(name)
		}
	}
}

func (c *readCache) close() {
	c.mu.Lock()
	files := c.files.Values()
	c.files.Purge()
	c.closed = true
	c.mu.Unlock()
	for _, f := range files {
		forget(f)
	}
}

func forget(f *descriptor) {
	cached.Add(-1)
	f.release()
}
