package s3

import (
	"errors"
	"fmt"
	"net/http"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/lrcfs/lrcfs/internal/node"
	"github.com/lrcfs/lrcfs/internal/node/lease"
	"github.com/lrcfs/lrcfs/internal/node/nodetest"
	"github.com/lrcfs/lrcfs/internal/node/s3/s3test"
)

// claiming returns options for a volume that release 1 can write to only if its identity says "1".
func (m *machine) claiming() Options {
	return Options{Host: &m.Host, Identity: identity, Release1: func(b []byte) bool { return string(b) == "1" }}
}

func onHost(t *testing.T, server *s3test.Server, name string) *Node {
	return open(t, server.Location("n"), boot(name, "1", time.Hour).claiming())
}

// inEachDialect gives a test a writer on the host "here", whose node has the file a.
func inEachDialect(t *testing.T, test func(*testing.T, *s3test.Server, *machine, *Node)) {
	t.Parallel()
	for _, d := range s3test.Dialects {
		t.Run(string(d), func(t *testing.T) {
			t.Parallel()
			server, here := s3test.Speaking(t, d), boot("here", "1", time.Hour)
			n := open(t, server.Location("n"), here.claiming())
			must(t, n.Make())
			must(t, n.Put("a", []byte("0123456789")))
			test(t, server, here, n)
		})
	}
}

func holds(t *testing.T, n *Node, name, want string) {
	t.Helper()
	if got, err := n.Get(name, 100); err != nil || string(got) != want {
		t.Fatalf("%s holds %q (%v), want %q", name, got, err, want)
	}
}

func TestContractInEachDialect(t *testing.T) {
	for _, d := range s3test.Dialects {
		t.Run(string(d), func(t *testing.T) {
			nodetest.Contract(t, func(t *testing.T) node.Node { return onHost(t, s3test.Speaking(t, d), "here") })
		})
	}
}

func TestClaimKeepsOthersOutUntilItIsReleased(t *testing.T) {
	inEachDialect(t, func(t *testing.T, server *s3test.Server, _ *machine, first *Node) {
		second := onHost(t, server, "other")
		server.Inject(s3test.Later(time.Minute))
		for _, err := range []error{probe(second), second.Put("a", nil), second.Remove("a"), create(second, "b", nil)} {
			wantError(t, err, node.ErrLocked, `on "here" has its lease`)
		}
		must(t, first.Put("a", []byte("kept")))
		must(t, first.Close())
		must(t, probe(second))
		must(t, second.Close())
		if left := server.Objects("n/"); len(left) != 1 {
			t.Errorf("%v are left", left)
		}
	})
}

func TestOneOfManyClaimsWins(t *testing.T) {
	inEachDialect(t, func(t *testing.T, server *s3test.Server, _ *machine, first *Node) {
		must(t, first.Close())
		var wg sync.WaitGroup
		errs := make([]error, 6)
		for i := range errs {
			rival := onHost(t, server, fmt.Sprint(i))
			wg.Go(func() { errs[i] = probe(rival) })
		}
		wg.Wait()
		winners := 0
		for _, err := range errs {
			if err == nil {
				winners++
			} else {
				wantError(t, err, node.ErrLocked, "")
			}
		}
		if winners != 1 {
			t.Errorf("%d rivals took the lease", winners)
		}
	})
}

func TestClaimAfterACrash(t *testing.T) {
	inEachDialect(t, func(t *testing.T, server *s3test.Server, _ *machine, first *Node) {
		crash(first)
		again := onHost(t, server, "here")
		must(t, probe(again))
		crash(again)
		server.Inject(s3test.Later(lease.Term - time.Minute))
		wantError(t, probe(onHost(t, server, "other")), node.ErrLocked, "ends in")
		server.Inject(s3test.Later(lease.Term + 2*time.Second))
		must(t, probe(onHost(t, server, "other")))
	})
}

func TestLapsedClaimGoesOnUnlessItWasTaken(t *testing.T) {
	inEachDialect(t, func(t *testing.T, server *s3test.Server, here *machine, first *Node) {
		here.pass(2 * lease.Term)
		must(t, first.Put(identity, []byte("first")))

		// No clock of the first writer's sees this pause.
		server.Inject(s3test.Later(2 * lease.Term))
		second := onHost(t, server, "other")
		must(t, probe(second))
		must(t, second.Put(identity, []byte("second")))
		must(t, second.Close())
		wantError(t, first.Put(identity, []byte("stale")), node.ErrLocked, "mount again")
		wantError(t, first.Remove("a"), node.ErrLocked, "mount again")
		holds(t, first, identity, "second")
	})
}

func TestRenewalThatLandsLateKeepsNoLaterWriterOut(t *testing.T) {
	inEachDialect(t, func(t *testing.T, server *s3test.Server, here *machine, first *Node) {
		claims := map[string][]byte{}
		for id := range server.Objects("n/" + lease.Prefix) {
			name := "n/" + lease.Prefix + id
			claims[name] = server.Get(name)
		}
		here.pass(2 * lease.Term)
		server.Inject(s3test.Later(2 * lease.Term))
		second := onHost(t, server, "other")
		must(t, probe(second))

		server.Inject(s3test.Later(time.Minute))
		for name, claim := range claims {
			server.Put(name, claim)
		}
		wantError(t, probe(first), node.ErrLocked, "")
		must(t, second.Close())
		must(t, probe(second))
		wantError(t, first.Put("a", nil), node.ErrLocked, "mount again")
	})
}

