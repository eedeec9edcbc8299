package s3

import (
	"net/http"
	"net/http/httptest"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/lrcfs/lrcfs/internal/node"
	"github.com/lrcfs/lrcfs/internal/node/s3/s3test"
)

// No clock of a virtual machine need run while that is paused.
func TestHolderWhoseClocksStoodStillAcknowledgesNothing(t *testing.T) {
	t.Parallel()
	server, first := filled(t, boot("here", "1", time.Hour).options())
	takeOver(t, server)
	server.Inject(s3test.Later(2 * leaseTerm))
	wantError(t, create(first, "late", []byte("late")), node.ErrLocked, "mount again")
}

func TestRenewalWithAPauseInItProvesNothing(t *testing.T) {
	t.Parallel()
	here := boot("here", "1", time.Hour)
	server, first := filled(t, here.options())
	here.pass(2 * leaseTerm)
	server.Inject(s3test.When(isPut, s3test.Once(s3test.Alter(func(*httptest.ResponseRecorder) {
		server.Put("n/"+leaseName, []byte(`{"holder": "another"}`))
		here.pass(2 * leaseTerm)
	}))))
	wantError(t, first.Put("a", []byte("stale")), node.ErrLocked, "mount again")
	if got := server.Get("n/a"); string(got) == "stale" {
		t.Error("the object was replaced without the lease")
	}
}

func TestLeaseFromTheFutureRunsOut(t *testing.T) {
	t.Parallel()
	server, first := filled(t, Options{})
	var rewritten atomic.Bool // the store's clock has been set back by a year
	server.Inject(func(w http.ResponseWriter, r *http.Request, store http.Handler) {
		s3test.Alter(func(reply *httptest.ResponseRecorder) {
			if isPut(r) && reply.Code == http.StatusOK && strings.HasSuffix(r.URL.Path, leaseName) {
				rewritten.Store(true)
			}
			if !rewritten.Load() {
				reply.Header().Set("Last-Modified", time.Now().AddDate(1, 0, 0).UTC().Format(http.TimeFormat))
			}
		})(w, r, store)
	})
	wantError(t, probe(elsewhere(t, server)), node.ErrLocked, "ends in")
	if !rewritten.Load() {
		t.Fatal("the lease will last for a year")
	}
	must(t, probe(first)) // a holder that is alive keeps it
}

func TestRequestSignedBeforeAPauseIsSignedAgain(t *testing.T) {
	t.Parallel()
	server, n := filled(t, Options{})
	server.Inject(s3test.Once(s3test.Refuse(http.StatusForbidden, "RequestTimeTooSkewed")))
	must(t, n.Put("b", nil))
}
