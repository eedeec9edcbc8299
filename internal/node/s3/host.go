package s3

import (
	"bytes"
	"crypto/sha256"
	"fmt"
	"io"
	"net"
	"os"
	"sync"
	"time"

	"github.com/lrcfs/lrcfs/internal/clock"
)

// A host is where a lease's holder runs. A field is empty if it is unknown, and
// then matches nothing.
type host struct {
	Name    string `json:"host"`
	Machine string `json:"machine"` // the same after a reboot
	Boot    string `json:"boot"`
	Network string `json:"network"` // the namespace in which the holder's beacon is

	// uptime is our clock. Unlike Go's, it runs on while the machine sleeps.
	uptime func() time.Duration
}

var thisHost = sync.OnceValue(func() *host {
	name, _ := os.Hostname()
	network, _ := os.Readlink("/proc/self/ns/net")
	return &host{
		Name: name, Network: network, uptime: clock.Uptime,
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

// light takes a socket name that the kernel frees when the process ends, however
// that happens. Nothing is ever sent to it.
func light(holder string) (beacon io.Closer, err error) {
	return net.Listen("unix", fmt.Sprintf("@lrcfs/lease/%.16x", sha256.Sum256([]byte(holder))))
}

// knowsDead reports whether the holder of a lease of the given age ran on this
// host and has ended.
func (h *host) knowsDead(r record, age time.Duration) bool {
	same := func(a, b string) bool { return a != "" && a == b }
	if !same(h.Boot, r.Boot) {
		// A clone of this machine would have renewed its lease since we booted.
		return same(h.Machine, r.Machine) && age > h.uptime()
	}
	if !same(h.Network, r.Network) {
		return false
	}
	beacon, err := light(r.Holder)
	return err == nil && beacon.Close() == nil
}
