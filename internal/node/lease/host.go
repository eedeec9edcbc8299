package lease

import (
	"bytes"
	"crypto/rand"
	"crypto/sha256"
	"fmt"
	"io"
	"net"
	"os"
	"sync"
	"time"

	"github.com/lrcfs/lrcfs/internal/clock"
	"github.com/lrcfs/lrcfs/internal/node"
)

// A Host is where a lease's holder runs. A field is empty if it is unknown, and
// then matches nothing.
type Host struct {
	Name    string `json:"host"`
	Machine string `json:"machine"` // the same after a reboot
	Boot    string `json:"boot"`
	Network string `json:"network"` // the namespace in which the holder's beacon is

	// Uptime is our clock. Unlike Go's, it runs on while the machine sleeps.
	Uptime func() time.Duration `json:"-"`
}

// ThisHost is where this process runs.
var ThisHost = sync.OnceValue(func() *Host {
	name, _ := os.Hostname()
	network, _ := os.Readlink("/proc/self/ns/net")
	return &Host{
		Name: name, Network: network, Uptime: clock.Uptime,
		Machine: digestOf("/etc/machine-id", name), Boot: digestOf("/proc/sys/kernel/random/boot_id", ""),
	}
})

// digestOf keeps the machine's identifiers from the store.
func digestOf(path, salt string) string {
	id, err := os.ReadFile(path)
	id = bytes.TrimSpace(id)
	if err != nil || len(id) == 0 {
		return ""
	}
	return fmt.Sprintf("%.16x", sha256.Sum256(fmt.Appendf(nil, "lrcfs lease\n%s\n%s", id, salt)))
}

// A Holder names the process that has a lease. It is stored as JSON.
type Holder struct {
	Host
	ID  string `json:"holder"`
	PID int    `json:"pid"`
}

// NewHolder returns one that counts as alive until its beacon is closed, or the process ends.
func NewHolder(h *Host) (holder Holder, beacon io.Closer, err error) {
	holder = Holder{*h, rand.Text(), os.Getpid()}
	if beacon, err = holder.light(); err != nil {
		return Holder{}, nil, fmt.Errorf("%w: preparing the lease: %w", node.ErrOffline, err)
	}
	return holder, beacon, nil
}

// light takes a socket name that the kernel frees when the process ends, however
// that happens. Nothing is ever sent to it.
func (h Holder) light() (beacon io.Closer, err error) {
	return net.Listen("unix", fmt.Sprintf("@lrcfs/lease/%.16x", sha256.Sum256([]byte(h.ID))))
}

// KnowsDead reports whether the holder of a lease of the given age ran on this
// host and has ended.
func (h *Host) KnowsDead(other Holder, age time.Duration) bool {
	same := func(a, b string) bool { return a != "" && a == b }
	if !same(h.Boot, other.Boot) {
		// A clone of this machine would have renewed its lease since we booted.
		return same(h.Machine, other.Machine) && age > h.Uptime()
	}
	if !same(h.Network, other.Network) {
		return false
	}
	beacon, err := other.light()
	return err == nil && beacon.Close() == nil
}

// Refusal is what another writer is told of a lease that has so long to run.
func (h Holder) Refusal(left time.Duration) error {
	return fmt.Errorf("%w: process %d on %.64q has its lease, which ends in %s unless that process renews it",
		node.ErrLocked, h.PID, h.Name, left.Truncate(time.Second)+time.Second)
}
