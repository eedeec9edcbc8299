package main

import (
	"errors"
	"fmt"
	"io/fs"
	"path"
	"strings"
	"syscall"
	"text/tabwriter"
	"time"

	"github.com/spf13/cobra"
	"golang.org/x/sys/unix"

	"github.com/lrcfs/lrcfs/internal/text"
)

// A listing is what ls prints. Its keys are a promise.
type listing struct {
	Entries  []listedFile `json:"entries"`
	Problems []string     `json:"problems,omitempty"`
}

type listedFile struct {
	Name     string `json:"name"`
	Type     string `json:"type"`
	Mode     string `json:"mode"`
	Links    uint64 `json:"links"`
	UID      uint32 `json:"uid"`
	GID      uint32 `json:"gid"`
	Size     int64  `json:"size"`
	Modified string `json:"modified"` // no time.Time, whose encoding refuses some years
	Target   string `json:"target,omitempty"`

	stat *syscall.Stat_t
}

var fileKinds = map[uint32]struct{ letter, word string }{
	unix.S_IFREG: {"-", "file"}, unix.S_IFDIR: {"d", "directory"}, unix.S_IFLNK: {"l", "symlink"},
	unix.S_IFIFO: {"p", "fifo"}, unix.S_IFSOCK: {"s", "socket"}, unix.S_IFCHR: {"c", "char-device"}, unix.S_IFBLK: {"b", "block-device"},
}

func newLs() *cobra.Command {
	var from source
	var long bool
	cmd := &cobra.Command{
		Use:   "ls CONFIG [PATH]",
		Short: "List a directory of the volume, with no mount",
		Long: `List a directory of the volume, a name a line. PATH starts at the volume's root.
It needs no FUSE, and changes nothing on the nodes.`,
		Example: "  lrcfs ls vol.json\n  lrcfs ls -l --snapshot monday vol.json photos",
		Args:    cobra.RangeArgs(1, 2),
		RunE: func(cmd *cobra.Command, args []string) error {
			name := "."
			if len(args) > 1 {
				name = inVolume(args[1])
			}
			return from.read(cmd, args[0], func(tree fs.FS) error {
				entries, err := entriesOf(tree, name)
				if !long && !wantsJSON(cmd) {
					return errors.Join(report(cmd, entries, describeNames), err)
				}
				if err != nil && len(entries) == 0 {
					return err
				}
				list := examine(tree, entries, err)
				if err := cmd.Context().Err(); err != nil {
					return err
				}
				return errors.Join(report(cmd, list, describeListing), failIf(list.Problems))
			})
		},
	}
	cmd.Flags().BoolVarP(&long, "long", "l", false, "also show modes, owners, sizes and times")
	from.addFlags(cmd)
	return addJSONFlag(cmd)
}

type namedEntry struct {
	fs.DirEntry
	path string
}

// entriesOf lists a directory, or names anything else. After an error it returns
// what it could read.
func entriesOf(tree fs.FS, name string) (named []namedEntry, err error) {
	info, err := fs.Lstat(tree, name)
	if err != nil {
		return nil, err
	}
	target, err := fs.Stat(tree, name)
	if err == nil && target.IsDir() {
		info = target
	}
	if !info.IsDir() {
		return []namedEntry{{fs.FileInfoToDirEntry(info), name}}, nil
	}
	entries, err := fs.ReadDir(tree, name)
	for _, e := range entries {
		named = append(named, namedEntry{e, path.Join(name, e.Name())})
	}
	return named, err
}

func describeNames(entries []namedEntry) string {
	var b strings.Builder
	for _, e := range entries {
		fmt.Fprintln(&b, text.Line(e.Name()))
	}
	return b.String()
}

// examine goes on past entries that cannot be read.
func examine(tree fs.FS, entries []namedEntry, listErr error) listing {
	list := listing{Entries: []listedFile{}}
	if listErr != nil {
		list.Problems = append(list.Problems, text.Line(listErr.Error()))
	}
	for _, e := range entries {
		file, err := examineEntry(tree, e)
		if err != nil {
			list.Problems = append(list.Problems, text.Line(err.Error()))
			continue
		}
		list.Entries = append(list.Entries, file)
	}
	return list
}

func examineEntry(tree fs.FS, e namedEntry) (listedFile, error) {
	info, err := e.Info()
	if err != nil {
		return listedFile{}, err
	}
	var target string
	if info.Mode().Type() == fs.ModeSymlink {
		target, err = fs.ReadLink(tree, e.path)
	}
	st := statOf(info)
	return listedFile{
		Name: text.Unicode(e.Name()), Type: fileKinds[st.Mode&unix.S_IFMT].word, Mode: fmt.Sprintf("%04o", st.Mode&^unix.S_IFMT),
		Links: widen(st.Nlink), UID: st.Uid, GID: st.Gid, Size: st.Size,
		Modified: info.ModTime().Format(time.RFC3339Nano), Target: text.Unicode(target), stat: st,
	}, err
}

func statOf(info fs.FileInfo) *syscall.Stat_t { return info.Sys().(*syscall.Stat_t) }

// widen takes a field whose width differs between amd64 and arm64.
func widen[T uint32 | uint64](n T) uint64 { return uint64(n) }

func describeListing(list listing) string {
	var b strings.Builder
	table := tabwriter.NewWriter(&b, 0, 0, 0, ' ', tabwriter.AlignRight)
	for _, f := range list.Entries {
		size, name := fmt.Sprint(f.Size), f.Name
		kind := f.stat.Mode & unix.S_IFMT
		if kind == unix.S_IFCHR || kind == unix.S_IFBLK {
			size = fmt.Sprintf("%d,%d", unix.Major(f.stat.Rdev), unix.Minor(f.stat.Rdev))
		}
		if f.Target != "" {
			name += " -> " + f.Target
		}
		modified := time.Unix(f.stat.Mtim.Unix()).Format(time.DateTime)
		fmt.Fprintf(table, "%s\t %d\t %d\t %d\t %s\t %s\t %s\n", modeLetters(f.stat.Mode), f.Links, f.UID, f.GID, size, modified, text.Line(name))
	}
	_ = table.Flush() // a Builder takes everything
	return b.String()
}

// modeLetters writes a mode as ls(1) does, which fs.FileMode does not.
func modeLetters(mode uint32) string {
	letters := []byte(fs.FileMode(mode).Perm().String())
	for _, special := range []struct {
		bit           uint32
		at            int
		with, without byte // the permission to execute
	}{{unix.S_ISUID, 3, 's', 'S'}, {unix.S_ISGID, 6, 's', 'S'}, {unix.S_ISVTX, 9, 't', 'T'}} {
		switch {
		case mode&special.bit == 0:
		case letters[special.at] == 'x':
			letters[special.at] = special.with
		default:
			letters[special.at] = special.without
		}
	}
	return fileKinds[mode&unix.S_IFMT].letter + string(letters[1:])
}
