package s3

import (
	"context"
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"sync/atomic"
	"time"

	"golang.org/x/sync/semaphore"

	"github.com/lrcfs/lrcfs/internal/clock"
	"github.com/lrcfs/lrcfs/internal/node"
)

const (
	leaseName    = "lrcfs-lease"
	maxLeaseSize = 4 << 10

	// Others may take a lease once it is leaseTerm old by the store's clock. Its
	// holder stops relying on it well before, by its own. No two clocks are compared.
	leaseTerm  = 90 * time.Second
	trustFor   = 70 * time.Second
	renewAfter = 25 * time.Second

	releaseTimeout = 10 * time.Second
)

// errSuperseded is for good: what this process knows of the volume may be out
// of date, so it must not write again even once the lease is free.
var errSuperseded = fmt.Errorf("%w: its lease was taken while this one was out of touch; unmount and mount again", node.ErrLocked)

// A record is the content of the lease object.
type record struct {
	host
	Holder   string `json:"holder"`
	PID      int    `json:"pid"`
	Beat     uint64 `json:"beat"` // gives every version an ETag of its own
	Released bool   `json:"released,omitempty"`
}

// A lease is the writer's lock on one node. Every change to its object is a
// conditional put, so of two rivals only one succeeds.
type lease struct {
	store   *store
	timeout time.Duration
	ctx     context.Context // ends at release
	cancel  context.CancelFunc
	beacon  io.Closer
	uptime  func() time.Duration

	// renewed is the uptime at which the last good put was sent, or 0 if the
	// lease is not ours.
	renewed atomic.Int64
	// renewedOn is the store's date before that put. It shows up a pause that none
	// of our clocks saw, as of a virtual machine, and a jump of the store's clock.
	renewedOn atomic.Int64

	turn       *semaphore.Weighted // a lock on the rest, which can be waited for with a deadline
	own        record
	taken      bool // at some time
	superseded bool
	tested     bool // the store is known to honour conditions
	bareETags  bool
}

func newLease(s *store, h *host, timeout time.Duration) (*lease, error) {
	l := &lease{
		store: s, timeout: timeout, uptime: h.uptime, turn: semaphore.NewWeighted(1),
		own: record{host: *h, Holder: rand.Text(), PID: os.Getpid()},
	}
	var err error
	if l.beacon, err = light(l.own.Holder); err != nil {
		return nil, offline("preparing the lease: " + err.Error())
	}
	l.ctx, l.cancel = context.WithCancel(context.Background())
	go l.keep()
	return l, nil
}

// keep renews the lease while nothing else does.
func (l *lease) keep() {
	for clock.Sleep(l.ctx, renewAfter/5) {
		if l.renewed.Load() != 0 && !l.youngerThan(renewAfter) {
			c, cancel := l.store.begin(l.ctx, l.timeout)
			_ = l.maintain(c, false) // the next probe or write meets the same trouble, and reports it
			cancel()
		}
	}
}

func (l *lease) youngerThan(d time.Duration) bool {
	at := time.Duration(l.renewed.Load())
	youngByTheStore := l.store.date.Load()-l.renewedOn.Load() < int64(d.Seconds())
	return at != 0 && l.uptime()-at < d && youngByTheStore
}

// hold returns nil if no other writer can have the lease now.
func (l *lease) hold(c call) error {
	// A renewal with a pause in it may have run out by the time that it returns.
	for !l.youngerThan(trustFor) {
		if err := l.maintain(c, true); err != nil {
			return err
		}
	}
	return nil
}

// maintain looks at the lease, and takes or renews it if that is due.
func (l *lease) maintain(c call, evenIfEmpty bool) error {
	if l.turn.Acquire(c.ctx, 1) != nil {
		return offline(context.Cause(c.ctx).Error())
	}
	defer l.turn.Release(1)
	// A put is refused if a rival's came first, or our own whose reply was lost.
	// Another look tells which.
	for range maxAttempts {
		if err := l.claim(c, evenIfEmpty); !errors.Is(err, errCondition) {
			return err
		}
	}
	return offline("the store refuses every conditional put of the lease")
}

