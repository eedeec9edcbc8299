package repair_test

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/rs/zerolog"

	"github.com/lrcfs/lrcfs/internal/fleet"
	"github.com/lrcfs/lrcfs/internal/format"
	"github.com/lrcfs/lrcfs/internal/ledger/ledgertest"
	"github.com/lrcfs/lrcfs/internal/node"
	"github.com/lrcfs/lrcfs/internal/node/nodetest"
	"github.com/lrcfs/lrcfs/repair"
	"github.com/lrcfs/lrcfs/stripe"
	"github.com/lrcfs/lrcfs/test/tamper"
)

// deadline is how long a node may take to answer.
const deadline = 30 * time.Second

// A volume is a store of the default layout on nodes in memory. Its groups are
// nodes 0-4 and 5-9, and where roles do not rotate, 3, 4, 8 and 9 hold parity.
type volume struct {
	*repair.Repairer
	t       testing.TB
	nodes   []*nodetest.Mem
	remote  bool // from the next open on
	options repair.Options
	log     logLines
	fleet   *fleet.Fleet
	store   *stripe.Store
	catalog map[format.SegmentID]int64 // while closed
	frames  map[format.Frame][]byte
	random  *rand.ChaCha8
}

// simulate runs a test on a clock that moves only when everything waits for it.
func simulate(t *testing.T, test func(*testing.T, *volume)) {
	t.Helper()
	simulateWith(t, stripe.Options{}, test)
}

func simulateWith(t *testing.T, o stripe.Options, test func(*testing.T, *volume)) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) { test(t, newVolume(t, o)) })
}

func newVolume(t testing.TB, o stripe.Options) *volume {
	t.Helper()
	v := &volume{t: t, nodes: ledgertest.Nodes(0, 10), frames: map[format.Frame][]byte{}, random: rand.NewChaCha8([32]byte{})}
	v.connect()
	var err error
	o.Log = v.options.Log
	v.store, err = stripe.Create(v.fleet, ledgertest.Default, o)
	v.must(err)
	v.commit()
	v.Repairer = repair.New(v.fleet, v.store, v.options)
	return v
}

func (v *volume) must(err error) {
	v.t.Helper()
	if err != nil {
		v.t.Fatal(err)
	}
}

func (v *volume) connect() {
	nodes := make([]node.Node, len(v.nodes))
	for i, n := range v.nodes {
		nodes[i] = n
		if v.remote {
			nodes[i] = remoteMem{n}
		}
	}
	v.options.Log = zerolog.New(&v.log)
	v.fleet = fleet.New(nodes, fleet.Options{Log: v.options.Log, Timeout: deadline})
}

// open leaves the repairer without a store if the volume cannot be opened.
func (v *volume) open() error {
	v.connect()
	v.store, v.Repairer = nil, repair.New(v.fleet, nil, v.options)
	store, err := stripe.Open(v.fleet, stripe.Options{Log: v.options.Log})
	if err != nil {
		return err
	}
	head, err := store.Head(format.Frame{})
	if err != nil {
		return err
	}
	store.SetHead(head, v.catalog)
	v.store, v.Repairer = store, repair.New(v.fleet, store, v.options)
	return nil
}

func (v *volume) close() {
	v.t.Helper()
	if v.store != nil {
		v.store.Close()
		v.catalog = map[format.SegmentID]int64{}
		for _, s := range v.fleet.Segments() {
			v.catalog[s.ID] = s.Length
		}
	}
	v.must(v.fleet.Close())
}

// reopen does something to the nodes while the volume is closed.
func (v *volume) reopen(meanwhile func()) {
	v.t.Helper()
	v.close()
	meanwhile()
	v.must(v.open())
}

func (v *volume) wipe(ids ...int) {
	for _, i := range ids {
		v.nodes[i].Wipe()
	}
}

func (v *volume) commit() {
	v.t.Helper()
	_, err := v.store.Commit(nil, func(stripe.Draft) ([]byte, error) { return nil, nil })
	v.must(err)
}

// write commits a closed segment with frames of the given numbers of stripes.
func (v *volume) write(stripes ...int) format.SegmentID {
	v.t.Helper()
	payloads := make([][]byte, len(stripes))
	for i, n := range stripes {
		payloads[i] = make([]byte, n*v.fleet.Newest().Geometry(format.KindData).StripePayload())
		_, _ = v.random.Read(payloads[i]) // it cannot fail
	}
	frames, err := v.store.Write(format.KindData, payloads)
	v.must(err)
	for i, f := range frames {
		v.frames[f] = payloads[i]
	}
	v.commit()
	v.store.Seal()
	return frames[0].Segment
}

// writeEveryRole is write with a frame for each turn, so that every node holds file data.
func (v *volume) writeEveryRole(stripes int) format.SegmentID {
	v.t.Helper()
	return v.write(slices.Repeat([]int{stripes}, 5)...)
}

