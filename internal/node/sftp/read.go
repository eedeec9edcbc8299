package sftp

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"slices"
	"sync"
	"time"

	"github.com/hashicorp/golang-lru/v2/simplelru"
	protocol "github.com/pkg/sftp"

	"github.com/lrcfs/lrcfs/internal/node"
)

const (
	maxHandles = 64
	// The library holds a listing in memory. This allows for over a million files.
	maxListing = 256 << 20
	// spareNames allows for entries that are no files, and for a look at the claims meanwhile.
	spareNames    = 256
	filesPerVisit = 1000
)

type file = protocol.File

// ReadAt keeps as many requests under way as the range takes.
func (n *Node) ReadAt(name string, p []byte, off int64) (count int, err error) {
	err = n.onFile("read", name, func(s *session) error {
		if off < 0 || off+int64(len(p)) < 0 {
			return fs.ErrInvalid
		}
		return s.read(func(l *link) error {
			h, err := l.handles.get(l, s.path(name))
			if err != nil {
				return err
			}
			defer l.handles.release(h)
			count, err = readFully(h.file, p, off)
			return err
		})
	})
	if err == nil && count < len(p) {
		return count, io.EOF
	}
	return count, err
}

// readFully stops short only at the end of the file. The library takes any short answer
// for that, although a server may send less than it is asked for.
func readFully(f *file, p []byte, off int64) (count int, err error) {
	for count < len(p) {
		n, err := f.ReadAt(p[count:], off+int64(count))
		count += n
		atEnd := err == io.EOF //nolint:errorlint // a link that drops gives an error that wraps it
		if err != nil && !atEnd {
			return 0, err
		}
		if n == 0 {
			break
		}
	}
	return count, nil
}

// Get returns a whole file.
func (n *Node) Get(name string, limit int64) (data []byte, err error) {
	err = n.onFile("read", name, func(s *session) error {
		return s.read(func(l *link) error {
			f, err := l.Open(s.path(name))
			if err != nil {
				return err
			}
			defer closeLater(f)
			st, err := f.Stat()
			switch {
			case err != nil:
				return err
			case !st.Mode().IsRegular():
				return fs.ErrNotExist
			case st.Size() > limit || st.Size() < 0:
				return node.ErrTooLarge
			}
			data = make([]byte, st.Size())
			count, err := readFully(f, data, 0)
			data = data[:count]
			return err
		})
	})
	return data, err
}

// closeLater spares the caller a round trip. Only a sync promises anything.
func closeLater(f *file) { go f.Close() }

// Uncache makes the next read open the file anew. The server's own cache is out of reach.
func (n *Node) Uncache(name string) error {
	return n.onFile("uncache", name, func(s *session) error {
		if l := s.link.Load(); l != nil {
			l.handles.drop(s.path(name))
		}
		return nil
	})
}

// Scan has to read the whole directory, whatever the scope.
func (n *Node) Scan(scope node.Scope, visit func([]node.File) error) error {
	s, err := n.attached()
	var files []node.File
	if err == nil {
		files, err = s.files(scope)
	}
	if err != nil && !errors.Is(err, node.ErrTooMany) && !errors.Is(err, node.ErrOffline) {
		err = offline(err.Error())
	}
	if err != nil {
		return fmt.Errorf("listing: %w", err)
	}
	for some := range slices.Chunk(files, filesPerVisit) {
		if err := visit(some); err != nil {
			return err
		}
	}
	return visit(nil)
}

func (s *session) files(scope node.Scope) (files []node.File, _ error) {
	s.listing.Lock()
	defer s.listing.Unlock()
	atMost := scope.AtMost
	if scope.From != "" {
		atMost = 0
	}
	var entries []fs.FileInfo
	if err := s.read(func(l *link) (err error) {
		entries, err = list(l, s.dir, atMost)
		return err
	}); err != nil {
		return nil, err
	}
	for _, e := range entries {
		if e.Mode().IsRegular() && e.Name() >= scope.From && e.Name() != node.LockName && checkName(e.Name()) == nil && e.Size() >= 0 {
			files = append(files, node.File{Name: e.Name(), Size: e.Size()})
		}
	}
	if scope.Exceeded(len(files)) {
		return nil, node.ErrTooMany
	}
	return files, nil
}

// list gives up once a directory is sure to have more than atMost files, unless that is 0.
func list(l *link, dir string, atMost int) ([]fs.FileInfo, error) {
	ctx, cancel := context.WithCancelCause(context.Background())
	defer cancel(nil)
	names, bytes := l.watch.names.Load(), l.watch.listed.Load()
	go func() {
		for tick := time.Tick(20 * time.Millisecond); ctx.Err() == nil; <-tick {
			if atMost > 0 && l.watch.names.Load()-names > int64(atMost+spareNames) {
				cancel(node.ErrTooMany)
			}
			if l.watch.listed.Load()-bytes > maxListing {
				cancel(offline("the server's listing has no end"))
			}
		}
	}()
	entries, err := l.ReadDirContext(ctx, dir)
	if errors.Is(err, context.Canceled) {
		return nil, context.Cause(ctx)
	}
	return entries, err
}

// handles keeps recently read files open, which saves two round trips a read.
type handles struct {
	mu    sync.Mutex
	open  *simplelru.LRU[string, *handle]
	drops int // lets get refuse to keep a file that was opened before a drop
}

type handle struct {
	*file
	users int // the cache is one
}

func newHandles() *handles {
	open, _ := simplelru.NewLRU(maxHandles, func(_ string, h *handle) { h.release() }) // fails only for a size below 1
	return &handles{open: open}
}

// release needs handles.mu.
func (h *handle) release() {
	h.users--
	if h.users == 0 {
		closeLater(h.file)
	}
}

func (c *handles) get(l *link, path string) (*handle, error) {
	c.mu.Lock()
	h, ok := c.open.Get(path)
	if ok {
		h.users++
	}
	drops := c.drops
	c.mu.Unlock()
	if ok {
		return h, nil
	}
	f, err := l.Open(path)
	if err != nil {
		return nil, err
	}
	h = &handle{f, 1}
	c.mu.Lock()
	defer c.mu.Unlock()
	if drops == c.drops && !c.open.Contains(path) {
		h.users++
		c.open.Add(path, h)
	}
	return h, nil
}

func (c *handles) release(h *handle) {
	c.mu.Lock()
	defer c.mu.Unlock()
	h.release()
}

func (c *handles) drop(path string) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.drops++
	c.open.Remove(path)
}

func (c *handles) dropAll() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.drops++
	c.open.Purge()
}
