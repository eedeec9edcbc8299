package s3

import (
	"context"
	"fmt"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/lrcfs/lrcfs/internal/node"
	"github.com/lrcfs/lrcfs/internal/node/lease"
	"github.com/lrcfs/lrcfs/internal/node/s3/s3test"
	"github.com/lrcfs/lrcfs/test/await"
)

// A machine is a host whose clock stands still unless it is moved.
type machine struct {
	lease.Host
	now atomic.Int64
}

func boot(name, id string, up time.Duration) *machine {
	m := &machine{Host: lease.Host{Name: name, Machine: name, Boot: name + id, Network: "net"}}
	m.Uptime = func() time.Duration { return time.Duration(m.now.Load()) }
	m.pass(up)
	return m
}

func (m *machine) pass(d time.Duration) { m.now.Add(int64(d)) }
func (m *machine) options() Options     { return Options{Host: &m.Host} }

func elsewhere(t *testing.T, server *s3test.Server) *Node {
	return open(t, server.Location("n"), boot("other", "1", time.Hour).options())
}

// crash ends a node as kill -9 would.
func crash(n *Node) {
	gone, cancel := context.WithCancel(context.Background())
	cancel()
	n.tenure.cancel()
	n.tenure.claim.Release(gone)
	if l := n.tenure.shared.Load(); l != nil {
		l.release(gone)
	}
	n.tenure = nil
}

func isPut(r *http.Request) bool { return r.Method == http.MethodPut }

func TestSecondWriterIsRefusedUntilTheFirstCloses(t *testing.T) {
	t.Parallel()
	server, first := filled(t, Options{})
	for _, second := range []*Node{elsewhere(t, server), open(t, server.Location("n"), Options{})} {
		holder := fmt.Sprintf("on %q has its lease", first.options.Host.Name)
		wantError(t, probe(second), node.ErrLocked, holder)
		wantError(t, second.Put("a", nil), node.ErrLocked, holder)
		wantError(t, second.Remove("a"), node.ErrLocked, holder)
		wantError(t, create(second, "b", nil), node.ErrLocked, holder)
		must(t, second.Close())
		must(t, probe(first))
	}
	must(t, first.Close())
	must(t, probe(elsewhere(t, server)))
	wantError(t, probe(first), node.ErrLocked, `on "other"`)
}

func TestOneOfManyRivalsWins(t *testing.T) {
	t.Parallel()
	server, first := filled(t, Options{})
	must(t, first.Close())
	for _, lease := range []string{"released", "absent"} {
		var wg sync.WaitGroup
		rivals, errs := make([]*Node, 6), make([]error, 6)
		for i := range rivals {
			rivals[i] = open(t, server.Location("n"), boot(fmt.Sprint(i), "1", time.Hour).options())
			wg.Go(func() { errs[i] = probe(rivals[i]) })
		}
		wg.Wait()
		winners := 0
		for i, err := range errs {
			must(t, rivals[i].Close())
			if err == nil {
				winners++
			} else {
				wantError(t, err, node.ErrLocked, "")
			}
		}
		if winners != 1 {
			t.Errorf("%d rivals took a lease that was %s", winners, lease)
		}
		server.Empty("n/" + leaseName)
	}
}

func TestLeaseAfterACrash(t *testing.T) {
	t.Parallel()
	container := boot("here", "1", time.Hour)
	container.Network = "another"
	for name, c := range map[string]struct {
		next  *machine
		after time.Duration
		want  error
	}{
		"same host":           {boot("here", "1", time.Hour), 0, nil},
		"rebooted":            {boot("here", "2", 15*time.Second), 20 * time.Second, nil},
		"clone":               {boot("here", "2", time.Hour), 20 * time.Second, node.ErrLocked},
		"another container":   {container, 0, node.ErrLocked},
		"another host":        {boot("other", "1", time.Second), 20 * time.Second, node.ErrLocked},
		"another host, later": {boot("other", "1", time.Hour), leaseTerm + 2*time.Second, nil},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			server, first := filled(t, boot("here", "1", time.Hour).options())
			crash(first)
			server.Inject(s3test.Later(c.after))
			if err := probe(open(t, server.Location("n"), c.next.options())); c.want == nil {
				must(t, err)
			} else {
				wantError(t, err, c.want, "ends in")
			}
		})
	}
}

// takeOver has another host take the lease, as if the holder had been silent for a whole term.
func takeOver(t *testing.T, server *s3test.Server) *Node {
	t.Helper()
	server.Inject(s3test.Later(2 * leaseTerm))
	second := elsewhere(t, server)
	must(t, probe(second))
	server.Inject(nil)
	return second
}

