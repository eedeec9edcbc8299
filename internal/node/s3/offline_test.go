package s3

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"log"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/lrcfs/lrcfs/internal/node"
	"github.com/lrcfs/lrcfs/internal/node/s3/s3test"
	"github.com/lrcfs/lrcfs/test/await"
)

// wantOffline makes every kind of call.
func wantOffline(t *testing.T, n *Node, text string) {
	t.Helper()
	calls := []func() error{
		func() error { return probe(n) },
		func() error { _, err := node.List(n); return err },
		func() error { _, err := n.Get("a", 100); return err },
		func() error { _, err := n.ReadAt("a", make([]byte, 4), 2); return err },
		func() error { return n.Put("b", []byte("b")) },
		func() error { return create(n, "c", []byte("c")) },
		func() error { return n.Remove("d") },
	}
	errs := make([]error, len(calls))
	var wg sync.WaitGroup
	for i, call := range calls {
		wg.Go(func() { errs[i] = call() })
	}
	wg.Wait()
	for i, err := range errs {
		wantError(t, err, node.ErrOffline, text)
		if errors.Is(err, fs.ErrNotExist) || errors.Is(err, io.EOF) {
			t.Errorf("call %d: %v passes for a file that is absent or short", i, err)
		}
	}
}

func plain(status int, body string) s3test.Fault {
	return func(w http.ResponseWriter, _ *http.Request, _ http.Handler) {
		w.WriteHeader(status)
		fmt.Fprint(w, body)
	}
}

func TestTroubleIsOfflineAndPasses(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		fault    s3test.Fault
		text     string
		requests int // of 7 calls; a read that is refused also asks whether all others are
	}{
		"forbidden":      {s3test.Refuse(403, "AccessDenied"), "403 Forbidden (AccessDenied)", 8},
		"bucket gone":    {s3test.Refuse(404, "NoSuchBucket"), "bucket's name", 7},
		"proxy's 404":    {plain(404, "no such route"), "404 Not Found", 7},
		"key as code":    {s3test.Refuse(403, s3test.AccessKey), "403 Forbidden", 8},
		"escape as code": {s3test.Refuse(403, "a\u009b2J"), "403 Forbidden", 8},
		"busy":           {s3test.Busy, "503 Service Unavailable (SlowDown)", 7 * 12}, // until the deadline
		"proxy's 503":    {plain(503, "no backend"), "503 Service Unavailable", 7 * maxAttempts},
		"dropped":        {s3test.Drop, "", 0},
		"hung":           {s3test.Hang, "the store", 0},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			server, n := filled(t, Options{Timeout: brief})
			server.Traffic()
			server.Inject(c.fault)
			wantOffline(t, n, c.text)
			if got := server.Traffic().Requests(); c.requests > 0 && got > c.requests {
				t.Errorf("7 calls made %d requests, want %d at most", got, c.requests)
			}
			server.Inject(nil)
			must(t, probe(n))
			must(t, n.Put("b", nil))
		})
	}
}

func TestWrongLocationIsOffline(t *testing.T) {
	t.Parallel()
	server := s3test.New(t)
	absent := open(t, "s3://no-such-bucket/n?endpoint="+server.URL, Options{})
	wantOffline(t, absent, "")
	wantError(t, absent.Make(), node.ErrOffline, "NoSuchBucket")

	untrusted := httptest.NewUnstartedServer(http.NotFoundHandler())
	untrusted.Config.ErrorLog = log.New(io.Discard, "", 0)
	untrusted.StartTLS()
	defer untrusted.Close()
	wantError(t, probe(open(t, "s3://bucket/n?endpoint="+untrusted.URL, Options{})), node.ErrOffline, "certificate")
}

func TestWebPageIsNoEmptyListing(t *testing.T) {
	t.Parallel()
	server, n := filled(t, Options{})
	server.Inject(plain(200, "<html><body>Please log in</body></html>"))
	_, err := node.List(n)
	wantError(t, err, node.ErrOffline, "not a listing")
}

// A page in front of the store must not pass for a durable write either.
func TestWebPageIsNoAcknowledgement(t *testing.T) {
	t.Parallel()
	server, n := filled(t, Options{})
	server.Inject(plain(200, "<html><body>Please log in</body></html>"))
	wantError(t, create(n, "b", []byte("b")), node.ErrOffline, "ETag")
}

func TestListingThatNeverEnds(t *testing.T) {
	t.Parallel()
	server, n := filled(t, Options{})
	server.Inject(plain(200, "<ListBucketResult><Name>"+server.Bucket+
		"</Name><IsTruncated>true</IsTruncated><NextContinuationToken>x</NextContinuationToken></ListBucketResult>"))
	_, err := node.List(n)
	wantError(t, err, node.ErrOffline, "circle")
}

