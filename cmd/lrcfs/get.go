package main

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"github.com/spf13/cobra"

	fuse "github.com/lrcfs/lrcfs/fs"
	"github.com/lrcfs/lrcfs/internal/hostfs"
	"github.com/lrcfs/lrcfs/internal/service"
	"github.com/lrcfs/lrcfs/internal/text"
)

// A getResult is what get prints. Its keys are a promise.
type getResult struct {
	Files       int          `json:"files"`
	CopiedBytes int64        `json:"copied_bytes"`
	Failed      []getFailure `json:"failed"`
	Warnings    []string     `json:"warnings,omitempty"`
}

type getFailure struct {
	Path   string `json:"path"`
	Reason string `json:"reason"`
}

func newGet() *cobra.Command {
	var from source
	cmd := &cobra.Command{
		Use:   "get CONFIG PATH DEST",
		Short: "Copy a file or a tree out of the volume, with no mount",
		Long: `Copy PATH out of the volume as DEST, keeping what cp -a keeps. DEST is the copy
itself, and - is standard output. A tree is merged into a directory that exists.
It needs no FUSE, and changes nothing on the nodes. A file that cannot be read
whole is named and left out, and makes the exit status 1.`,
		Example: "  lrcfs get vol.json / restored\n  lrcfs get --snapshot monday vol.json notes.txt - | less",
		Args:    cobra.ExactArgs(3),
		RunE: func(cmd *cobra.Command, args []string) error {
			name := inVolume(args[1])
			if args[2] == "-" {
				if wantsJSON(cmd) {
					return service.UsageError("the file takes standard output; leave out --json")
				}
				return from.read(cmd, args[0], func(tree fs.FS) error { return printFile(tree, name) })
			}
			dest, err := checkDestination(args[0], args[2])
			if err != nil {
				return err
			}
			return from.read(cmd, args[0], func(tree fs.FS) error {
				result, err := copyOut(tree, name, dest)
				warn(result.Warnings)
				if err != nil {
					return errors.Join(failIf(result.problems()), err)
				}
				return errors.Join(report(cmd, result, func(getResult) string { return "" }), failIf(result.problems()))
			})
		},
	}
	from.addFlags(cmd)
	return addJSONFlag(cmd)
}

func (r getResult) problems() (lines []string) {
	if len(r.Failed) > 0 {
		lines = append(lines, count(len(r.Failed), "file")+" could not be copied:")
	}
	for _, f := range r.Failed {
		lines = append(lines, text.Line("  "+f.Path+": "+f.Reason))
	}
	return lines
}

func printFile(tree fs.FS, name string) error {
	f, err := tree.Open(name)
	if err != nil {
		return err
	}
	defer f.Close()
	info, err := f.Stat()
	if err != nil {
		return err
	}
	if !info.Mode().IsRegular() {
		return service.UsageError(fmt.Sprintf("%q is no regular file, so it cannot go to standard output; name a DEST", name))
	}
	// Bare, or os.File would copy through a small buffer of its own.
	_, err = io.CopyBuffer(struct{ io.Writer }{os.Stdout}, f, make([]byte, copyBuffer))
	return err
}

// A destination is where a copy goes.
type destination struct {
	path    string // absolute, with no link before its last element
	isDir   bool   // it was typed as a directory
	inMount bool   // it is in a mount of the very volume that is read
}

// checkDestination refuses what could harm the volume, and what is more likely a
// slip than meant: to replace /dev/null, or to write through a link that an
// earlier copy made.
func checkDestination(configPath, typed string) (destination, error) {
	if typed == "" {
		return destination{}, service.UsageError("DEST is empty; name a file or a directory, or - for standard output")
	}
	cfg, err := service.LoadConfig(configPath)
	if err != nil {
		return destination{}, err
	}
	dest := destination{path: hostfs.ResolveParent(typed), isDir: strings.HasSuffix(typed, "/") || strings.HasSuffix(typed, "/.")}
	if dest.isDir {
		dest.path = hostfs.Resolve(typed)
	}
	info, err := os.Lstat(dest.path)
	if err == nil && !info.IsDir() && !info.Mode().IsRegular() {
		return dest, service.UsageError(fmt.Sprintf("%q is a link or a special file; name another DEST, or end a link to a directory with /", typed))
	}
	if strings.HasPrefix(cfg.Path+"/", dest.path+"/") {
		return dest, service.UsageError(fmt.Sprintf("the copy could replace the configuration %q; name a new file or directory as DEST", cfg.Path))
	}
	for dir := dest.path; dir != "/"; dir = filepath.Dir(dir) {
		mounted, ok, _ := fuse.Mounted(dir) // without a mount table there is no FUSE either
		dest.inMount = dest.inMount || ok && mounted == cfg.Path
	}
	return dest, cfg.CheckApart("DEST", dest.path, "copy to a place apart from the nodes and the index")
}
