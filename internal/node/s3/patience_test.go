package s3

import (
	"bytes"
	"net/http"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/lrcfs/lrcfs/internal/node"
	"github.com/lrcfs/lrcfs/internal/node/s3/s3test"
	"github.com/lrcfs/lrcfs/test/relay"
)

func TestThrottlingIsWaitedOut(t *testing.T) {
	t.Parallel()
	for code, status := range map[string]int{
		"SlowDown": 503, "ServiceUnavailable": 503, "RequestRateLimitExceeded": 400, "too_many_requests": 429,
		"ThrottlingException": 400, "rateLimitExceeded": 403, "OperationAborted": 409,
	} {
		t.Run(code, func(t *testing.T) {
			t.Parallel()
			server, n := filled(t, Options{})
			var refused atomic.Int32
			server.Inject(s3test.When(func(*http.Request) bool { return refused.Add(1) <= maxAttempts }, s3test.Refuse(status, code)))
			must(t, create(n, "b", []byte("b")))
		})
	}
}

func TestThrottledUploadEndsAtTheDeadline(t *testing.T) {
	t.Parallel()
	server, n := filled(t, Options{Timeout: brief / 2})
	server.Inject(s3test.Busy)
	wantError(t, create(n, "b", make([]byte, 1<<20)), node.ErrOffline, "")
}

func TestOneWriteASecondToAKey(t *testing.T) {
	t.Parallel()
	for _, d := range []s3test.Dialect{s3test.Conditional, s3test.Ignoring} {
		t.Run(string(d), func(t *testing.T) {
			t.Parallel()
			server := s3test.Speaking(t, d)
			server.Inject(s3test.OnePerSecond())
			n := onHost(t, server, "here")
			must(t, n.Make())
			must(t, n.Put(identity, []byte("one")))
			must(t, n.Put(identity, []byte("two")))
			holds(t, n, identity, "two")
		})
	}
}

func TestSlowUploadOutlastsTheTimeout(t *testing.T) {
	t.Parallel()
	server := s3test.New(t)
	network := relay.New(t, strings.TrimPrefix(server.URL, "http://"))
	n := open(t, "s3://"+server.Bucket+"/n?endpoint=http://"+network.Address(), Options{Timeout: 3 * time.Second})
	must(t, n.Make())
	network.Set(relay.Weather{Uplink: 512 << 10})
	data := bytes.Repeat([]byte("slow"), 1<<20)
	server.Traffic()
	must(t, create(n, "b", data))
	if puts := server.Traffic().Puts; puts != 1 || !bytes.Equal(server.Get("n/b"), data) {
		t.Errorf("it took %d puts", puts)
	}

	network.Set(relay.Weather{Stalled: true})
	wantError(t, create(n, "c", data), node.ErrOffline, "the store")
}
