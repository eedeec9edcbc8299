package fs

import (
	"encoding/binary"
	"fmt"
	"os"
	"strconv"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"github.com/lrcfs/lrcfs/internal/hostfs"
)

// Once we have read a request, the kernel keeps its caller until we reply, even
// after SIGKILL. It only tells us of the first signal that the caller gets, of
// whatever kind. So from then on we watch the caller, and reply at once if it is
// dying. For any other signal the call goes on, since programs do not expect
// EINTR from files.
//
// The kernel takes that early reply to mean that nothing happened, and keeps its
// caches for ever. So a request is claimed before it changes anything or hands
// out a reference, and only one that is unclaimed can be given up. Its work then
// runs on, in its own buffers, until it tries to claim.

const (
	// Most requests are answered before their caller is first looked at.
	firstLookAfter = 5 * time.Millisecond
	lookEvery      = 50 * time.Millisecond
)

// pending holds the requests that are being worked on, by ID.
type pending struct {
	mu       sync.Mutex
	requests map[uint64]progress
}

type progress struct {
	caller           uint32 // its thread ID; 0 if that is outside our PID namespace
	claimed, givenUp bool
}

// add returns how many other requests there are.
func (p *pending) add(request []byte) (others int) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.requests == nil {
		p.requests = map[uint64]progress{}
	}
	p.requests[unique(request)] = progress{caller: binary.NativeEndian.Uint32(request[callerAt:])}
	return len(p.requests) - 1
}

// claim reports whether a request is still wanted, and if so keeps it from being given up.
func (p *pending) claim(id uint64) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	r := p.requests[id]
	r.claimed = !r.givenUp
	p.requests[id] = r
	return r.claimed
}

// remove reports whether the request still needs its reply.
func (p *pending) remove(id uint64) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	r := p.requests[id]
	delete(p.requests, id)
	return !r.givenUp
}

// waiting returns the caller of a request that could be given up, or else 0.
func (p *pending) waiting(id uint64) (caller uint32) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if r := p.requests[id]; !r.claimed && !r.givenUp {
		return r.caller
	}
	return 0
}

// giveUp reports whether the request was still there to be given up.
func (p *pending) giveUp(id uint64) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	r, found := p.requests[id]
	if !found || r.claimed || r.givenUp {
		return false
	}
	r.givenUp = true
	p.requests[id] = r
	return true
}

// watchCaller follows up the interrupt of a request.
func (d *dispatcher) watchCaller(id uint64, after time.Duration) {
	time.AfterFunc(after, func() {
		switch caller := d.pending.waiting(id); {
		case caller == 0:
		case !dying(caller):
			d.watchCaller(id, lookEvery)
		case d.pending.giveUp(id):
			d.device.refuse(id, unix.EINTR)
		}
	})
}

// harmless are the signals that by default do not end a process.
const harmless = 1<<(unix.SIGCHLD-1) | 1<<(unix.SIGCONT-1) | 1<<(unix.SIGURG-1) | 1<<(unix.SIGWINCH-1) |
	1<<(unix.SIGSTOP-1) | 1<<(unix.SIGTSTP-1) | 1<<(unix.SIGTTIN-1) | 1<<(unix.SIGTTOU-1)

// dying reports whether a thread will end as soon as its call returns. It is
// false if /proc cannot tell.
func dying(thread uint32) bool {
	if self, _ := os.Readlink("/proc/self"); self != strconv.Itoa(os.Getpid()) {
		return false // this /proc is of another PID namespace
	}
	status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", thread))
	return err == nil && fatalSignalIn(string(status))
}

// fatalSignalIn reads a thread's status. The kernel turns most fatal signals into
// SIGKILL at once, but not those that dump core, nor one that follows another signal.
func fatalSignalIn(status string) bool {
	mask := func(key string) uint64 {
		bits, _ := strconv.ParseUint(hostfs.StatusField(status, key), 16, 64) // 0 if the line is absent
		return bits
	}
	waiting, survived := mask("SigPnd")|mask("ShdPnd"), mask("SigBlk")|mask("SigIgn")|mask("SigCgt")
	if mask("TracerPid") != 0 { // a debugger can cancel any other
		return waiting&(1<<(unix.SIGKILL-1)) != 0
	}
	return waiting&^survived&^harmless != 0
}
