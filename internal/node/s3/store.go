package s3

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"net/http"
	"net/url"
	"sync/atomic"
	"time"

	"github.com/minio/minio-go/v7"
	"github.com/minio/minio-go/v7/pkg/credentials"
	"github.com/minio/minio-go/v7/pkg/s3utils"

	"github.com/lrcfs/lrcfs/internal/clock"
	"github.com/lrcfs/lrcfs/internal/config"
	"github.com/lrcfs/lrcfs/internal/node"
)

const (
	maxAttempts = 5
	firstPause  = 50 * time.Millisecond // doubled after each attempt
)

// A store sends the requests of one node.
type store struct {
	place     config.S3
	prefix    string // empty, or ends in a slash
	secure    bool
	region    string
	getenv    func(string) string
	transport *http.Transport

	keys atomic.Pointer[keys]
	down atomic.Bool  // the latest request got no usable answer
	date atomic.Int64 // the latest time on any reply, in Unix seconds
}

func newStore(place config.S3, getenv func(string) string) (*store, error) {
	endpoint, err := url.Parse(place.URL())
	if err != nil {
		return nil, err
	}
	s := &store{place: place, secure: endpoint.Scheme == "https", getenv: getenv, transport: newTransport()}
	// Without a region, the library would ask for it outside our deadlines.
	s.region = cmp.Or(place.Region, s3utils.GetRegionFromURL(*endpoint), "us-east-1")
	if place.Prefix != "" {
		s.prefix = place.Prefix + "/"
	}
	if getenv == nil {
		s.getenv = processEnv
	}
	return s, nil
}

// loadKeys runs at every probe, so that keys can be rotated under a mount.
func (s *store) loadKeys() error {
	k, err := findKeys(s.place.Profile, s.getenv)
	if err != nil {
		return offline(err.Error()) // an absent credentials file is not an absent object
	}
	s.keys.Store(&k)
	return nil
}

func offline(reason string) error { return fmt.Errorf("%w: %s", node.ErrOffline, reason) }

// A call is a series of requests under one deadline.
type call struct {
	*store
	ctx      context.Context
	patience time.Duration // for a request that makes no progress
}

// begin ends a little before the timeout, so that whoever waits for just that
// long still learns the reason.
func (s *store) begin(ctx context.Context, timeout time.Duration) (call, context.CancelFunc) {
	ctx, cancel := clock.WithTimeoutCause(ctx, timeout-timeout/10,
		fmt.Errorf("the store did not finish within node_timeout (%s)", timeout))
	return call{s, ctx, timeout / 3}, cancel
}

// request sends one request until it has a clear answer, a few times at most.
// The library's own retries would miss a body that stalls or breaks off.
func (c call) request(send func(*attempt) error) error {
	for tries := 1; ; tries++ {
		k := c.keys.Load()
		err := c.try(k, send)
		if err == nil {
			c.down.Store(false)
			return nil
		}
		again, err := judge(err, k)
		pause := firstPause << (tries - 1)
		if !again || tries == maxAttempts || !clock.Sleep(c.ctx, pause/2+rand.N(pause)) {
			if !errors.Is(context.Cause(c.ctx), context.Canceled) {
				c.down.Store(errors.Is(err, node.ErrOffline))
			}
			return err
		}
	}
}

func (c call) try(k *keys, send func(*attempt) error) (err error) {
	a := newAttempt(c.ctx, c.transport, c.patience)
	defer a.end()
	// A client is cheap, and one for each attempt puts even the library's calls
	// that take no context under our deadline.
	a.client, err = minio.NewCore(c.place.Host(), &minio.Options{
		Creds:  credentials.NewStaticV4(k.id, k.secret, k.token),
		Secure: c.secure, Region: c.region, Transport: a, MaxRetries: 1,
	})
	if err != nil {
		return unfit(err.Error())
	}
	err = send(a)
	c.noteDate(a.date.Unix())
	if err != nil && a.ctx.Err() != nil {
		return context.Cause(a.ctx)
	}
	return err
}

func (s *store) noteDate(date int64) {
	for latest := s.date.Load(); date > latest && !s.date.CompareAndSwap(latest, date); {
		latest = s.date.Load()
	}
}
