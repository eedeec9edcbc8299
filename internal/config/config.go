// Package config reads and writes a volume's configuration file: JSON, in any
// Unicode encoding, with comments and trailing commas allowed. Whatever is wrong
// with one is reported as an *Error. Reading creates nothing.
package config

import (
	"cmp"
	"fmt"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"time"

	"github.com/lrcfs/lrcfs/internal/hostfs"
	"github.com/lrcfs/lrcfs/internal/retention"
	"github.com/lrcfs/lrcfs/lrc"
)

const (
	defaultScrubEvery  = 720 * time.Hour
	defaultNodeTimeout = 30 * time.Second

	remoteCommitEvery = 45 * time.Second
	remoteScrubEvery  = 365 * 24 * time.Hour
)

// Config is a valid configuration with its defaults filled in. Its paths are
// absolute and clean.
type Config struct {
	Path        string        // of the file itself, with symbolic links followed
	Nodes       []string      // directories, and S3 and SFTP locations
	Index       string        // a directory
	Code        *lrc.Layout   // nil if the file names none
	Rotate      *bool         // nil if the file does not say
	Entropy     string        // a device whose bytes are added to the random rows, or empty
	Metrics     string        // an address to listen on, or empty
	RepairRate  int64         // bytes a second; 0 is no limit
	ScrubEvery  time.Duration // 0 is never
	NodeTimeout time.Duration
	CommitEvery time.Duration // 0 if the file does not say
	Snapshots   retention.Policy
	OnEvent     []string // a program and its arguments, or empty

	Author Author // of the text that was read

	written map[string]string // how the directories that look like scp's places were written
}

// An Author is whoever could have written a file.
type Author struct {
	UID    int
	Anyone bool // its mode lets others write
}

// Load reads and checks the file at path.
func Load(path string) (*Config, error) {
	text, author, err := readText(path)
	if err != nil {
		return nil, err.in(path)
	}
	c := defaults(path)
	c.Author = author
	if err := c.parse(text); err != nil {
		return nil, err.in(path)
	}
	return c, nil
}

// New returns a configuration for nodes as they were typed, relative to the
// working directory. It writes nothing. It accepts a single node, which may be
// all that survives of a volume.
func New(path string, nodes []string) (*Config, error) {
	if err := cmp.Or(checkPath(path), checkCount(len(nodes), 1).under("nodes")); err != nil {
		return nil, err.in(path)
	}
	c := defaults(path)
	for i, typed := range nodes {
		if err := c.addNode(typed, hostfs.Resolve(".")); err != nil {
			return nil, err.under(nodeKey(i)).in(path)
		}
	}
	if err := c.checkOverlap(); err != nil {
		return nil, err.in(path)
	}
	return c, nil
}

// defaults follows links to the file, so that all its names mean one volume.
func defaults(path string) *Config {
	path = hostfs.Resolve(path)
	return &Config{
		Path:        path,
		Index:       strings.TrimSuffix(path, ".json") + ".index",
		ScrubEvery:  defaultScrubEvery,
		NodeTimeout: defaultNodeTimeout,
	}
}

func (c *Config) dir() string { return filepath.Dir(c.Path) }

func nodeKey(i int) string { return fmt.Sprintf("nodes[%d]", i) }

func checkCount(nodes, least int) *Error {
	if nodes >= least && nodes <= lrc.MaxNodes {
		return nil
	}
	return fault(fmt.Sprintf("a volume needs 2 to %d nodes, not %d", lrc.MaxNodes, nodes),
		"list one directory for each; ten is a good number")
}

// Rotates reports whether a new generation on these nodes rotates its roles. Users put
// remote nodes in parity roles so that they are not read, which rotation would undo.
func (c *Config) Rotates(l lrc.Layout) bool {
	if c.Rotate != nil {
		return *c.Rotate
	}
	return l.Watched == lrc.WatchAny && !c.HasRemote()
}

// HasRemote reports whether any node is remote.
func (c *Config) HasRemote() bool { return slices.ContainsFunc(c.Nodes, IsRemote) }

// SuitRemote gives a new configuration the keys that keep the bill for remote nodes small.
func (c *Config) SuitRemote() {
	if c.HasRemote() {
		c.CommitEvery, c.ScrubEvery = remoteCommitEvery, remoteScrubEvery
	}
}

// SameSettings reports whether two configurations agree on all but where and how the volume is stored.
func (c *Config) SameSettings(other *Config) bool {
	a, b := *c, *other
	a.Path, a.Index, a.Nodes, a.Code, a.Rotate = b.Path, b.Index, b.Nodes, b.Code, b.Rotate
	a.Author, a.written = b.Author, b.written
	return reflect.DeepEqual(a, b)
}

// CheckRotate refuses rotation for a layout whose secrecy depends on the nodes' roles.
func (c *Config) CheckRotate(l lrc.Layout) error {
	if err := c.checkRotate(l); err != nil {
		return err.in(c.Path)
	}
	return nil
}

func (c *Config) checkRotate(l lrc.Layout) *Error {
	if l.Watched == lrc.WatchAny || !c.Rotates(l) {
		return nil
	}
	problem := fmt.Sprintf(`"watched" is %q, which needs each node to keep its role`, l.Watched)
	return fault(problem, "remove the key").under("rotate")
}

// CheckMountPoint refuses a mount point that would hide a node or the index, or
// that lies inside one.
func (c *Config) CheckMountPoint(dir string) error {
	// A server that starts a program from its own mount can wait for itself.
	if len(c.OnEvent) > 0 && filepath.IsAbs(c.OnEvent[0]) && strings.HasPrefix(hostfs.Resolve(c.OnEvent[0]), dir+"/") {
		return c.Fault("on_event", "the program is inside the mount point", "keep it outside the volume that it reports on")
	}
	return c.CheckApart("the mount point", dir, "mount the volume somewhere else")
}

// CheckApart refuses a path that holds a node or the index, or lies inside one.
func (c *Config) CheckApart(name, path, remedy string) error {
	places := survey(append(c.places(), place{name: name, location: path}))
	given, others := places[len(places)-1], places[:len(places)-1]
	if i := slices.IndexFunc(others, given.overlaps); i >= 0 {
		return c.Fault(others[i].key, given.relationTo(others[i]), remedy)
	}
	return nil
}
