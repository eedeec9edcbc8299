package config

import (
	"bytes"
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"time"

	"github.com/dustin/go-humanize"

	"github.com/lrcfs/lrcfs/internal/hostfs"
	"github.com/lrcfs/lrcfs/internal/retention"
	"github.com/lrcfs/lrcfs/lrc"
)

type fileForm struct {
	Nodes       []string  `json:"nodes"`
	Index       string    `json:"index,omitempty"`
	Code        *CodeForm `json:"code,omitempty"`
	Rotate      *bool     `json:"rotate,omitempty"`
	Entropy     string    `json:"entropy,omitempty"`
	Metrics     string    `json:"metrics,omitempty"`
	RepairRate  string    `json:"repair_rate,omitempty"`
	ScrubEvery  string    `json:"scrub_every,omitempty"`
	NodeTimeout string    `json:"node_timeout,omitempty"`
	CommitEvery string    `json:"commit_every,omitempty"`

	Snapshots retention.Policy `json:"snapshots,omitzero"`
	OnEvent   []string         `json:"on_event,omitempty"`
}

// CodeForm is lrc.Layout with tags. It is always written whole, since it states
// what the volume keeps secret.
type CodeForm struct {
	Local          lrc.Local   `json:"local"`
	Nodes          int         `json:"-"`
	GroupData      int         `json:"group_data"`
	GroupParity    int         `json:"group_parity"`
	Dimension      int         `json:"dimension"`
	ExposedNodes   int         `json:"exposed_nodes"`
	ExposedRepairs int         `json:"exposed_repairs"`
	Watched        lrc.Watched `json:"watched"`
}

// Create durably writes the file, and its directory if that is absent. It never
// writes over an existing file.
func (c *Config) Create() error {
	data, err := c.render()
	if err != nil {
		return err
	}
	if err := hostfs.MakeDir(c.dir()); err != nil {
		return c.writeError(err)
	}
	err = writeNew(c.Path, data, nil)
	if errors.Is(err, fs.ErrExist) {
		return fault("the file exists already", "choose another name, or move this file away first").in(c.Path)
	}
	if err == nil {
		err = hostfs.SyncDir(c.dir())
	}
	return c.writeError(err)
}

// Replace writes the file atomically and durably. It keeps the old one's mode
// and owner, but not its comments.
func (c *Config) Replace() error {
	data, err := c.render()
	if err != nil {
		return err
	}
	path := hostfs.Resolve(c.Path)
	temporary := filepath.Join(filepath.Dir(path), ".lrcfs-tmp-"+rand.Text())
	old, _ := os.Stat(path) // nil if there is none
	if err := writeNew(temporary, data, old); err != nil {
		return c.writeError(err)
	}
	if err := syscall.Rename(temporary, path); err != nil {
		os.Remove(temporary)
		return c.writeError(err)
	}
	return c.writeError(hostfs.SyncDir(filepath.Dir(path)))
}

func (c *Config) writeError(err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("cannot write %s: %w", escape(c.Path), cause(err))
}

// writeNew makes a synced file, or none. It copies mode and owner from like,
// if that is not nil, as far as the filesystem and our privileges allow.
func writeNew(path string, data []byte, like fs.FileInfo) error {
	f, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o644)
	if err != nil {
		return err
	}
	defer f.Close()
	if like == nil {
		hostfs.HandOver(path)
	} else if st, ok := like.Sys().(*syscall.Stat_t); ok {
		_ = f.Chown(int(st.Uid), int(st.Gid))
		_ = f.Chmod(like.Mode().Perm())
	}
	if _, err = f.Write(data); err == nil {
		err = f.Sync()
	}
	if err != nil {
		os.Remove(path)
	}
	return err
}

// render returns the text of the file, once it is sure that Load will take it.
func (c *Config) render() ([]byte, error) {
	var out bytes.Buffer
	encoder := json.NewEncoder(&out)
	encoder.SetEscapeHTML(false)
	encoder.SetIndent("", "  ")
	if err := encoder.Encode(c.form()); err != nil {
		return nil, c.writeError(err)
	}
	text, err := decodeText(out.Bytes())
	if err == nil {
		err = defaults(c.Path).parse(text)
	}
	if err != nil {
		return nil, err.in(c.Path)
	}
	return out.Bytes(), nil
}

func (c *Config) form() fileForm {
	form := fileForm{Nodes: []string{}, Code: (*CodeForm)(c.Code), Rotate: c.Rotate, Entropy: c.relative(c.Entropy), Metrics: c.Metrics}
	for _, location := range c.Nodes {
		form.Nodes = append(form.Nodes, c.relative(location))
	}
	if c.Index != defaults(c.Path).Index {
		form.Index = c.relative(c.Index)
	}
	if c.RepairRate != 0 {
		form.RepairRate = formatRate(c.RepairRate)
	}
	if c.ScrubEvery != defaultScrubEvery {
		form.ScrubEvery = formatDuration(c.ScrubEvery)
	}
	if c.NodeTimeout != defaultNodeTimeout {
		form.NodeTimeout = formatDuration(c.NodeTimeout)
	}
	if c.CommitEvery != 0 {
		form.CommitEvery = formatDuration(c.CommitEvery)
	}
	form.Snapshots, form.OnEvent = c.Snapshots, c.OnEvent
	return form
}

// relative shortens a path below the file's directory, so that the two can be
// moved together.
func (c *Config) relative(location string) string {
	base := filepath.Dir(hostfs.Resolve(c.Path))
	if below, ok := strings.CutPrefix(location, base+"/"); ok && checkPath(below) == nil && checkNotSCP(below) == nil {
		return below
	}
	return location
}

// formatRate uses a larger unit only if that is exact.
func formatRate(rate int64) string {
	for _, short := range []string{humanize.Bytes(uint64(rate)), humanize.IBytes(uint64(rate))} {
		if parsed, err := humanize.ParseBytes(short); err == nil && parsed == uint64(rate) {
			return strings.ReplaceAll(short, " ", "") + "/s"
		}
	}
	return fmt.Sprint(rate, "B/s")
}

func formatDuration(d time.Duration) string {
	if d != 0 && d%time.Hour == 0 {
		return fmt.Sprint(int64(d/time.Hour), "h")
	}
	return d.String()
}