func TestRedirectIsNotFollowed(t *testing.T) {
	t.Parallel()
	server, n := filled(t, Options{})
	elsewhere := s3test.New(t)
	server.Inject(func(w http.ResponseWriter, r *http.Request, _ http.Handler) {
		http.Redirect(w, r, elsewhere.URL+r.URL.Path, http.StatusTemporaryRedirect)
	})
	wantOffline(t, n, "307")
	if elsewhere.Traffic().Requests() != 0 {
		t.Error("a request went to the other server")
	}
}

func TestWrongRangeIsNeverData(t *testing.T) {
	t.Parallel()
	for name, asked := range map[string]string{"ignored": "", "shifted": "bytes=3-6", "short": "bytes=2-4", "long": "bytes=2-8"} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			server, n := filled(t, Options{})
			server.Inject(s3test.Alter(func(reply *httptest.ResponseRecorder) {
				first, last := 0, 9
				reply.Code = http.StatusOK
				reply.Header().Del("Content-Range")
				if asked != "" {
					_, _ = fmt.Sscanf(asked, "bytes=%d-%d", &first, &last)
					reply.Code = http.StatusPartialContent
					reply.Header().Set("Content-Range", fmt.Sprintf("bytes %d-%d/10", first, last))
				}
				reply.Body.Reset()
				reply.Body.WriteString("0123456789"[first : last+1])
				reply.Header().Set("Content-Length", fmt.Sprint(reply.Body.Len()))
			}))
			count, err := n.ReadAt("a", make([]byte, 4), 2)
			wantError(t, err, node.ErrOffline, "the store")
			if count != 0 {
				t.Errorf("%d bytes were passed on", count)
			}
		})
	}
}

func TestFullStore(t *testing.T) {
	t.Parallel()
	server, n := filled(t, Options{})
	for _, full := range []s3test.Fault{s3test.Refuse(403, "QuotaExceeded"), s3test.Refuse(507, "XMinioStorageFull")} {
		server.Inject(full)
		wantError(t, create(n, "b", []byte("b")), syscall.ENOSPC, "full")
	}
}

func TestCloseEndsCallsThatHang(t *testing.T) {
	t.Parallel()
	server, n := filled(t, Options{Timeout: time.Hour})
	arrived, failed := make(chan struct{}), make(chan error)
	server.Inject(s3test.Once(func(w http.ResponseWriter, r *http.Request, store http.Handler) {
		close(arrived)
		s3test.Hang(w, r, store)
	}))
	go func() { failed <- probe(n) }()
	await.Receive(t, arrived)
	must(t, n.Close())
	wantError(t, await.Receive(t, failed), node.ErrOffline, "")
	wantError(t, n.Put("b", nil), node.ErrOffline, "")
}

// A reply that trickles in for longer than a stall may last is no stall.
func TestSlowReplyIsWaitedFor(t *testing.T) {
	t.Parallel()
	server, n := filled(t, Options{Timeout: 9 * time.Second})
	var requests atomic.Int32
	server.Inject(func(w http.ResponseWriter, r *http.Request, store http.Handler) {
		requests.Add(1)
		store.ServeHTTP(trickle{w}, r)
	})
	got, err := n.Get("a", 10)
	must(t, err)
	if string(got) != "0123456789" || requests.Load() != 1 {
		t.Errorf("got %q in %d requests", got, requests.Load())
	}
}

type trickle struct{ http.ResponseWriter }

func (t trickle) Write(p []byte) (int, error) {
	for i := range p {
		time.Sleep(350 * time.Millisecond)
		if _, err := t.ResponseWriter.Write(p[i : i+1]); err != nil {
			return i, err
		}
		_ = http.NewResponseController(t.ResponseWriter).Flush()
	}
	return len(p), nil
}

// This only asks the dialler's check for its verdict. Nothing is dialled.
func TestAddressesThatAreRefused(t *testing.T) {
	t.Parallel()
	for _, p := range metadataRanges {
		for _, ip := range []netip.Addr{p.Addr(), netip.AddrFrom16(p.Addr().As16())} {
			if _, refused := errors.AsType[unfit](checkAddress(netip.AddrPortFrom(ip, 80).String())); !refused || checkHost(ip.String()) == nil {
				t.Errorf("%s is allowed", ip)
			}
		}
	}
	must(t, checkAddress("127.0.0.1:9000"))
	must(t, checkHost("localhost"))
	must(t, checkAddress("[::1]:9000"))
}

func TestLocationWithKeysIsNotQuoted(t *testing.T) {
	t.Parallel()
	_, err := New("s3://"+s3test.AccessKey+":"+s3test.SecretKey+"@bucket/n", Options{})
	if err == nil || strings.Contains(err.Error(), s3test.SecretKey) {
		t.Errorf("got error %v", err)
	}
}
