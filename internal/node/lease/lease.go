// Package lease keeps a second writer away from a node that has no locks, and needs
// no conditional writes for that. A writer stores a claim under a name of its own, and
// then lists the claims. It has the lease if it sees no other that is alive. Each writes
// before it lists, so of two rivals at least one sees the other.
//
// A lease saves a rival from starting in vain. What keeps the volume whole, should
// one fail, is the fence of the epochs (internal/fleet/fence.go).
package lease

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/lrcfs/lrcfs/internal/clock"
	"github.com/lrcfs/lrcfs/internal/node"
)

const (
	// Prefix starts the name of every claim.
	Prefix = "lrcfs-claim-"
	// MaxSize is more than any claim has.
	MaxSize = 4 << 10

	// Term is the age, by the store's clock, at which others may remove a claim. Its holder
	// stops relying on it well before, by its own. Each renewal is a billed request.
	Term       = 5 * time.Minute
	trustFor   = 4 * time.Minute
	renewAfter = Term / 2
	checkEvery = 5 * time.Second

	maxRenewals = 5 // for one call

	// A claim younger than contestFor may be that of a rival who is about to give way.
	contestFor   = 10 * time.Second
	contestPause = 200 * time.Millisecond
	contestLooks = 10
)

// ErrSuperseded is for good: what this process knows of the volume may be out
// of date, so it must not write again even once the lease is free.
var ErrSuperseded = fmt.Errorf("%w: its lease was taken while this one was out of touch; unmount and mount again", node.ErrLocked)

// A Store holds the claims on one node. Each call has a deadline of its own.
type Store interface {
	// Claims lists their names, with every one whose write has returned.
	Claims(ctx context.Context) ([]string, error)
	// ReadClaim returns one with its age by the store's clock, or fs.ErrNotExist.
	ReadClaim(ctx context.Context, name string) (data []byte, age time.Duration, err error)
	WriteClaim(ctx context.Context, name string, data []byte) error
	RemoveClaim(ctx context.Context, name string) error
	// Empty reports whether the node surely holds nothing.
	Empty(ctx context.Context) (bool, error)
	// Admit is called once the named claim has no rival. Its error refuses the lease.
	Admit(ctx context.Context, name string, data []byte) error
	// Date is the latest time on any answer, or zero if the store tells none.
	Date() time.Time
}

// A Lease is one process's hold on one node. It is safe for concurrent use.
type Lease struct {
	store  Store
	holder Holder
	beacon io.Closer
	name   string
	claim  []byte
	ctx    context.Context // ends at Release
	cancel context.CancelFunc

	renewal atomic.Pointer[renewal] // nil unless the lease is ours
	flight  node.Flight

	mu         sync.Mutex // held during calls to the store
	written    bool       // our claim may be there
	taken      bool       // at some time
	superseded bool
}

// A renewal is when the last good write of the claim was sent, and when it was answered. The
// store's date shows up a pause that none of our clocks saw, as of a virtual machine.
type renewal struct {
	uptime time.Duration
	date   time.Time
}

// New calls the store for nothing yet.
func New(store Store, host *Host) (*Lease, error) {
	holder, beacon, err := NewHolder(host)
	if err != nil {
		return nil, err
	}
	l := &Lease{store: store, holder: holder, beacon: beacon, name: Prefix + holder.ID}
	l.claim, _ = json.Marshal(holder) // strings and numbers cannot fail
	l.ctx, l.cancel = context.WithCancel(context.Background())
	go l.keep()
	return l, nil
}

func (l *Lease) keep() {
	for clock.Sleep(l.ctx, checkEvery) {
		if l.renewal.Load() != nil && !l.youngerThan(renewAfter) {
			_ = l.Renew() // the next probe or write meets the same trouble, and reports it
		}
	}
}

func (l *Lease) youngerThan(d time.Duration) bool {
	r := l.renewal.Load()
	return r != nil && l.holder.Uptime()-r.uptime < d && l.store.Date().Sub(r.date) < d
}

// Held reports whether no other writer can have the lease now.
func (l *Lease) Held() bool { return l.youngerThan(trustFor) }

// Hold takes the lease unless it is Held.
func (l *Lease) Hold() error { return RenewUntil(l.Held, l.Renew) }

// RenewUntil renews a lease until it is held. A renewal with a pause in it may have run
// out by the time that it returns, but only a store whose clock races makes all do so.
func RenewUntil(held func() bool, renew func() error) error {
	for renewals := 0; !held(); renewals++ {
		if renewals == maxRenewals {
			return fmt.Errorf("%w: its lease runs out as fast as it is renewed; check the store's clock", node.ErrOffline)
		}
		if err := renew(); err != nil {
			return err
		}
	}
	return nil
}

