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
	maxPause    = 2 * time.Second
)

// A store sends the requests of one node.
type store struct {
	place     config.S3
	prefix    string // empty, or ends in a slash
	secure    bool
	region    string
	getenv    func(string) string
	transport *http.Transport
	timeout   time.Duration

	keys atomic.Pointer[keys]
	down atomic.Bool  // the latest request got no usable answer
	date atomic.Int64 // the latest time on any reply, in Unix seconds

	bareETags atomic.Bool // If-Match wants no quotes
}

func newStore(place config.S3, getenv func(string) string, timeout time.Duration) (*store, error) {
	endpoint, err := url.Parse(place.URL())
	if err != nil {
		return nil, err
	}
	s := &store{place: place, secure: endpoint.Scheme == "https", getenv: getenv, transport: newTransport(), timeout: timeout}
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

// A call is a series of requests under one deadline, which progress puts off.
type call struct {
	*store
	ctx      context.Context
	deadline *clock.Timer
}

func (s *store) begin(ctx context.Context) (call, context.CancelFunc) {
	ctx, cancel := context.WithCancelCause(ctx)
	deadline := clock.AfterFunc(s.timeout, func() {
		cancel(fmt.Errorf("the store did not finish within node_timeout (%s)", s.timeout))
	})
	return call{s, ctx, deadline}, func() {
		deadline.Stop()
		cancel(nil)
	}
}

func (c call) putOffDeadline(extra time.Duration) { c.deadline.Reset(c.timeout + extra) }

// request sends one request until it has a clear answer: a few times at most, unless the
// store says that it is throttling. The library's own retries would miss a body that
// stalls or breaks off.
func (c call) request(send func(*attempt) error) error {
	var retrying context.Context // an upload that is sent again makes progress, and so needs a limit of its own
	var throttled error
	faults := 0
	for pause := firstPause; ; pause = min(2*pause, maxPause) {
		k := c.keys.Load()
		retryAfter, err := c.try(k, send)
		if err == nil {
			c.down.Store(false)
			return nil
		}
		next, err := judge(err, k)
		if c.ctx.Err() != nil && throttled != nil { // that tells more than the deadline does
			err = throttled
		} else if next == waitOut {
			throttled = err
		}
		if retrying == nil {
			var cancel context.CancelFunc
			retrying, cancel = clock.WithTimeout(c.ctx, c.timeout)
			defer cancel()
		}
		if next == retry && retryAfter == 0 {
			faults++
		}
		if next == stop || faults == maxAttempts || !clock.Sleep(retrying, max(pause/2+rand.N(pause), min(retryAfter, c.timeout/2))) {
			if !errors.Is(context.Cause(c.ctx), context.Canceled) {
				_, answered := errors.AsType[refusal](err)
				c.down.Store(errors.Is(err, node.ErrOffline) && !answered)
			}
			return err
		}
	}
}

func (c call) try(k *keys, send func(*attempt) error) (retryAfter time.Duration, err error) {
	a := newAttempt(c)
	defer a.end()
	// A client is cheap, and one for each attempt puts even the library's calls
	// that take no context under our deadline.
	a.client, err = minio.NewCore(c.place.Host(), &minio.Options{
		Creds:  credentials.NewStaticV4(k.id, k.secret, k.token),
		Secure: c.secure, Region: c.region, Transport: a, MaxRetries: 1,
	})
	if err != nil {
		return 0, unfit(err.Error())
	}
	err = send(a)
	c.noteDate(a.date.Unix())
	if err != nil && a.ctx.Err() != nil {
		return 0, context.Cause(a.ctx)
	}
	return a.retryAfter, err
}

func (s *store) noteDate(date int64) {
	for latest := s.date.Load(); date > latest && !s.date.CompareAndSwap(latest, date); {
		latest = s.date.Load()
	}
}
