package s3

import (
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"net"
	"net/http"
	"net/netip"
	"slices"
	"sync"
	"syscall"
	"time"

	"github.com/minio/minio-go/v7"

	"github.com/lrcfs/lrcfs/internal/clock"
)

func newTransport() *http.Transport {
	dialer := &net.Dialer{Control: func(_, address string, _ syscall.RawConn) error { return checkAddress(address) }}
	return &http.Transport{
		Proxy:               http.ProxyFromEnvironment,
		DialContext:         dialer.DialContext,
		TLSHandshakeTimeout: time.Minute, // a handshake outlives the request that began it
		MaxIdleConnsPerHost: 32,
		IdleConnTimeout:     time.Minute,
		DisableCompression:  true,
	}
}

// metadataRanges are where clouds hand out a machine's own credentials.
var metadataRanges = []netip.Prefix{
	netip.MustParsePrefix("169.254.0.0/16"),
	netip.MustParsePrefix("100.100.100.200/32"),
	netip.MustParsePrefix("fd00:ec2::/32"),
	netip.MustParsePrefix("fd20:ce::254/128"),
}

// checkAddress sees what a name resolved to, before any packet is sent there.
func checkAddress(address string) error {
	to, err := netip.ParseAddrPort(address)
	if err != nil {
		return err
	}
	return checkIP(to.Addr())
}

// checkHost is for a request through a proxy, whose address is all that the dialler sees.
func checkHost(host string) error {
	if ip, err := netip.ParseAddr(host); err == nil {
		return checkIP(ip)
	}
	return nil
}

func checkIP(ip netip.Addr) error {
	ip = ip.Unmap().WithZone("")
	if slices.ContainsFunc(metadataRanges, func(p netip.Prefix) bool { return p.Contains(ip) }) {
		return unfit(fmt.Sprintf("%s is a link-local or metadata address, which lrcfs never contacts", ip))
	}
	return nil
}

// An attempt carries one request, and gives it up when no bytes have moved for
// too long.
type attempt struct {
	client *minio.Core
	ctx    context.Context
	header http.Header // sent as well as what the library sends

	transport http.RoundTripper
	date      time.Time // on the reply; zero if it has none
	patience  time.Duration
	watchdog  *clock.Timer
	cancel    context.CancelCauseFunc

	mu    sync.Mutex
	ended bool
}

func newAttempt(ctx context.Context, transport http.RoundTripper, patience time.Duration) *attempt {
	a := &attempt{transport: transport, patience: patience, header: http.Header{}}
	a.ctx, a.cancel = context.WithCancelCause(ctx)
	a.watchdog = clock.AfterFunc(patience, func() {
		a.cancel(fmt.Errorf("the store was silent for %s", patience.Round(time.Millisecond)))
	})
	return a
}

// RoundTrip sends the library's request.
func (a *attempt) RoundTrip(r *http.Request) (*http.Response, error) {
	if err := checkHost(r.URL.Hostname()); err != nil {
		return nil, err
	}
	r = r.Clone(a.ctx)
	maps.Copy(r.Header, a.header)
	if r.Body != nil {
		r.Body = upload{download{r.Body, a}}
	}
	response, err := a.transport.RoundTrip(r)
	if err == nil {
		a.watchdog.Reset(a.patience)
		a.date, _ = http.ParseTime(response.Header.Get("Date"))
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
		d.attempt.watchdog.Reset(d.attempt.patience)
	}
	return n, err
}

type upload struct{ download }

func (u upload) Read(p []byte) (int, error) {
	u.attempt.mu.Lock()
	defer u.attempt.mu.Unlock()
	if u.attempt.ended {
		return 0, errors.New("the request has ended")
	}
	return u.download.Read(p)
}