// verify reads back all that was written.
func (v *volume) verify() {
	v.t.Helper()
	for f, want := range v.frames {
		if got, err := v.store.ReadFrame(f); err != nil || !bytes.Equal(got, want) {
			v.t.Fatalf("frame %s does not read back (error %v)", f, err)
		}
	}
}

func (v *volume) damage(id int, segment format.SegmentID, fault tamper.Fault) (blocks int) {
	v.t.Helper()
	files := v.nodes[id].Files()
	blocks, err := fault.Apply(files[format.IdentityName], segment.String(), files[segment.String()])
	v.must(err)
	v.nodes[id].SetFile(segment.String(), files[segment.String()])
	return blocks
}

// shares are the segment files of each node, by name.
type shares []map[string][]byte

func (v *volume) shares() (all shares) {
	for _, n := range v.nodes {
		files := n.Files()
		delete(files, format.IdentityName)
		all = append(all, files)
	}
	return all
}

// expectShares requires the given nodes, or else all, to be as they were.
func (v *volume) expectShares(want shares, ids ...int) {
	v.t.Helper()
	for i, got := range v.shares() {
		if (ids == nil || slices.Contains(ids, i)) && !maps.EqualFunc(got, want[i], bytes.Equal) {
			v.t.Fatalf("node %d differs; it has %v, and had %v", i, slices.Sorted(maps.Keys(got)), slices.Sorted(maps.Keys(want[i])))
		}
	}
}

func (v *volume) expectState(id int, state fleet.State, reason string) {
	v.t.Helper()
	if n := v.fleet.Report().Nodes[id]; n.State != state || !strings.Contains(n.Reason, reason) {
		v.t.Fatalf("node %d is %s (%s), want %s (%s)", id, n.State, n.Reason, state, reason)
	}
}

func (v *volume) expectHealth() {
	v.t.Helper()
	for i := range v.nodes {
		v.expectState(i, fleet.OK, "")
	}
	if r := v.fleet.Report(); r.CanLose != 3 || r.Lost != 0 {
		v.t.Fatalf("%d nodes may be lost, and %d segments are", r.CanLose, r.Lost)
	}
}

func (v *volume) repair() repair.Result {
	v.t.Helper()
	result, err := v.Repair(v.t.Context())
	v.must(err)
	return result
}

func (v *volume) scrub() repair.Findings {
	v.t.Helper()
	found, err := v.Scrub(v.t.Context())
	v.must(err)
	return found
}

func (v *volume) totals() repair.Totals {
	_, _, totals := v.State()
	return totals
}

// startDaemon runs the daemon until the returned function is called or the test ends.
func (v *volume) startDaemon() (stop func()) {
	ctx, cancel := context.WithCancel(context.Background())
	var wg sync.WaitGroup
	r := v.Repairer
	wg.Go(func() { r.Run(ctx) })
	stop = func() {
		cancel()
		wg.Wait()
	}
	v.t.Cleanup(stop)
	return stop
}

// A recorder notes the calls that reach some nodes.
type recorder struct {
	mu  sync.Mutex
	ops []nodetest.Op
}

func record(nodes ...*nodetest.Mem) *recorder {
	r := new(recorder)
	for _, n := range nodes {
		n.SetHook(func(op nodetest.Op) error {
			r.mu.Lock()
			defer r.mu.Unlock()
			r.ops = append(r.ops, op)
			return nil
		})
	}
	return r
}

// segments returns the segment files that calls of one kind have named, in order.
func (r *recorder) segments(kind nodetest.OpKind) (names []string) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, op := range r.ops {
		if op.Kind == kind && op.Name != format.IdentityName {
			names = append(names, op.Name)
		}
	}
	return names
}

func (r *recorder) changes() []nodetest.Op {
	r.mu.Lock()
	defer r.mu.Unlock()
	return slices.DeleteFunc(slices.Clone(r.ops), func(op nodetest.Op) bool { return !op.Kind.Mutates() })
}

type logLines struct {
	mu       sync.Mutex
	messages []string
}

func (l *logLines) Write(line []byte) (int, error) {
	var entry struct{ Message string }
	err := json.Unmarshal(line, &entry)
	l.mu.Lock()
	defer l.mu.Unlock()
	l.messages = append(l.messages, entry.Message)
	return len(line), err
}

func (l *logLines) starting(prefix string) []string {
	l.mu.Lock()
	defer l.mu.Unlock()
	return slices.DeleteFunc(slices.Clone(l.messages), func(m string) bool { return !strings.HasPrefix(m, prefix) })
}

func expectList[T comparable](t testing.TB, what string, got []T, want ...T) {
	t.Helper()
	if !slices.Equal(got, want) {
		t.Fatalf("%s: got %v, want %v", what, got, want)
	}
}

// eachNode runs a simulation for each of the given nodes.
func eachNode(t *testing.T, ids []int, test func(t *testing.T, v *volume, id int)) {
	t.Helper()
	for _, id := range ids {
		t.Run(fmt.Sprint("node ", id), func(t *testing.T) {
			simulate(t, func(t *testing.T, v *volume) { test(t, v, id) })
		})
	}
}
