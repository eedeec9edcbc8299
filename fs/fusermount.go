package fs

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"strings"

	"golang.org/x/sys/unix"
)

// attachByHelper mounts through fusermount, the setuid program that does so for
// ordinary users, and receives the connection from it over a socket.
func attachByHelper(dir, source string, f mountFlags) (int, error) {
	pair, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_STREAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return -1, fmt.Errorf("make a socket for fusermount3: %w", err)
	}
	ours, theirs := os.NewFile(uintptr(pair[0]), "socket"), os.NewFile(uintptr(pair[1]), "socket")
	defer func() { _, _ = ours.Close(), theirs.Close() }()

	_, generic := f.generic()
	name := strings.NewReplacer(`\`, `\\`, `,`, `\,`).Replace(source)
	options := strings.Join([]string{generic, f.specific(), "subtype=" + subtype, "fsname=" + name}, ",")
	if err := fusermount([]*os.File{theirs}, "-o", options, "--", dir); err != nil {
		return -1, err
	}
	fd, err := receiveDescriptor(pair[0])
	if err != nil {
		return -1, errors.Join(fmt.Errorf("receive the connection from fusermount3: %w", err), releaseByHelper(dir, true))
	}
	return fd, nil
}

// receiveDescriptor takes the one descriptor that is already waiting on socket.
func receiveDescriptor(socket int) (int, error) {
	control := make([]byte, unix.CmsgSpace(4))
	_, n, _, _, err := unix.Recvmsg(socket, make([]byte, 1), control, unix.MSG_DONTWAIT|unix.MSG_CMSG_CLOEXEC)
	if err != nil {
		return -1, err
	}
	messages, err := unix.ParseSocketControlMessage(control[:n])
	if err != nil || len(messages) != 1 {
		return -1, errors.Join(unix.EBADMSG, err)
	}
	fds, err := unix.ParseUnixRights(&messages[0])
	if err != nil || len(fds) != 1 {
		return -1, errors.Join(unix.EBADMSG, err)
	}
	return fds[0], nil
}

func releaseByHelper(dir string, lazily bool) error {
	if lazily {
		return fusermount(nil, "-u", "-z", "--", dir)
	}
	return fusermount(nil, "-u", "--", dir)
}

// fusermount runs the helper, with files from descriptor 3 on, and puts its
// complaint into the error.
func fusermount(files []*os.File, args ...string) error {
	program, err := findFusermount()
	if err != nil {
		return err
	}
	cmd := exec.Command(program, args...)
	cmd.Env = []string{"_FUSE_COMMFD=3", "LC_ALL=C"}
	cmd.ExtraFiles = files
	out, err := cmd.CombinedOutput()
	complaint := strings.TrimSpace(string(out))
	switch {
	case err == nil:
		return nil
	case strings.HasSuffix(complaint, "resource busy"), strings.HasSuffix(complaint, "target is busy."):
		return unix.EBUSY
	case complaint != "":
		return fmt.Errorf("refused: %q", complaint)
	}
	return fmt.Errorf("run %s: %w", program, err)
}

func findFusermount() (string, error) {
	// mount(8) runs its helpers with no PATH.
	for _, name := range []string{"fusermount3", "/bin/fusermount3", "fusermount", "/bin/fusermount"} {
		if program, err := exec.LookPath(name); err == nil {
			return program, nil
		}
	}
	return "", errors.New("fusermount3 is not installed; install the package fuse3, or run as root")
}
