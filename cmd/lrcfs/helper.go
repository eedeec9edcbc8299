package main

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"

	"github.com/spf13/cobra"

	"github.com/lrcfs/lrcfs/fs"
	"github.com/lrcfs/lrcfs/internal/hostfs"
	"github.com/lrcfs/lrcfs/internal/service"
)

// mount(8) and umount(8) run this program through links of these names.
const (
	mountHelperName   = "mount.fuse.lrcfs"
	unmountHelperName = "umount.fuse.lrcfs"
	// The option syncfs changes the type of the mount.
	blockUnmountHelperName = "umount.fuseblk.lrcfs"
)

// helperFor returns the command to run if mount(8) or umount(8) is the caller.
func helperFor(args []string) *cobra.Command {
	switch name := filepath.Base(args[0]); {
	case name == unmountHelperName, name == blockUnmountHelperName:
		return newUnmountHelper()
	case name == mountHelperName:
		return newMountHelper()
	case len(args) == 5 && filepath.IsAbs(args[1]) && args[3] == "-o":
		return newMountHelper() // without the link, mount.fuse runs lrcfs CONFIG DIR -o OPTIONS
	}
	return nil
}

// helperStatus turns our exit status into that of mount(8).
func helperStatus(code int) int {
	switch code {
	case 0:
		return 0
	case 2:
		return 1
	}
	return 32
}

func newHelper(use, short string, args int) *cobra.Command {
	cmd := &cobra.Command{Use: use, Short: short, Args: cobra.ExactArgs(args), SilenceErrors: true, SilenceUsage: true}
	cmd.Flags().BoolP("no-mtab", "n", false, "ignored")
	cmd.Flags().BoolP("verbose", "v", false, "ignored")
	cmd.Flags().StringP("types", "t", "", "ignored")
	return cmd
}

func newMountHelper() *cobra.Command {
	var r mountRequest
	cmd := newHelper(mountHelperName+" CONFIG DIR", "Mount an lrcfs volume for mount(8), and return when it is ready", 2)
	cmd.Flags().StringArrayVarP(&r.options, "options", "o", nil, "a `LIST` of mount options")
	cmd.Flags().BoolVarP(&r.checkOnly, "fake", "f", false, "only check the configuration and the options")
	addPassfileFlag(cmd)
	cmd.Flags().BoolP("sloppy", "s", false, "ignored")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if os.Geteuid() == 0 { // these are mount(8)'s defaults, so it passes only their opposites
			r.options = append([]string{"dev,suid"}, r.options...)
		}
		if r.doneAlready(args[0], args[1]) {
			warn([]string{fmt.Sprintf("the volume is mounted at %q already, and stays as it is", args[1])})
			return nil
		}
		return r.run(cmd, args)
	}
	return cmd
}

// doneAlready stands in for mount -a, which does not know a mount with the option
// syncfs for its own, since that has a loop device as its source.
func (r *mountRequest) doneAlready(config, dir string) bool {
	o, err := fs.ParseOptions(r.options...)
	if err != nil || r.checkOnly || !slices.Contains(o.Options, "syncfs") && !slices.Contains(o.Options, "syncfs=auto") {
		return false
	}
	if fs.ClearDead(dir) != nil {
		return false
	}
	source, mounted, _ := fs.Mounted(dir)
	return mounted && source == hostfs.Resolve(config)
}

// newUnmountHelper makes umount wait for the last commit, which the kernel does
// not. Whoever unplugs the disks next relies on that.
func newUnmountHelper() *cobra.Command {
	cmd := newHelper(unmountHelperName+" DIR", "Unmount an lrcfs volume for umount(8), and return when everything is durable", 1)
	lazy := cmd.Flags().BoolP("lazy", "l", false, "detach it now, and serve open files until they are closed")
	force := cmd.Flags().BoolP("force", "f", false, "unmount it even if the last changes cannot be stored")
	cmd.Flags().BoolP("read-only", "r", false, "ignored")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		dir := hostfs.Resolve(args[0])
		switch {
		case *lazy:
			return fs.Detach(dir)
		case *force:
			return fs.Unmount(dir)
		default:
			return service.Unmount(cmd.Context(), dir)
		}
	}
	return cmd
}
