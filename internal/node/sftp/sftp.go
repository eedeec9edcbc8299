// Package sftp keeps a node in a directory on another machine, which it reaches through
// the system's ssh, and so with the user's own keys, agent and known hosts. Whatever keeps
// the server from giving a clear answer is node.ErrOffline, so a node never looks empty
// because it could not be asked.
package sftp

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"sync"
	"time"

	"github.com/lrcfs/lrcfs/internal/config"
	"github.com/lrcfs/lrcfs/internal/node"
	"github.com/lrcfs/lrcfs/internal/node/lease"
)

// Options configure a Node.
type Options struct {
	// Timeout bounds the wait for the server's next answer; 30 s if zero.
	Timeout time.Duration
	// Reader leaves the lease alone until something is to be changed.
	Reader bool
	// Host is this one if nil.
	Host *lease.Host
}

// A Node is a node.Node on an SFTP server.
type Node struct {
	location string
	place    config.SFTP
	options  Options

	mu      sync.Mutex
	session *session // nil unless attached
}

var _ node.Node = (*Node)(nil)

// New starts no ssh yet.
func New(location string, o Options) (*Node, error) {
	place, err := config.ParseSFTP(location)
	if err != nil {
		return nil, err
	}
	o.Timeout, o.Host = cmp.Or(o.Timeout, 30*time.Second), cmp.Or(o.Host, lease.ThisHost())
	return &Node{location: location, place: place, options: o}, nil
}

// Location returns the location as it was written.
func (n *Node) Location() string { return n.location }

// Appends is true.
func (n *Node) Appends() bool { return true }

// Remote is true.
func (n *Node) Remote() bool { return true }

// InMemory implements node.Node.
func (n *Node) InMemory() bool { return false }

// TryReadAt is false: every read waits for the network.
func (n *Node) TryReadAt(string, []byte, int64) bool { return false }

func (n *Node) attach() (s *session, err error) {
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.session == nil {
		n.session, err = newSession(n.place, n.options)
	}
	return n.session, err
}

// Probe takes a writer's lease, unless the directory is absent or empty.
func (n *Node) Probe() (node.Info, error) {
	s, err := n.attach()
	if err != nil {
		return node.Info{}, err
	}
	info, err := s.probe()
	if err == nil && info.Exists && !n.options.Reader {
		err = s.lease.HoldUnlessEmpty()
		// A node that cannot take the claim can still be read, and one that is full has to be emptied.
		if errno, ok := refusalIn(err); ok {
			info.Refusal, err = errno, nil
		} else if isFull(err) {
			info.Free, err = 0, nil
		}
	}
	if err != nil && !errors.Is(err, node.ErrLocked) && !errors.Is(err, node.ErrOffline) && !node.HostFault(err) {
		err = offline(err.Error())
	}
	return info, err
}

// Make makes the directory, for its owner alone, and takes the lease.
func (n *Node) Make() error {
	s, err := n.attach()
	if err == nil {
		err = s.use(func(l *link) error { return makeDirectory(l, s.dir) })
	}
	if err == nil {
		_, err = s.probe()
	}
	if err == nil {
		err = s.lease.Renew() // whoever emptied the node has removed the claim too
	}
	return err
}

// Close hands the lease back and ends the link, with the calls under way. If the server
// cannot be told, the lease runs out by itself.
func (n *Node) Close() error {
	n.mu.Lock()
	s := n.session
	n.session = nil
	n.mu.Unlock()
	if s != nil {
		s.close()
	}
	return nil
}

func (n *Node) attached() (*session, error) {
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.session == nil {
		return nil, node.ErrOffline
	}
	return n.session, nil
}

// onFile makes a call on one file.
func (n *Node) onFile(op, name string, fn func(*session) error) error {
	s, err := n.attached()
	if err = cmp.Or(checkName(name), err); err == nil {
		err = fn(s)
	}
	return describe(op, name, err)
}

func checkName(name string) error {
	if name == workName {
		return fs.ErrInvalid
	}
	return node.CheckName(name)
}

func describe(op, name string, err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("%s %q: %w", op, name, err)
}
