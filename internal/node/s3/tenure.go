package s3

import (
	"context"
	"errors"
	"io/fs"
	"strings"
	"sync/atomic"
	"time"

	"github.com/lrcfs/lrcfs/internal/clock"
	"github.com/lrcfs/lrcfs/internal/node"
	"github.com/lrcfs/lrcfs/internal/node/lease"
)

const releaseTimeout = 10 * time.Second

// A tenure lasts from a node's first probe to its Close. A writer always starts with a
// claim, and trades that for the shared lease where release 1 has to be kept out.
type tenure struct {
	store   *store
	options Options
	ctx     context.Context // ends at Close
	cancel  context.CancelFunc

	claim   *lease.Lease
	shared  atomic.Pointer[sharedLease]
	trading node.Flight

	// These are learnt when the claim is admitted.
	conditional atomic.Bool // the store honours conditions
	plain       atomic.Bool // so records need no versions, and have none
	release1    atomic.Bool // release 1 could write here

	listed      atomic.Pointer[[]node.File] // our own objects, at the last look for claims
	lastVersion atomic.Pointer[version]     // that we have tried to write
}

func newTenure(s *store, o Options) (t *tenure, err error) {
	t = &tenure{store: s, options: o}
	if t.claim, err = lease.New(t, o.Host); err != nil {
		return nil, err
	}
	t.ctx, t.cancel = context.WithCancel(context.Background())
	return t, nil
}

// attach takes the lease, for a probe or for making the node.
func (t *tenure) attach(evenIfEmpty bool) error {
	if l := t.shared.Load(); l != nil {
		return t.do(t.ctx, func(c call) error { return l.maintain(c, evenIfEmpty) })
	}
	take := t.claim.HoldUnlessEmpty
	if evenIfEmpty {
		take = t.claim.Renew // whoever emptied the node has removed the claim too
	}
	return t.withClaim(take)
}

// hold returns nil if no other writer can have the lease now.
func (t *tenure) hold() error {
	if l := t.shared.Load(); l != nil {
		return t.do(t.ctx, l.hold)
	}
	return t.withClaim(t.claim.Hold)
}

func (t *tenure) withClaim(take func() error) error {
	err := take()
	if err == nil && t.claim.Held() && t.release1.Load() {
		err = t.trading.Do(t.trade)
	}
	if t.shared.Load() != nil { // the claim may have been traded under the call
		return t.hold()
	}
	return err
}

func (t *tenure) trade() error {
	if t.shared.Load() != nil {
		return nil
	}
	l, err := newSharedLease(t.store, t.options.Host)
	if err != nil {
		return err
	}
	if err := t.do(t.ctx, l.hold); err != nil {
		t.giveUp(l.release)
		return err
	}
	t.shared.Store(l)
	t.giveUp(t.claim.Release)
	if t.ctx.Err() != nil { // close may have missed it
		t.giveUp(l.release)
	}
	return nil
}

// giveUp does not wait long for a store, and not at all for one that is down.
func (t *tenure) giveUp(release func(context.Context)) {
	ctx, cancel := clock.WithTimeout(context.Background(), min(t.store.timeout, releaseTimeout))
	defer cancel()
	if t.store.down.Load() {
		cancel()
	}
	release(ctx)
}

func (t *tenure) close() {
	t.cancel()
	t.giveUp(t.claim.Release)
	if l := t.shared.Load(); l != nil {
		t.giveUp(l.release)
	}
}

// do gives fn the deadline of one call.
func (t *tenure) do(ctx context.Context, fn func(call) error) error {
	c, cancel := t.store.begin(ctx)
	defer cancel()
	return fn(c)
}

// Admit implements lease.Store.
func (t *tenure) Admit(ctx context.Context, claim string, data []byte) error {
	var leased, versioned bool
	for _, o := range *t.listed.Load() {
		_, _, isVersion := parseVersion(o.Name)
		leased, versioned = leased || o.Name == leaseName, versioned || isVersion
	}
	return t.do(ctx, func(c call) error {
		if leased {
			if err := t.checkSharedLease(c); err != nil {
				return err
			}
		}
		conditional, err := c.honoursConditions(claim, data)
		if err != nil {
			return err
		}
		t.conditional.Store(conditional)
		t.plain.Store(conditional && !versioned)
		if !conditional { // release 1 refuses such a store
			return nil
		}
		identity, err := c.get(t.options.Identity, maxRecord)
		if errors.Is(err, node.ErrOffline) {
			return err
		}
		t.noteIdentity(identity.data)
		return nil
	})
}

func (t *tenure) noteIdentity(data []byte) {
	if t.conditional.Load() && t.options.Release1(data) {
		t.release1.Store(true)
	}
}

func (t *tenure) checkSharedLease(c call) error {
	found, o, err := c.readLease()
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return nil
	case err != nil:
		return err
	case !found.bars(t.options.Host, o.age):
		return nil
	}
	return c.yieldTo(found, o)
}

// Claims implements lease.Store.
func (t *tenure) Claims(ctx context.Context) (claims []string, err error) {
	err = t.do(ctx, func(c call) error {
		objects, err := c.objectsFrom(ownPrefix)
		t.listed.Store(&objects)
		for _, o := range objects {
			if strings.HasPrefix(o.Name, lease.Prefix) {
				claims = append(claims, o.Name)
			}
		}
		return err
	})
	return claims, err
}

// ReadClaim implements lease.Store.
func (t *tenure) ReadClaim(ctx context.Context, name string) (_ []byte, _ time.Duration, err error) {
	var o object
	err = t.do(ctx, func(c call) error {
		if o, err = c.get(name, lease.MaxSize); errors.Is(err, node.ErrTooLarge) {
			return nil
		}
		return err
	})
	return o.data, o.age, err
}

// WriteClaim implements lease.Store.
func (t *tenure) WriteClaim(ctx context.Context, name string, data []byte) error {
	return t.do(ctx, func(c call) error { return c.put(name, [][]byte{data}, condition{}) })
}

// RemoveClaim implements lease.Store.
func (t *tenure) RemoveClaim(ctx context.Context, name string) error {
	return t.do(ctx, func(c call) error { return c.remove(name) })
}

// Empty implements lease.Store.
func (t *tenure) Empty(ctx context.Context) (empty bool, err error) {
	err = t.do(ctx, func(c call) error {
		objects, next, err := c.list("", "", "", 1)
		empty = err == nil && len(objects) == 0 && next == ""
		return err
	})
	return empty, err
}

// Date implements lease.Store.
func (t *tenure) Date() time.Time {
	if seconds := t.store.date.Load(); seconds != 0 {
		return time.Unix(seconds, 0)
	}
	return time.Time{}
}
