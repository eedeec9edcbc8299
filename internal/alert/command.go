package alert

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"os/user"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"

	"github.com/lrcfs/lrcfs/internal/hostfs"
)

const (
	// usualPath stands in where there is no PATH, as under mount(8).
	usualPath = "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin"
	// maxOutput is how much of a failed command's output is logged.
	maxOutput = 512
)

// A Command is the user's. It runs with no more rights than whoever wrote it down.
type Command struct {
	Words      []string
	Author     int    // the user who owns the configuration file
	ByAnyone   bool   // users without the author's rights can write that file
	MountPoint string // the one that this process serves, if any
}

// Check returns why a command could not be started, if there is one.
func Check(c Command) error {
	if len(c.Words) == 0 {
		return nil
	}
	_, err := c.prepare(context.Background())
	return err
}

func (c Command) prepare(ctx context.Context) (*exec.Cmd, error) {
	program, err := findProgram(c.Words[0])
	if err != nil {
		return nil, err
	}
	// Go cannot collect garbage until the program is loaded, so the server could wait for itself.
	if c.MountPoint != "" && strings.HasPrefix(hostfs.Resolve(program), c.MountPoint+"/") {
		return nil, errors.New("the program is inside the mount point; keep it outside the volume that it reports on")
	}
	cmd := exec.CommandContext(ctx, program, c.Words[1:]...)
	cmd.Dir, cmd.Env, cmd.SysProcAttr = "/", environment(), &syscall.SysProcAttr{Setsid: true}
	cmd.Cancel = func() error { return syscall.Kill(-cmd.Process.Pid, syscall.SIGKILL) }
	switch self := os.Geteuid(); {
	case c.ByAnyone:
		return nil, errors.New("other users can write the configuration file; run chmod go-w on it")
	case c.Author == self, c.Author == 0:
		return cmd, nil
	case self == 0:
		return cmd, runAs(cmd, c.Author)
	}
	return nil, errors.New("the configuration file belongs to another user")
}

func findProgram(name string) (string, error) {
	program, err := exec.LookPath(name)
	if err != nil && os.Getenv("PATH") == "" && !strings.Contains(name, "/") {
		for _, dir := range filepath.SplitList(usualPath) {
			if program, err := exec.LookPath(filepath.Join(dir, name)); err == nil {
				return program, nil
			}
		}
	}
	return program, err
}

// environment is ours, without what leads to the nodes' keys and the passphrase.
func environment() []string {
	env := slices.DeleteFunc(os.Environ(), func(entry string) bool {
		name, _, _ := strings.Cut(entry, "=")
		return strings.HasPrefix(name, "AWS_") || slices.Contains([]string{"SSH_AUTH_SOCK", "CREDENTIALS_DIRECTORY", "NOTIFY_SOCKET"}, name)
	})
	return append([]string{"PATH=" + usualPath}, env...) // the last of a name counts
}

func runAs(cmd *exec.Cmd, uid int) error {
	owner, err := user.LookupId(strconv.Itoa(uid))
	if err != nil {
		return fmt.Errorf("the owner of the configuration file, as whom it would run: %w", err)
	}
	gid, err := strconv.ParseUint(owner.Gid, 10, 32)
	cmd.SysProcAttr.Credential = &syscall.Credential{Uid: uint32(uid), Gid: uint32(gid)}
	cmd.Env = []string{"PATH=" + usualPath, "HOME=" + owner.HomeDir, "USER=" + owner.Username}
	return err
}

func (c Command) run(ctx context.Context, e Event) error {
	cmd, err := c.prepare(ctx)
	if err != nil {
		return err
	}
	line, err := json.Marshal(e)
	if err != nil {
		return err
	}
	output := new(head)
	// A child that the command leaves behind may keep the output open.
	cmd.Stdin, cmd.Stdout, cmd.Stderr, cmd.WaitDelay = bytes.NewReader(append(line, '\n')), output, output, turn
	switch err := cmd.Run(); {
	case err == nil, errors.Is(err, exec.ErrWaitDelay):
		return nil
	case ctx.Err() != nil:
		return errors.New("it did not end in time")
	case len(*output) > 0:
		return fmt.Errorf("%w: %q", err, strings.TrimSpace(string(*output)))
	default:
		return err
	}
}

// A head keeps the start of what is written to it.
type head []byte

func (h *head) Write(p []byte) (int, error) {
	*h = append(*h, p[:min(len(p), maxOutput-len(*h))]...)
	return len(p), nil
}
