// Package s3 keeps a node under a prefix of a bucket in an S3 object store.
// Whatever keeps the store from giving a clear answer is node.ErrOffline, so a
// node never looks empty because it could not be asked.
package s3

import (
	"cmp"
	"fmt"
	"io/fs"
	"strings"
	"sync"
	"time"

	"github.com/cespare/xxhash/v2"

	"github.com/lrcfs/lrcfs/internal/config"
	"github.com/lrcfs/lrcfs/internal/node"
	"github.com/lrcfs/lrcfs/internal/node/lease"
)

// Options configure a Node.
type Options struct {
	// Timeout bounds a call that makes no progress, with its retries; 30 s if zero.
	Timeout time.Duration
	// Getenv finds the credentials; in the process's environment if nil.
	Getenv func(string) string
	// Reader leaves the lease alone until something is to be changed.
	Reader bool
	// Release1 reports whether release 1 could write to a node, given the content of its
	// record Identity, or nil if there is none.
	Release1 func(identity []byte) bool
	Identity string
	// Host is this one if nil.
	Host *lease.Host
}

// A Node is a node.Node in an object store.
type Node struct {
	location string
	options  Options
	store    *store

	mu     sync.Mutex
	tenure *tenure // nil unless attached
}

var _ node.Node = (*Node)(nil)

// New sends no request, and reads no credentials yet.
func New(location string, o Options) (*Node, error) {
	place, err := config.ParseS3(location)
	if err != nil {
		return nil, err
	}
	o.Host = cmp.Or(o.Host, lease.ThisHost())
	s, err := newStore(place, o.Getenv, cmp.Or(o.Timeout, 30*time.Second))
	if err != nil {
		return nil, err
	}
	return &Node{location: location, options: o, store: s}, nil
}

// Remote is true.
func (n *Node) Remote() bool { return true }

// InMemory implements node.Node.
func (n *Node) InMemory() bool { return false }

// Location returns the location as it was written.
func (n *Node) Location() string { return n.location }

// Appends is false: an object is written once.
func (n *Node) Appends() bool { return false }

// TryReadAt is false: every read waits for the network.
func (n *Node) TryReadAt(string, []byte, int64) bool { return false }

// Uncache does nothing: every read asks the store.
func (n *Node) Uncache(string) error { return nil }

// CheckWrite does nothing: renewing the lease is a write already.
func (n *Node) CheckWrite() error { return nil }

// Probe takes a writer's lease, unless the prefix is empty. An absent bucket is
// offline, since it may be a slip or a store that is starting.
func (n *Node) Probe() (node.Info, error) {
	if err := n.attach(false); err != nil {
		return node.Info{}, err
	}
	fingerprint := xxhash.Sum64String(n.store.place.Host()+"/"+n.store.place.Bucket) | 1
	return node.Info{Exists: true, Filesystem: fingerprint, Free: node.Unlimited}, nil
}

// Make takes the lease. It never makes a bucket, whose settings are its owner's choice.
func (n *Node) Make() error { return n.attach(true) }

func (n *Node) attach(making bool) (err error) {
	if err := n.store.loadKeys(); err != nil {
		return err
	}
	n.mu.Lock()
	if n.tenure == nil {
		n.tenure, err = newTenure(n.store, n.options)
	}
	t := n.tenure
	n.mu.Unlock()
	if err != nil || n.options.Reader && !making {
		return err
	}
	return t.attach(making)
}

// attached returns the tenure, whose end cuts calls short.
func (n *Node) attached() (*tenure, error) {
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.tenure == nil {
		return nil, node.ErrOffline
	}
	return n.tenure, nil
}

// call gives fn the deadline of one call.
func (n *Node) call(fn func(call, *tenure) error) error {
	t, err := n.attached()
	if err != nil {
		return err
	}
	return t.do(t.ctx, func(c call) error { return fn(c, t) })
}

// onFile makes a call on one file.
func (n *Node) onFile(op, name string, fn func(call, *tenure) error) error {
	err := checkName(name)
	if err == nil {
		err = n.call(fn)
	}
	return describe(op, name, err)
}

// change makes a call that needs the lease. One that outlasts the lease is not
// acknowledged, as the next writer may not have seen it.
func (n *Node) change(op, name string, fn func(call, *tenure) error) error {
	return n.onFile(op, name, func(c call, t *tenure) error {
		if err := t.hold(); err != nil {
			return err
		}
		c.putOffDeadline(0)
		if err := fn(c, t); err != nil {
			return err
		}
		return t.hold()
	})
}

// checkName keeps callers away from the objects that are no files.
func checkName(name string) error {
	if _, _, isVersion := parseVersion(name); isVersion || name == leaseName || strings.HasPrefix(name, lease.Prefix) {
		return fs.ErrInvalid
	}
	return node.CheckName(name)
}

func describe(op, name string, err error) error {
	if err == nil {
		return nil
	}
	return &fs.PathError{Op: op, Path: name, Err: err}
}

// Scan gives each page the deadline of one call.
func (n *Node) Scan(scope node.Scope, visit func([]node.File) error) error {
	seen, count := map[string]bool{}, 0
	for token := ""; !seen[token]; {
		seen[token] = true
		var files []node.File
		err := n.call(func(c call, _ *tenure) (err error) {
			files, token, err = c.page(scope.From, token, pageSize)
			return err
		})
		if err != nil {
			return fmt.Errorf("listing: %w", err)
		}
		count += len(files)
		if scope.Exceeded(count) {
			return node.ErrTooMany
		}
		if err := visit(files); err != nil || token == "" {
			return err
		}
	}
	return fmt.Errorf("listing: %w", offline("the pages of the store's listing go round in a circle"))
}

// Get returns a whole object.
func (n *Node) Get(name string, limit int64) (data []byte, err error) {
	err = n.onFile("read", name, func(c call, t *tenure) error {
		if isRecord(name) {
			data, err = t.getRecord(c, name, limit)
			return err
		}
		o, err := c.get(name, limit)
		data = o.data
		return err
	})
	return data, err
}

// Put replaces an object.
func (n *Node) Put(name string, data []byte) error {
	return n.change("write", name, func(c call, t *tenure) error {
		if isRecord(name) {
			return t.putRecord(c, name, data)
		}
		return c.put(name, [][]byte{data}, condition{})
	})
}

// Remove deletes an object.
func (n *Node) Remove(name string) error {
	return n.change("remove", name, func(c call, t *tenure) error {
		if isRecord(name) {
			return t.removeRecord(c, name)
		}
		return c.remove(name)
	})
}

// Close ends the calls under way and hands the lease back. If the store cannot
// be told, the lease runs out by itself.
func (n *Node) Close() error {
	n.mu.Lock()
	t := n.tenure
	n.tenure = nil
	n.mu.Unlock()
	if t != nil {
		t.close()
	}
	n.store.transport.CloseIdleConnections()
	return nil
}
