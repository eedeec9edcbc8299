package fs

import (
	"errors"
	"fmt"
	"regexp"
	"strings"

	"github.com/rs/zerolog"
)

// Options configures a mount.
type Options struct {
	// Source is the device that mount and df show.
	Source string
	// Options are mount options, as ParseOptions accepts them.
	Options []string
	// ReadOnly mounts read-only, whatever Options says.
	ReadOnly bool
	// Passfile is the value of the option passfile. It is for the caller, which
	// opens the volume.
	Passfile string
	// Log receives complaints about the connection to the kernel.
	Log zerolog.Logger
}

// ParseOptions checks comma-separated lists of mount options, as given to -o or
// in fstab. It fills in Options, and ReadOnly and Passfile as they say.
func ParseOptions(lists ...string) (Options, error) {
	o := Options{Options: splitOptions(lists)}
	flags, err := o.flags()
	if err != nil {
		return Options{}, err
	}
	o.ReadOnly, o.Passfile = flags.readOnly, flags.passfile
	return o, nil
}

// mountFlags is what mount options decide. The zero value is the default.
type mountFlags struct {
	readOnly, dev, suid, noExec, allowOther bool
	passfile                                string
	syncfs                                  when
}

type when int

const (
	never when = iota
	wherePossible
	always
)

func (o Options) flags() (mountFlags, error) {
	var f mountFlags
	for _, option := range splitOptions(o.Options) {
		if path, ok := strings.CutPrefix(option, "passfile="); ok {
			f.passfile = strings.Trim(path, `"`)
			if f.passfile == "" {
				return mountFlags{}, errors.New("the mount option passfile= names no file")
			}
			continue
		}
		switch option {
		case "ro", "rw":
			f.readOnly = option == "ro"
		case "dev", "nodev":
			f.dev = option == "dev"
		case "suid", "nosuid":
			f.suid = option == "suid"
		case "exec", "noexec":
			f.noExec = option == "noexec"
		case "allow_other":
			f.allowOther = true
		case "syncfs":
			f.syncfs = always
		case "syncfs=auto":
			f.syncfs = wherePossible
		case "nosyncfs":
			f.syncfs = never
		default:
			if !hasNoEffect(option) {
				return mountFlags{}, fmt.Errorf("unknown mount option %q; lrcfs knows ro, rw, allow_other, passfile=FILE, "+
					"[no]syncfs, syncfs=auto, [no]dev, [no]suid, [no]exec and the usual fstab options such as nofail", option)
			}
		}
	}
	f.readOnly = f.readOnly || o.ReadOnly
	return f, nil
}

// hasNoEffect reports whether option is meant for mount(8) or systemd, asks for
// what is always so, or is about access times, which reads never update.
func hasNoEffect(option string) bool {
	switch option {
	case "defaults", "auto", "noauto", "nofail", "_netdev",
		"user", "nouser", "users", "owner", "group",
		"async", "default_permissions", "nomand", "silent", "loud",
		"atime", "noatime", "diratime", "nodiratime", "relatime", "norelatime",
		"nostrictatime", "lazytime", "nolazytime":
		return true
	}
	return strings.HasPrefix(option, "x-") || strings.HasPrefix(option, "X-") ||
		strings.HasPrefix(option, "comment=") || strings.HasPrefix(option, "user=")
}

// optionSyntax runs up to a comma that is outside double quotes, as in mount(8).
var optionSyntax = regexp.MustCompile(`([^,"]|"[^"]*"?)+`)

func splitOptions(lists []string) (options []string) {
	for _, list := range lists {
		options = append(options, optionSyntax.FindAllString(list, -1)...)
	}
	return options
}
