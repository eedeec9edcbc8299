package crash

import (
	"errors"
	"flag"
	"fmt"
	"math/rand/v2"
	"net/http"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/lrcfs/lrcfs/internal/fleet"
	"github.com/lrcfs/lrcfs/internal/format"
	"github.com/lrcfs/lrcfs/internal/ledger"
	"github.com/lrcfs/lrcfs/internal/node"
	"github.com/lrcfs/lrcfs/internal/node/lease"
	"github.com/lrcfs/lrcfs/internal/node/s3"
	"github.com/lrcfs/lrcfs/internal/node/s3/s3test"
	"github.com/lrcfs/lrcfs/lrc"
	"github.com/lrcfs/lrcfs/stripe"
)

var contests = flag.Int("contests", 6, "how many seeds of two writers on object stores")

var contestLayout = lrc.Layout{Local: lrc.MDS, Nodes: 5, GroupData: 3, GroupParity: 2, Dimension: 3, ExposedNodes: 1, Watched: lrc.WatchAny}

// A contest is writers on several hosts, and a store with no conditional puts that delays
// requests, and carries some out long after their sender has given up.
type contest struct {
	t      *testing.T
	server *s3test.Server

	mu    sync.Mutex
	rng   *rand.Rand
	ahead map[string]time.Duration // how much older claims seem to a host
	late  []func()
	acked map[string]string // who had each key acknowledged
}

func newContest(t *testing.T, seed uint64) *contest {
	c := &contest{
		t: t, server: s3test.Speaking(t, s3test.Dialects[1+seed%3]), rng: rand.New(rand.NewPCG(seed, 17)),
		ahead: map[string]time.Duration{}, acked: map[string]string{},
	}
	f := c.fleet("maker")
	store, err := stripe.Create(f, contestLayout, stripe.Options{})
	var l *ledger.Ledger
	if err == nil {
		l, err = ledger.Create(f, store, ledger.Options{Manual: true})
	}
	if err != nil || errors.Join(l.Close(), f.Close()) != nil {
		t.Fatal("making the volume: ", err)
	}
	c.server.Inject(c.weather)
	return c
}

func (c *contest) weather(w http.ResponseWriter, r *http.Request, store http.Handler) {
	c.mu.Lock()
	delay, ahead := time.Duration(c.rng.IntN(4)*c.rng.IntN(4))*time.Millisecond, c.ahead[r.Header.Get("X-Amz-Security-Token")]
	lost, overdue := r.Method != http.MethodGet && c.rng.IntN(6) == 0, c.rng.IntN(25) == 0
	c.mu.Unlock()
	if overdue {
		c.deliverOne()
	}
	time.Sleep(delay)
	if lost {
		s3test.Late(c.keep)(w, r, store)
	}
	s3test.Later(ahead)(w, r, store)
}

func (c *contest) keep(deliver func()) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.late = append(c.late, deliver)
}

func (c *contest) deliverOne() bool {
	c.mu.Lock()
	if len(c.late) == 0 {
		c.mu.Unlock()
		return false
	}
	i := c.rng.IntN(len(c.late))
	deliver := c.late[i]
	c.late = append(c.late[:i], c.late[i+1:]...)
	c.mu.Unlock()
	deliver()
	return true
}

// fleet gives a host clocks that stand still, so that it never doubts its lease.
func (c *contest) fleet(host string) *fleet.Fleet {
	o := s3.Options{
		Host: &lease.Host{Name: host, Uptime: func() time.Duration { return time.Hour }}, Identity: format.IdentityName,
		Getenv: func(name string) string {
			return map[string]string{"AWS_SESSION_TOKEN": host}[name] + s3test.Getenv(name)
		},
	}
	var nodes []node.Node
	for i := range contestLayout.Nodes {
		n, err := s3.New(c.server.Location(fmt.Sprint(i)), o)
		if err != nil {
			panic(err)
		}
		nodes = append(nodes, n)
	}
	f := fleet.New(nodes, fleet.Options{})
	c.t.Cleanup(func() { _ = f.Close() })
	return f
}

func (c *contest) open(host string) (*ledger.Ledger, error) {
	f := c.fleet(host)
	store, err := stripe.Open(f, stripe.Options{})
	var l *ledger.Ledger
	if err == nil {
		l, err = ledger.Open(f, store, ledger.Options{Manual: true})
	}
	if err != nil {
		return nil, errors.Join(err, f.Close())
	}
	c.t.Cleanup(l.Abandon)
	return l, nil
}

// commit reports whether a new key was acknowledged.
func (c *contest) commit(l *ledger.Ledger, host string, n int) bool {
	key := fmt.Sprint("key/", host, n)
	if err := l.Update(ledger.Need{}, func(tx *ledger.Tx) error {
		tx.Put(key, []byte(host))
		return nil
	}); err != nil || l.Sync() != nil {
		return false
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.acked[key] = host
	return true
}

func (c *contest) outwait(host string) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.ahead[host] = time.Duration(2*len(c.ahead)+2) * lease.Term
}

// end lets all late requests land, and looks for every key that was acknowledged.
func (c *contest) end() {
	c.server.Inject(s3test.Later(time.Hour))
	for c.deliverOne() {
	}
	l, err := c.open("last")
	if err != nil {
		c.t.Fatal(err)
	}
	for key, host := range c.acked {
		if err := l.View(ledger.Live, func(r *ledger.Reader) error {
			value, err := r.Get(key)
			if string(value) != host {
				c.t.Errorf("%s was acknowledged, and is lost", key)
			}
			return err
		}); err != nil {
			c.t.Error(err)
		}
	}
}

func forContests(t *testing.T, play func(*testing.T, *contest)) {
	t.Parallel()
	for seed := range uint64(*contests) {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			t.Parallel()
			c := newContest(t, seed)
			play(t, c)
			c.end()
		})
	}
}

func TestOfTwoWritersThatStartTogetherAtMostOneCommits(t *testing.T) {
	forContests(t, func(t *testing.T, c *contest) {
		var wg sync.WaitGroup
		var winners atomic.Int32
		for _, host := range []string{"a", "b"} {
			wg.Go(func() {
				l, err := c.open(host)
				won := false
				for n := 0; err == nil && n < 3; n++ {
					won = c.commit(l, host, n) || won
				}
				if won {
					winners.Add(1)
				}
			})
		}
		if wg.Wait(); winners.Load() > 1 {
			t.Error("both writers had commits acknowledged")
		}
	})
}

func TestWriterWhoseLeaseIsTakenUnnoticedCommitsNoMore(t *testing.T) {
	forContests(t, func(t *testing.T, c *contest) {
		first, err := c.open("a")
		if err != nil || !c.commit(first, "a", 0) {
			t.Fatal("a lone writer could not commit: ", err)
		}
		var takenOver atomic.Bool
		var wg sync.WaitGroup
		wg.Go(func() {
			for n := 1; n <= 4; n++ {
				if over := takenOver.Load(); c.commit(first, "a", n) && over {
					t.Error("the first writer had a commit acknowledged after the second")
				}
			}
		})
		// The second gives up if the first commits while it is starting.
		for tries := 0; !takenOver.Load() && tries < 20; tries++ {
			host := fmt.Sprint("b", tries)
			c.outwait(host)
			second, err := c.open(host)
			takenOver.Store(err == nil && c.commit(second, host, 0))
		}
		wg.Wait()
		for n := 5; c.deliverOne() && n < 25; n++ {
			if c.commit(first, "a", n) {
				t.Error("a late request has let the first writer back in")
			}
		}
		if !takenOver.Load() {
			t.Error("nobody could take over")
		}
	})
}