// HoldUnlessEmpty is Hold, but writes nothing to a node that has no files.
func (l *Lease) HoldUnlessEmpty() error {
	if l.Held() {
		return nil
	}
	if empty, err := l.store.Empty(l.ctx); empty || err != nil {
		return err
	}
	return l.Hold()
}

// Renew writes the claim now, and takes the lease if it is not Held.
func (l *Lease) Renew() error { return l.flight.Do(l.renew) }

func (l *Lease) renew() error {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.ctx.Err() != nil {
		return node.ErrOffline
	}
	if err := l.checkLapse(); err != nil {
		return err
	}
	sent := l.holder.Uptime()
	l.written = true
	if err := l.store.WriteClaim(l.ctx, l.name, l.claim); err != nil {
		return err
	}
	date := l.store.Date()
	if !l.Held() { // otherwise the claim has been alive throughout
		if err := l.contest(); err != nil {
			return err
		}
	}
	l.taken = true
	l.renewal.Store(&renewal{sent, date})
	return nil
}

// checkLapse finds out whether a rival has removed our claim while it was not renewed.
func (l *Lease) checkLapse() error {
	if l.taken && !l.superseded && !l.Held() {
		_, _, err := l.store.ReadClaim(l.ctx, l.name)
		if !errors.Is(err, fs.ErrNotExist) {
			return err
		}
		emptied, err := l.store.Empty(l.ctx)
		if err != nil {
			return err
		}
		l.renewal.Store(nil)
		l.taken, l.superseded = false, !emptied
	}
	if l.superseded {
		return ErrSuperseded
	}
	return nil
}

// contest follows the write of our claim. Of rivals that start together, the one with
// the lowest name waits for the others to give way.
func (l *Lease) contest() error {
	wait, err := l.look()
	for looks := 1; wait && looks < contestLooks && clock.Sleep(l.ctx, contestPause); looks++ {
		wait, err = l.look()
	}
	if err == nil {
		err = l.store.Admit(l.ctx, l.name, l.claim)
	}
	if err != nil && !l.taken && l.store.RemoveClaim(l.ctx, l.name) == nil {
		l.written = false
	}
	return err
}

// look fails if a rival's claim is alive, and reports whether every such rival may yet
// give way. It removes the claims that are dead.
func (l *Lease) look() (wait bool, refusal error) {
	names, err := l.store.Claims(l.ctx)
	if err != nil {
		return false, err
	}
	if !slices.Contains(names, l.name) {
		return true, fmt.Errorf("%w: its listings do not show what has just been written, so it cannot keep a second writer out", node.ErrOffline)
	}
	slices.Sort(names)
	for _, name := range slices.DeleteFunc(names, func(name string) bool { return name == l.name }) {
		rival, age, err := l.examine(name)
		switch {
		case errors.Is(err, fs.ErrNotExist):
		case err != nil:
			return false, err
		case l.taken && age > contestFor: // our claim was removed, and a late write has brought it back
			l.renewal.Store(nil)
			l.taken, l.superseded = false, true
			return false, ErrSuperseded
		case name < l.name || age > contestFor:
			return false, rival.Refusal(Term - age)
		default:
			refusal = rival.Refusal(Term - age)
		}
	}
	return refusal != nil, refusal
}

// examine returns fs.ErrNotExist for a claim that has gone, or that it has found dead and
// removed. One that does not parse is a stranger's, and runs out like any other.
func (l *Lease) examine(name string) (rival Holder, age time.Duration, err error) {
	data, age, err := l.store.ReadClaim(l.ctx, name)
	if err != nil {
		return rival, 0, err
	}
	if json.Unmarshal(data, &rival) != nil {
		rival = Holder{}
	}
	switch {
	case age > Term || l.holder.KnowsDead(rival, age):
		if err = l.store.RemoveClaim(l.ctx, name); err == nil {
			err = fs.ErrNotExist
		}
	case age < -Term:
		// The store's clock has been set back. Written again, the claim runs out a term from now.
		err = l.store.WriteClaim(l.ctx, name, data)
	}
	return rival, max(age, 0), err
}

// Release ends the lease for good. If the store cannot be told before ctx ends, it runs out.
func (l *Lease) Release(ctx context.Context) {
	l.cancel()
	l.mu.Lock()
	defer l.mu.Unlock()
	l.renewal.Store(nil)
	if l.written && ctx.Err() == nil {
		_ = l.store.RemoveClaim(ctx, l.name)
	}
	l.written = false
	_ = l.beacon.Close() // it may be closed already
}
