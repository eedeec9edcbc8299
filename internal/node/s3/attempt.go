package s3

import (
	"context"
	"errors"
	"io"
	"maps"
	"net/http"
	"strconv"
	"sync"
	"sync/atomic"
	"time"

	"github.com/minio/minio-go/v7"

	"github.com/lrcfs/lrcfs/internal/clock"
)

const (
	// progressUnit is how much must move to put a call's deadline off, so that a store
	// which trickles cannot hold it for ever.
	progressUnit = 4 << 10
	// unseenAtMost is about how much of an upload can lie in buffers along the way.
	unseenAtMost = 256 << 10
)

// An attempt carries one request, and gives it up when no bytes have moved for
// too long.
type attempt struct {
	client *minio.Core
	ctx    context.Context
	header http.Header // sent as well as what the library sends

	call       call
	date       time.Time     // on the reply; zero if it has none
	retryAfter time.Duration // likewise
	moved      atomic.Int64
	watchdog   *clock.Timer
	cancel     context.CancelCauseFunc

	mu    sync.Mutex
	ended bool
}

func newAttempt(c call) *attempt {
	a := &attempt{call: c, header: http.Header{}}
	a.ctx, a.cancel = context.WithCancelCause(c.ctx)
	a.watchdog = clock.AfterFunc(a.patience(), func() { a.cancel(errors.New("the store has fallen silent")) })
	return a
}

func (a *attempt) patience() time.Duration { return a.call.timeout / 3 }

// progress notes that n bytes have moved, and that the next may take extra time.
func (a *attempt) progress(n int, extra time.Duration) {
	a.watchdog.Reset(a.patience() + extra)
	if total := a.moved.Add(int64(n)); total%progressUnit < int64(n) {
		a.call.putOffDeadline(extra)
	}
}

// RoundTrip sends the library's request.
func (a *attempt) RoundTrip(r *http.Request) (*http.Response, error) {
	if err := checkHost(r.URL.Hostname()); err != nil {
		return nil, err
	}
	r = r.Clone(a.ctx)
	maps.Copy(r.Header, a.header)
	if r.Body != nil {
		r.Body = upload{r.Body, a}
	}
	response, err := a.call.transport.RoundTrip(r)
	if err == nil {
		a.progress(0, 0)
		a.date, _ = http.ParseTime(response.Header.Get("Date"))
		seconds, _ := strconv.ParseUint(response.Header.Get("Retry-After"), 10, 16)
		a.retryAfter = time.Duration(seconds) * time.Second
		response.Body = download{response.Body, a}
	}
	return response, err
}

// end takes the caller's bytes away from the transport, which may go on sending
// a body after it has had its answer.
func (a *attempt) end() {
	a.cancel(nil)
	a.mu.Lock()
	defer a.mu.Unlock()
	a.ended = true
	a.watchdog.Stop()
}

type download struct {
	io.ReadCloser
	attempt *attempt
}

func (d download) Read(p []byte) (int, error) {
	n, err := d.ReadCloser.Read(p)
	if n > 0 {
		d.attempt.progress(n, 0)
	}
	return n, err
}

type upload download

func (u upload) Read(p []byte) (int, error) {
	a := u.attempt
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.ended {
		return 0, errors.New("the request has ended")
	}
	n, err := u.ReadCloser.Read(p)
	if n > 0 { // what the buffers have taken gets a whole timeout to drain
		a.progress(n, a.call.timeout/unseenAtMost*time.Duration(min(a.moved.Load()+int64(n), unseenAtMost)))
	}
	return n, err
}
