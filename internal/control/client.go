package control

import (
	"bufio"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"strconv"
	"strings"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/lrcfs/lrcfs/internal/clock"
	"github.com/lrcfs/lrcfs/internal/hostfs"
)

// pollEvery is how soon a wait that cannot be interrupted looks at its context.
const pollEvery = 50 * time.Millisecond

// Call asks the server at a to run its handler of that name. report may be nil.
// Ending ctx hangs up, which cancels the handler.
func Call[Req, Res any](ctx context.Context, a Address, name string, req Req, report func(Progress)) (res Res, err error) {
	body, err := json.Marshal(req)
	if err != nil {
		return res, err
	}
	line, err := encodeLine(request{Call: name, Body: body}, maxRequest)
	if err != nil {
		return res, err
	}
	conn, err := dial(ctx, a)
	if err != nil {
		return res, err
	}
	defer conn.Close()
	defer context.AfterFunc(ctx, func() { conn.Close() })()

	// Anyone can listen at any address, so say nothing before we know who does.
	pid, uid, err := peerOf(conn)
	switch {
	case err != nil:
	case !mayCall(os.Geteuid(), uid):
		err = otherUser(uid)
	case !a.mayServe(uid):
		err = fmt.Errorf("%w (uid %d, process %d), who does not own the index %q; end that process, or run the command as that user",
			ErrOtherUser, uid, pid, a.index)
	}
	var r reply
	if err == nil {
		_, _ = conn.Write(line) // if this fails, reading tells us why
		r, err = await(bufio.NewReader(conn), report)
	}
	if err != nil {
		return res, cmp.Or(ctx.Err(), err)
	}
	if err := json.Unmarshal(r.Result, &res); err != nil {
		return res, unreadable(err)
	}
	*bulkOf(&res) = r.bulk
	return res, nil
}

func await(replies *bufio.Reader, report func(Progress)) (reply, error) {
	for {
		r, err := readLine[reply](replies, maxReply)
		switch {
		case errors.Is(err, ErrGone):
			return r, err
		case err != nil:
			return r, unreadable(err)
		case r.Error != nil:
			return r, r.Error
		case r.Progress == nil:
			r.bulk = make([]byte, min(r.BulkSize, maxReply))
			if _, err := io.ReadFull(replies, r.bulk); err != nil {
				return r, ErrGone
			}
			return r, nil
		case report != nil:
			report(*r.Progress)
		}
	}
}

func unreadable(err error) error {
	return fmt.Errorf("cannot read the running process's answer (%w); %s", err, restartAdvice)
}

func otherUser(uid int) error {
	return fmt.Errorf("%w (uid %d); run the command as that user or as root", ErrOtherUser, uid)
}

func dial(ctx context.Context, a Address) (*net.UnixConn, error) {
	for ctx.Err() == nil {
		conn, err := dialOnce(a)
		if !errors.Is(err, errQueueFull) {
			return conn, err
		}
		time.Sleep(pollEvery)
	}
	if errors.Is(context.Cause(ctx), context.DeadlineExceeded) {
		return nil, errQueueFull
	}
	return nil, ctx.Err()
}

var errQueueFull = errors.New("the lrcfs process takes no calls; it may be stopped")

func dialOnce(a Address) (*net.UnixConn, error) {
	conn, err := net.DialUnix("unix", nil, &net.UnixAddr{Name: a.name})
	switch {
	case errors.Is(err, syscall.ECONNREFUSED):
		return nil, ErrNoServer
	case errors.Is(err, syscall.ECONNRESET):
		return nil, ErrGone
	case errors.Is(err, syscall.EAGAIN):
		return nil, errQueueFull
	}
	return conn, err
}

// Owner returns the process and user that listen at a, whether or not they
// answer calls. The pid is 0 for a process outside our PID namespace.
func Owner(a Address) (pid, uid int, err error) {
	ctx, cancel := clock.WithTimeout(context.Background(), 5*time.Second)
	defer cancel()
	return identify(dial(ctx, a))
}

// identify takes the outcome of a dial, and hangs up.
func identify(conn *net.UnixConn, err error) (pid, uid int, _ error) {
	if err != nil {
		return 0, 0, err
	}
	defer conn.Close()
	return peerOf(conn)
}

// WaitExit returns once a process has ended, even if nobody has reaped it, or if
// all that is left of it is a thread that waits for a disk which hangs.
func WaitExit(ctx context.Context, pid int) error {
	fd, err := unix.PidfdOpen(pid, 0)
	if errors.Is(err, unix.ESRCH) {
		return nil
	}
	if err != nil {
		return fmt.Errorf("watch process %d: %w", pid, err)
	}
	defer unix.Close(fd)
	for polls := 0; polls < exitPolls; {
		ready, err := unix.Poll([]unix.PollFd{{Fd: int32(fd), Events: unix.POLLIN}}, int(pollEvery.Milliseconds()))
		switch {
		case ready > 0:
			return nil
		case err != nil && !errors.Is(err, unix.EINTR):
			return fmt.Errorf("watch process %d: %w", pid, err)
		case ctx.Err() != nil:
			return ctx.Err()
		case exiting(pid):
			polls++
		}
	}
	return nil
}

// exitPolls is how many times WaitExit looks at a process that is exiting.
const exitPolls = 40

// exiting reports whether a process's first thread is dead, or has been told to die.
func exiting(pid int) bool {
	status, _ := os.ReadFile(fmt.Sprintf("/proc/%d/status", pid)) // without /proc, we wait for the end
	pending, _ := strconv.ParseUint(hostfs.StatusField(string(status), "SigPnd"), 16, 64)
	return strings.HasPrefix(hostfs.StatusField(string(status), "State"), "Z") || pending&(1<<(unix.SIGKILL-1)) != 0
}
