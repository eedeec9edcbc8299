package s3

import (
	"context"
	"encoding/json"
	"errors"
	"io"
	"io/fs"
	"sync/atomic"
	"time"

	"golang.org/x/sync/semaphore"

	"github.com/lrcfs/lrcfs/internal/clock"
	"github.com/lrcfs/lrcfs/internal/node"
	"github.com/lrcfs/lrcfs/internal/node/lease"
)

// Release 1 knows no claims, only one object that it changes by conditional puts. That
// object is the lease wherever release 1 could write.

const (
	leaseName = "lrcfs-lease"

	// Others may take a lease once it is leaseTerm old by the store's clock. Its
	// holder stops relying on it well before, by its own. No two clocks are compared.
	leaseTerm  = 90 * time.Second
	trustFor   = 70 * time.Second
	renewAfter = 25 * time.Second
)

// A record is the content of the lease object.
type record struct {
	lease.Holder
	Beat     uint64 `json:"beat"` // gives every version an ETag of its own
	Released bool   `json:"released,omitempty"`
}

// bars reports whether a record of some age keeps a writer on a host out.
func (r record) bars(h *lease.Host, age time.Duration) bool {
	return !r.Released && age <= leaseTerm && !h.KnowsDead(r.Holder, age)
}

// A sharedLease is the writer's lock on one node. Every change to its object is a
// conditional put, so of two rivals only one succeeds.
type sharedLease struct {
	store  *store
	ctx    context.Context // ends at release
	cancel context.CancelFunc
	beacon io.Closer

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
}

func newSharedLease(s *store, h *lease.Host) (l *sharedLease, err error) {
	l = &sharedLease{store: s, turn: semaphore.NewWeighted(1)}
	if l.own.Holder, l.beacon, err = lease.NewHolder(h); err != nil {
		return nil, err
	}
	l.ctx, l.cancel = context.WithCancel(context.Background())
	go l.keep()
	return l, nil
}

// keep renews the lease while nothing else does.
func (l *sharedLease) keep() {
	for clock.Sleep(l.ctx, renewAfter/5) {
		if l.renewed.Load() != 0 && !l.youngerThan(renewAfter) {
			c, cancel := l.store.begin(l.ctx)
			_ = l.maintain(c, false) // the next probe or write meets the same trouble, and reports it
			cancel()
		}
	}
}

func (l *sharedLease) youngerThan(d time.Duration) bool {
	at := time.Duration(l.renewed.Load())
	youngByTheStore := l.store.date.Load()-l.renewedOn.Load() < int64(d.Seconds())
	return at != 0 && l.own.Uptime()-at < d && youngByTheStore
}

// hold returns nil if no other writer can have the lease now.
func (l *sharedLease) hold(c call) error {
	return lease.RenewUntil(func() bool { return l.youngerThan(trustFor) }, func() error { return l.maintain(c, true) })
}

// maintain looks at the lease, and takes or renews it if that is due.
func (l *sharedLease) maintain(c call, evenIfEmpty bool) error {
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

func (l *sharedLease) claim(c call, evenIfEmpty bool) error {
	if l.superseded {
		return lease.ErrSuperseded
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
		return l.take(func() error { return c.put(leaseName, [][]byte{l.next()}, ifAbsent) })
	case err != nil:
		return err
	case found.ID == l.own.ID:
		l.taken = true
		if l.youngerThan(renewAfter) {
			return nil
		}
	case l.taken:
		l.superseded = true
		l.renewed.Store(0)
		return lease.ErrSuperseded
	case found.bars(&l.own.Host, o.age):
		return c.yieldTo(found, o)
	}
	return l.take(func() error { return c.replace(leaseName, o.etag, l.next()) })
}

// yieldTo returns the refusal for a lease that is another's.
func (c call) yieldTo(found record, o object) error {
	if o.age < -leaseTerm && o.data != nil {
		// The store's clock has been set back. Written again as it is, the lease
		// stays its holder's, and runs out a term from now.
		_ = c.replace(leaseName, o.etag, o.data) // or the next look tries again
	}
	return found.Refusal(leaseTerm - max(o.age, 0))
}

// readLease takes an object that does not parse for the lease of a stranger,
// which runs out like any other.
func (c call) readLease() (record, object, error) {
	o, err := c.get(leaseName, lease.MaxSize)
	if errors.Is(err, node.ErrTooLarge) {
		err = nil
	}
	var r record
	if json.Unmarshal(o.data, &r) != nil {
		r = record{}
	}
	return r, o, err
}

func (l *sharedLease) take(put func() error) error {
	sent, date := l.own.Uptime(), l.store.date.Load()
	if err := put(); err != nil {
		return err
	}
	l.taken = true
	l.renewed.Store(int64(sent))
	l.renewedOn.Store(date)
	return nil
}

// next returns the next version of our record.
func (l *sharedLease) next() []byte {
	l.own.Beat++
	data, _ := json.Marshal(l.own) // strings and numbers cannot fail
	return data
}

// release frees the lease, but leaves its object, from which an earlier holder
// learns that it was superseded. Only a prefix without files is left bare.
func (l *sharedLease) release(ctx context.Context) {
	l.cancel()
	defer l.beacon.Close()
	c, cancel := l.store.begin(ctx)
	defer cancel()
	if l.turn.Acquire(c.ctx, 1) != nil {
		return
	}
	defer l.turn.Release(1)
	l.renewed.Store(0)
	if !l.taken || l.superseded || ctx.Err() != nil {
		return
	}
	found, o, err := c.readLease()
	if err != nil || found.ID != l.own.ID {
		return
	}
	// If these fail, the lease runs out instead. A delete has no condition, so it
	// is only for a lease that no one can take meanwhile.
	if empty, _ := c.empty(); empty && o.age < trustFor {
		_ = c.remove(leaseName)
		return
	}
	l.own.Released = true
	_ = c.replace(leaseName, o.etag, l.next())
}
