package sftp

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"os/exec"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	protocol "github.com/pkg/sftp"
	"golang.org/x/sys/unix"

	"github.com/lrcfs/lrcfs/internal/config"
	"github.com/lrcfs/lrcfs/internal/node"
	"github.com/lrcfs/lrcfs/internal/text"
)

const (
	// Every server takes packets of 32 KiB, and those that state their limits take more.
	smallPacket, largePacket = 32 << 10, 252 << 10
	pipeSize                 = 1 << 20
	maxSaid                  = 400
	// farewell is how long ssh gets to end by itself, and to say why.
	farewell = time.Second
)

// sshOptions come before those in the user's files, and so win. The server gets
// nothing of ours but the session, and ssh asks nobody anything.
var sshOptions = []string{
	"-T", "-oBatchMode=yes", "-oForwardAgent=no", "-oForwardX11=no", "-oClearAllForwardings=yes", "-oTunnel=no",
	"-oPermitLocalCommand=no", "-oRemoteCommand=none", "-oControlMaster=no", "-oServerAliveInterval=60",
}

func sshCommand(place config.SFTP) *exec.Cmd {
	program := "ssh"
	if os.Getenv("PATH") == "" { // as under mount(8)
		program = "/usr/bin/ssh"
	}
	cmd := exec.Command(program, sshOptions...)
	if place.Port != "" {
		cmd.Args = append(cmd.Args, "-p", place.Port)
	}
	if place.User != "" {
		cmd.Args = append(cmd.Args, "-l", place.User)
	}
	cmd.Args = append(cmd.Args, "-s", "--", place.Host, "sftp")
	// A jump host's ssh does not inherit BatchMode, so it gets no terminal and no dialogue
	// either. Nor can Ctrl-C end the link before the last commit.
	cmd.Env = append(os.Environ(), "SSH_ASKPASS_REQUIRE=never")
	cmd.SysProcAttr = &syscall.SysProcAttr{Setsid: true}
	cmd.Dir, cmd.WaitDelay = "/", farewell
	return cmd
}

// A link is one run of ssh. Once it has broken it is dead for good.
type link struct {
	*protocol.Client
	watch   *watch
	handles *handles
	said    lastWords
	fast    atomic.Bool // the last long write reached fastRate

	ssh      *os.Process
	to, from *os.File
	exited   chan struct{}
	life     context.Context // its cause is why the link broke
	end      context.CancelCauseFunc
}

func dial(ctx context.Context, place config.SFTP, timeout time.Duration) (*link, error) {
	l := &link{exited: make(chan struct{}), handles: newHandles()}
	if err := l.start(sshCommand(place)); err != nil {
		return nil, err
	}
	l.life, l.end = context.WithCancelCause(ctx)
	l.watch = newWatch(timeout, l.end)
	context.AfterFunc(l.life, l.hangUp)
	client, err := protocol.NewClientPipe(bufio.NewReaderSize(l.watch.replies(l.from), largePacket), l.watch.requests(l.to),
		protocol.UseConcurrentWrites(true))
	if err != nil {
		return nil, l.broken(err)
	}
	if _, ok := client.HasExtension("limits@openssh.com"); ok {
		_ = protocol.MaxPacketUnchecked(largePacket)(client) // it fails only for a size below 1
	}
	l.Client = client
	go func() { _ = l.broken(client.Wait()) }() // the next call reports it
	return l, nil
}

func (l *link) start(cmd *exec.Cmd) error {
	stdin, to, err := os.Pipe()
	if err != nil {
		return err
	}
	defer stdin.Close()
	from, stdout, err := os.Pipe()
	if err != nil {
		return errors.Join(err, to.Close())
	}
	defer stdout.Close()
	for _, pipe := range []*os.File{stdin, stdout} {
		_, _ = unix.FcntlInt(pipe.Fd(), unix.F_SETPIPE_SZ, pipeSize) // a small one is only slower
	}
	cmd.Stdin, cmd.Stdout, cmd.Stderr = stdin, stdout, &l.said
	if err := cmd.Start(); err != nil {
		_, _ = to.Close(), from.Close()
		if node.HostFault(err) {
			return err
		}
		return offline("cannot run ssh, which is in the package openssh-client: " + err.Error())
	}
	l.ssh, l.to, l.from = cmd.Process, to, from
	go func() {
		defer close(l.exited)
		reap(cmd)
	}()
	return nil
}

// reap waits for ssh, and ends what it has started, such as the ssh of a jump host that
// has stalled. Until ssh is reaped, no other group of processes can have its number.
func reap(ssh *exec.Cmd) {
	var err error = unix.EINTR
	for errors.Is(err, unix.EINTR) {
		err = unix.Waitid(unix.P_PID, ssh.Process.Pid, new(unix.Siginfo), unix.WEXITED|unix.WNOWAIT, nil)
	}
	if err == nil {
		_ = unix.Kill(-ssh.Process.Pid, unix.SIGKILL) // there may be none
	}
	_ = ssh.Wait() // what it said tells more
}

// hangUp fails every call under way.
func (l *link) hangUp() {
	l.watch.stop()
	_, _ = l.to.Close(), l.from.Close()
	_ = l.ssh.Kill() // it may have ended
}

func (l *link) dead() bool { return l.life.Err() != nil }

// broken ends the link, and returns the first reason that there was.
func (l *link) broken(cause error) error {
	select {
	case <-l.exited:
	case <-l.life.Done():
	case <-time.After(farewell):
	}
	if said := l.said.String(); said != "" {
		cause = errors.New(said)
	}
	l.end(fmt.Errorf("the link has dropped: %w", cause))
	return offline(context.Cause(l.life).Error())
}

// verdicts are what the library and this package make of the server's answers.
var verdicts = []error{
	fs.ErrNotExist, fs.ErrExist, fs.ErrPermission, io.EOF, syscall.ENOSPC, syscall.EROFS, node.ErrTooLarge, node.ErrTooMany, errCutShort,
}

// judge keeps a link that breaks from passing for a file that is absent or short. Only
// the server's own answers say anything of a file.
func (l *link) judge(err error) error {
	_, answered := errors.AsType[*protocol.StatusError](err)
	switch {
	case err == nil, errors.Is(err, node.ErrOffline):
		return err
	case errors.Is(err, protocol.ErrSSHFxConnectionLost), l.dead():
		return l.broken(err)
	case answered:
		return errors.New(oneLine(err.Error()))
	}
	if slices.ContainsFunc(verdicts, func(verdict error) bool { return errors.Is(err, verdict) }) {
		return err
	}
	return l.broken(err)
}

func offline(reason string) error { return fmt.Errorf("%w: %s", node.ErrOffline, oneLine(reason)) }

func oneLine(s string) string { return fmt.Sprintf("%.*s", maxSaid, text.Line(s)) }

// lastWords keeps the end of what ssh prints, some of which comes from the server.
type lastWords struct {
	mu   sync.Mutex
	tail []byte
}

func (w *lastWords) Write(p []byte) (int, error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.tail = append(w.tail, p...)
	w.tail = w.tail[max(len(w.tail)-maxSaid/2, 0):]
	return len(p), nil
}

func (w *lastWords) String() string {
	w.mu.Lock()
	defer w.mu.Unlock()
	return strings.Join(strings.Fields(string(w.tail)), " ")
}