func TestStoreWhoseClockRacesHoldsNoCallForEver(t *testing.T) {
	inEachDialect(t, func(t *testing.T, server *s3test.Server, here *machine, first *Node) {
		var requests atomic.Int64
		server.Inject(func(w http.ResponseWriter, r *http.Request, store http.Handler) {
			if n := requests.Add(1); n < 500 {
				s3test.Later(time.Duration(n)*lease.Term)(w, r, store)
			} else {
				s3test.Refuse(http.StatusForbidden, "Enough")(w, r, store)
			}
		})
		here.pass(lease.Term)
		wantError(t, first.Put("b", nil), node.ErrOffline, "runs out")
		server.Inject(nil)
		must(t, first.Put("b", nil))
	})
}

// A put of the identity that is under way would otherwise leave a version, which hides later puts.
func TestFailedAdmissionForgetsNothingAboutTheStore(t *testing.T) {
	t.Parallel()
	server := s3test.Speaking(t, s3test.Conditional)
	n := onHost(t, server, "here")
	must(t, n.Make())
	must(t, n.Put("a", nil))
	server.Inject(s3test.Refuse(http.StatusForbidden, "AccessDenied"))
	err := n.tenure.Admit(t.Context(), "claim", nil)
	server.Inject(nil)
	if err == nil || !n.tenure.plain.Load() || !n.tenure.conditional.Load() {
		t.Errorf("after %v, the store is taken to have no conditional puts", err)
	}
}

func TestLatePutUndoesNothing(t *testing.T) {
	inEachDialect(t, func(t *testing.T, server *s3test.Server, _ *machine, first *Node) {
		var late []func()
		for _, content := range []string{"one", "two"} {
			var once sync.Map
			firstTry := func(r *http.Request) bool {
				_, again := once.LoadOrStore(r.Method+r.URL.Path, true)
				return r.Method != http.MethodGet && !again
			}
			kept := make(chan func(), 10)
			server.Inject(s3test.When(firstTry, s3test.Late(func(deliver func()) { kept <- deliver })))
			must(t, first.Put(identity, []byte(content)))
			for len(kept) > 0 {
				late = append(late, <-kept)
			}
		}
		server.Inject(nil)
		must(t, first.Close())
		second := onHost(t, server, "other")
		must(t, probe(second))
		must(t, second.Put(identity, []byte("three")))
		o := boot("third", "1", time.Hour).claiming()
		o.Reader = true
		reader := open(t, server.Location("n"), o)
		must(t, probe(reader))
		for _, deliver := range late {
			deliver()
			holds(t, second, identity, "three")
			holds(t, reader, identity, "three")
		}

		must(t, second.Put(identity, []byte("four")))
		if got := server.Objects("n/" + identity); len(late) < 2 || len(got) > 2 || string(server.Get("n/"+identity)) != "four" {
			t.Errorf("after %d late requests the record is in %v", len(late), got)
		}
		must(t, second.Remove(identity))
		if got := server.Objects("n/" + identity); len(got) > 0 {
			t.Errorf("%v are left", got)
		}
	})
}

func TestVersionThatIsHalfWrittenDoesNotCount(t *testing.T) {
	t.Parallel()
	server := s3test.Speaking(t, s3test.Ignoring)
	n := onHost(t, server, "here")
	must(t, errors.Join(n.Make(), n.Put(identity, []byte("whole"))))
	server.Put("n/"+version{store: time.Now().Unix() + 100, size: 5}.nameOf(identity), []byte("ha"))
	holds(t, n, identity, "whole")
	must(t, n.Put(identity, []byte("newer")))
	holds(t, n, identity, "newer")
}

func TestReaderWritesNothing(t *testing.T) {
	inEachDialect(t, func(t *testing.T, server *s3test.Server, _ *machine, first *Node) {
		o := boot("other", "1", time.Hour).claiming()
		o.Reader = true
		reader := open(t, server.Location("n"), o)
		server.Traffic()
		must(t, probe(reader))
		holds(t, reader, "a", "0123456789")
		must(t, reader.Close())
		if traffic := server.Traffic(); traffic.Puts+traffic.Deletes > 0 {
			t.Errorf("a reader made these requests: %+v", traffic)
		}
		must(t, probe(reader))
		wantError(t, reader.Put("a", nil), node.ErrLocked, "")
		must(t, first.Put("a", nil))
	})
}

func TestRelease1IsKeptOutOnceItCouldWrite(t *testing.T) {
	t.Parallel()
	server := s3test.New(t)
	n := onHost(t, server, "here")
	must(t, n.Make())
	must(t, n.Put(identity, []byte("1")))
	for range 2 {
		if got := server.Objects("n/"); len(got) != 2 || strings.Contains(string(server.Get("n/"+leaseName)), "released") {
			t.Fatalf("the node holds %v", got)
		}
		wantError(t, probe(onHost(t, server, "other")), node.ErrLocked, `on "here"`)
		must(t, n.Close())
		must(t, probe(n))
	}
}

func TestRelease1KeepsAClaimOut(t *testing.T) {
	t.Parallel()
	server := s3test.New(t)
	server.Put("n/a", nil)
	server.Put("n/"+leaseName, []byte(`{"host": "far", "holder": "h", "pid": 7}`))
	wantError(t, probe(onHost(t, server, "here")), node.ErrLocked, `process 7 on "far"`)
}

func TestListingThatLagsIsRefused(t *testing.T) {
	t.Parallel()
	server := s3test.New(t)
	server.Inject(s3test.When(s3test.IsList, plain(200, "<ListBucketResult><Name>"+server.Bucket+"</Name></ListBucketResult>")))
	wantError(t, onHost(t, server, "here").Make(), node.ErrOffline, "listings do not show")
}
