package fs

import (
	"cmp"
	"errors"
	"fmt"
	"os"

	"github.com/rs/zerolog"
	"golang.org/x/sys/unix"
)

// This file and fusermount.go make the mount, rather than go-fuse, which leaks
// root's connection to child processes and drops the reason for a refusal.

const (
	subtype = "lrcfs"
	fsType  = "fuse." + subtype
)

// attach mounts a new FUSE connection on dir and returns its descriptor.
func attach(dir, source string, f mountFlags, log zerolog.Logger) (fd int, err error) {
	if err := checkMountPoint(dir); err != nil {
		return -1, err
	}
	source = cmp.Or(source, subtype)
	if f.syncfs != never {
		switch fd, err := attachBlock(dir, source, f); {
		case err == nil:
			return fd, nil
		case f.syncfs == always:
			return -1, fmt.Errorf("the option syncfs does not work here: %w; leave it out, or write syncfs=auto", err)
		default:
			log.Info().Err(err).Msg("mounting without the option syncfs")
		}
	}
	if os.Geteuid() == 0 {
		return attachDirectly(dir, source, fsType, f)
	}
	return attachByHelper(dir, source, f)
}

func checkMountPoint(dir string) error {
	var st unix.Stat_t
	switch err := unix.Stat(dir, &st); {
	case errors.Is(err, unix.ENOENT):
		return fmt.Errorf("%w; create the directory first", err)
	case errors.Is(err, unix.ENOTCONN):
		return fmt.Errorf("%w; a dead mount is in the way, so unmount it first", err)
	case err != nil:
		return err
	case st.Mode&unix.S_IFMT != unix.S_IFDIR:
		return fmt.Errorf("%w; mount on a directory", unix.ENOTDIR)
	}
	return nil
}

func attachDirectly(dir, source, kind string, f mountFlags) (int, error) {
	fd, err := unix.Open("/dev/fuse", unix.O_RDWR|unix.O_CLOEXEC, 0)
	if err != nil {
		return -1, fmt.Errorf("open /dev/fuse: %w; run modprobe fuse, or give the container that device", err)
	}
	bits, _ := f.generic()
	data := fmt.Sprintf("fd=%d,rootmode=%o,user_id=%d,group_id=%d,%s",
		fd, unix.S_IFDIR, os.Geteuid(), os.Getegid(), f.specific())
	if kind == blockType {
		data += fmt.Sprint(",blksize=", blockSize)
	}
	if err := unix.Mount(source, dir, kind, bits, data); err != nil {
		if errors.Is(err, unix.EPERM) {
			err = fmt.Errorf("%w; mounting as root needs the capability CAP_SYS_ADMIN", err)
		}
		return -1, errors.Join(err, unix.Close(fd))
	}
	return fd, nil
}

// generic returns the options that all filesystems have, as mount(2) and as
// fusermount take them.
func (f mountFlags) generic() (bits uintptr, words string) {
	bits, words = unix.MS_NOATIME, "noatime"
	add := func(set bool, bit uintptr, on, off string) {
		if set {
			bits |= bit
			words += "," + on
		} else {
			words += "," + off
		}
	}
	add(f.readOnly, unix.MS_RDONLY, "ro", "rw")
	add(!f.dev, unix.MS_NODEV, "nodev", "dev")
	add(!f.suid, unix.MS_NOSUID, "nosuid", "suid")
	add(f.noExec, unix.MS_NOEXEC, "noexec", "exec")
	return bits, words
}

// specific returns the options of the FUSE driver.
func (f mountFlags) specific() string {
	options := fmt.Sprintf("default_permissions,max_read=%d", maxRequest)
	if f.allowOther {
		options += ",allow_other"
	}
	return options
}

// release unmounts whatever is uppermost at dir.
func release(dir string, lazily bool) error {
	// Unmounting a block device waits for the server. Were that this process, and killed
	// meanwhile, it could never exit.
	if m, _ := requireMount(dir); os.Geteuid() != 0 || m.fsType == blockType {
		return releaseByHelper(dir, lazily)
	}
	flags := unix.UMOUNT_NOFOLLOW
	if lazily {
		flags |= unix.MNT_DETACH
	}
	return unix.Unmount(dir, flags)
}