func TestSupersededWriterNeverWritesAgain(t *testing.T) {
	t.Parallel()
	here := boot("here", "1", time.Hour)
	server, first := filled(t, here.options())
	second := takeOver(t, server)
	must(t, second.Put("a", []byte("newer")))
	must(t, second.Close())

	here.pass(2 * leaseTerm)
	wantError(t, first.Put("a", []byte("stale")), node.ErrLocked, "mount again")
	server.Empty("n/" + leaseName)
	wantError(t, probe(first), node.ErrLocked, "mount again")
	wantError(t, first.Remove("a"), node.ErrLocked, "mount again")
	if got := server.Get("n/a"); string(got) != "newer" {
		t.Errorf("the object holds %q", got)
	}
}

func TestWriteThatOutlastsTheLeaseIsNotAcknowledged(t *testing.T) {
	t.Parallel()
	here := boot("here", "1", time.Hour)
	server, first := filled(t, here.options())
	arrived, resume, failed := make(chan struct{}), make(chan struct{}), make(chan error)
	server.Inject(s3test.Once(func(w http.ResponseWriter, r *http.Request, store http.Handler) {
		close(arrived)
		<-resume
		store.ServeHTTP(w, r)
	}))
	go func() { failed <- create(first, "late", []byte("late")) }()
	await.Receive(t, arrived)
	takeOver(t, server)
	here.pass(2 * leaseTerm)
	close(resume)
	wantError(t, await.Receive(t, failed), node.ErrLocked, "mount again")
}

func TestLapsedLeaseThatNobodyTookGoesOn(t *testing.T) {
	t.Parallel()
	here := boot("here", "1", time.Hour)
	server, n := filled(t, here.options())
	here.pass(10 * leaseTerm)
	server.Inject(s3test.When(isPut, s3test.Once(s3test.Cut))) // the renewal lands, and its reply is lost
	must(t, n.Put("b", nil))
	wantError(t, probe(elsewhere(t, server)), node.ErrLocked, "")
}

func TestIdleHolderRenews(t *testing.T) {
	t.Parallel()
	here := boot("here", "1", time.Hour)
	server, _ := filled(t, here.options())
	before := string(server.Get("n/" + leaseName))
	here.pass(renewAfter)
	for deadline := time.Now().Add(time.Minute); string(server.Get("n/"+leaseName)) == before; time.Sleep(200 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatal("the lease was not renewed")
		}
	}
}

func TestEmptyPrefixIsLeftEmpty(t *testing.T) {
	t.Parallel()
	server := s3test.New(t)
	n := open(t, server.Location("n"), Options{})
	must(t, probe(n))
	if server.Traffic().Puts != 0 {
		t.Error("a probe wrote to an empty prefix")
	}
	must(t, n.Make())
	wantError(t, elsewhere(t, server).Make(), node.ErrLocked, "")
	must(t, n.Close())
	if len(server.Objects("")) != 0 {
		t.Errorf("%v was left behind", server.Objects(""))
	}
}

func TestEmptiedNodeIsLeasedAgain(t *testing.T) {
	t.Parallel()
	server, n := filled(t, Options{})
	server.Empty("n/")
	must(t, probe(n))
	must(t, n.Put("a", nil))
	wantError(t, probe(elsewhere(t, server)), node.ErrLocked, "")
}

func TestDamagedLeaseRunsOut(t *testing.T) {
	t.Parallel()
	for _, content := range []string{"", `{"released": true`, strings.Repeat(" ", 2*lease.MaxSize)} {
		server := s3test.New(t)
		server.Put("n/"+leaseName, []byte(content))
		wantError(t, probe(elsewhere(t, server)), node.ErrLocked, "ends in")
		takeOver(t, server)
	}
}

func TestStoreThatWantsBareETags(t *testing.T) {
	t.Parallel()
	server, first := filled(t, Options{})
	server.Inject(s3test.When(func(r *http.Request) bool { return strings.Contains(r.Header.Get("If-Match"), `"`) },
		s3test.Refuse(412, "PreconditionFailed")))
	must(t, first.Close())
	must(t, probe(elsewhere(t, server)))
}

func TestStoreWithoutAClockNeverEndsALease(t *testing.T) {
	t.Parallel()
	server, _ := filled(t, Options{})
	server.Inject(s3test.Alter(func(reply *httptest.ResponseRecorder) { reply.Header().Set("Date", "unknown") }))
	wantError(t, probe(elsewhere(t, server)), node.ErrLocked, "")
}