func (l *lease) claim(c call, evenIfEmpty bool) error {
	if l.superseded {
		return errSuperseded
	}
	found, o, err := c.readLease()
	switch {
	case errors.Is(err, fs.ErrNotExist):
		l.renewed.Store(0)
		if !evenIfEmpty {
			if empty, err := c.empty(); empty || err != nil {
				return err
			}
		}
		return l.take(c, func() error { return c.putLease(l.next(), ifAbsent) })
	case err != nil:
		return err
	case found.Holder == l.own.Holder:
		l.taken = true
		if l.youngerThan(renewAfter) {
			return nil
		}
	case l.taken:
		l.superseded = true
		l.renewed.Store(0)
		return errSuperseded
	case !found.Released && o.age <= leaseTerm && !l.own.knowsDead(found, o.age):
		if o.age < -leaseTerm && o.data != nil {
			// The store's clock has been set back. Written again as it is, the lease
			// stays its holder's, and runs out a term from now.
			_ = l.replace(c, o.etag, o.data) // or the next look tries again
		}
		return fmt.Errorf("%w: process %d on %.64q has its lease, which ends in %s unless that process renews it",
			node.ErrLocked, found.PID, found.Name, leaseTerm-max(o.age, 0)+time.Second)
	}
	return l.take(c, func() error { return l.replace(c, o.etag, l.next()) })
}

// readLease takes an object that does not parse for the lease of a stranger,
// which runs out like any other.
func (c call) readLease() (record, object, error) {
	o, err := c.get(leaseName, maxLeaseSize)
	if errors.Is(err, node.ErrTooLarge) {
		err = nil
	}
	var r record
	if json.Unmarshal(o.data, &r) != nil {
		r = record{}
	}
	return r, o, err
}

func (l *lease) take(c call, put func() error) error {
	sent, date := l.uptime(), l.store.date.Load()
	if err := put(); err != nil {
		return err
	}
	l.taken = true
	if err := l.testStore(c); err != nil {
		return err
	}
	l.renewed.Store(int64(sent))
	l.renewedOn.Store(date)
	return nil
}

// testStore makes sure that false conditions are refused. Some stores ignore
// them, and would give the lease to everyone.
func (l *lease) testStore(c call) error {
	if l.tested {
		return nil
	}
	for _, untrue := range []condition{ifAbsent, {"If-Match", `"00000000000000000000000000000000"`}} {
		if err := c.putLease(l.next(), untrue); err == nil {
			return offline("the store ignores " + untrue.header + " on a put, so it cannot keep a second writer out")
		} else if !errors.Is(err, errCondition) {
			return err
		}
	}
	l.tested = true
	return nil
}

// replace overwrites one version of the lease. HTTP has quotes around an ETag,
// but Ceph takes them for a part of it, so a refusal is tried the other way too.
func (l *lease) replace(c call, etag string, data []byte) (err error) {
	if etag == "" {
		return offline("the store gives no ETags")
	}
	for range 2 {
		value := `"` + etag + `"`
		if l.bareETags {
			value = etag
		}
		if err = c.putLease(data, condition{"If-Match", value}); err == nil {
			return nil
		}
		if !errors.Is(err, errCondition) {
			l.bareETags = false // in case that is what the store objects to
			return err
		}
		l.bareETags = !l.bareETags
	}
	return err
}

// next returns the next version of our record.
func (l *lease) next() []byte {
	l.own.Beat++
	data, _ := json.Marshal(l.own) // strings and numbers cannot fail
	return data
}

func (c call) putLease(data []byte, only condition) error {
	err := c.put(leaseName, [][]byte{data}, only)
	if errors.Is(err, fs.ErrNotExist) { // how some stores refuse If-Match
		return errCondition
	}
	return err
}

// release frees the lease, but leaves its object, from which an earlier holder
// learns that it was superseded. Only a prefix without files is left bare.
func (l *lease) release() {
	l.cancel()
	defer l.beacon.Close()
	c, cancel := l.store.begin(context.Background(), min(l.timeout, releaseTimeout))
	defer cancel()
	if l.turn.Acquire(c.ctx, 1) != nil {
		return
	}
	defer l.turn.Release(1)
	l.renewed.Store(0)
	if !l.taken || l.superseded || l.store.down.Load() {
		return
	}
	found, o, err := c.readLease()
	if err != nil || found.Holder != l.own.Holder {
		return
	}
	// If these fail, the lease runs out instead. A delete has no condition, so it
	// is only for a lease that no one can take meanwhile.
	if empty, _ := c.empty(); empty && o.age < trustFor {
		_ = c.remove(leaseName)
		return
	}
	l.own.Released = true
	_ = l.replace(c, o.etag, l.next())
}
