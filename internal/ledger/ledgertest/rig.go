// Package ledgertest runs a ledger on in-memory nodes, for tests.
package ledgertest

import (
	"math/rand/v2"
	"strconv"
	"testing"
	"time"

	"github.com/lrcfs/lrcfs/internal/fleet"
	"github.com/lrcfs/lrcfs/internal/ledger"
	"github.com/lrcfs/lrcfs/internal/node"
	"github.com/lrcfs/lrcfs/internal/node/nodetest"
	"github.com/lrcfs/lrcfs/lrc"
	"github.com/lrcfs/lrcfs/stripe"
)

// Default is the layout that ten nodes get.
var Default = lrc.Layout{
	Local: lrc.Zigzag, Nodes: 10, GroupData: 3, GroupParity: 2, Dimension: 5, ExposedNodes: 1, Watched: lrc.WatchAny,
}

// A Rig is a volume and its nodes. Fleet, Store and Ledger are nil while it is closed.
type Rig struct {
	Nodes      []*nodetest.Mem
	Options    ledger.Options
	Format     int // in which Create makes the volume; 0 is the newest
	Passphrase []byte
	Timeout    time.Duration
	FewFiles   int // unless zero, a node with more counts as large
	Rand       *rand.Rand

	Fleet  *fleet.Fleet
	Store  *stripe.Store
	Ledger *ledger.Ledger

	t testing.TB
}

// New makes a volume of the default layout.
func New(t testing.TB) *Rig { return NewWith(t, Default, ledger.Options{}) }

// NewWith makes a volume, which is stopped when the test ends.
func NewWith(t testing.TB, layout lrc.Layout, o ledger.Options) *Rig {
	t.Helper()
	r := On(t, Nodes(0, layout.Nodes), o)
	r.Create(layout)
	return r
}

// Nodes returns n empty nodes, named by number from first on.
func Nodes(first, n int) []*nodetest.Mem {
	nodes := make([]*nodetest.Mem, n)
	for i := range nodes {
		nodes[i] = nodetest.NewMem("mem" + strconv.Itoa(first+i))
	}
	return nodes
}

// On returns a closed rig on the given nodes.
func On(t testing.TB, nodes []*nodetest.Mem, o ledger.Options) *Rig {
	r := &Rig{Nodes: nodes, Options: o, Rand: rand.New(rand.NewPCG(1, 1)), t: t}
	t.Cleanup(r.Kill)
	return r
}

// NewFleet looks at the nodes, and opens nothing.
func (r *Rig) NewFleet() *fleet.Fleet {
	nodes := make([]node.Node, len(r.Nodes))
	for i, n := range r.Nodes {
		nodes[i] = n
	}
	return fleet.New(nodes, fleet.Options{Log: r.Options.Log, Timeout: r.Timeout, FewFiles: r.FewFiles})
}

// Create makes the volume.
func (r *Rig) Create(layout lrc.Layout) {
	r.t.Helper()
	r.must(r.TryCreate(layout))
}

// TryCreate makes the volume, or leaves the rig closed.
func (r *Rig) TryCreate(layout lrc.Layout) (err error) {
	r.Fleet = r.NewFleet()
	if r.Store, err = stripe.Create(r.Fleet, layout, stripe.Options{Log: r.Options.Log, Format: r.Format, Passphrase: r.Passphrase}); err == nil {
		r.Ledger, err = ledger.Create(r.Fleet, r.Store, r.Options)
	}
	if err != nil {
		r.Kill()
	}
	return err
}

// Open opens the volume, or leaves the rig closed.
func (r *Rig) Open() (err error) {
	r.Fleet = r.NewFleet()
	o := stripe.Options{Log: r.Options.Log, Passphrase: r.Passphrase, AcceptRollback: r.Options.RollBack != nil}
	if r.Store, err = stripe.Open(r.Fleet, o); err == nil {
		r.Ledger, err = ledger.Open(r.Fleet, r.Store, r.Options)
	}
	if err != nil {
		r.Kill()
	}
	return err
}

// Close closes the volume cleanly.
func (r *Rig) Close() {
	r.t.Helper()
	err := r.Ledger.Close()
	r.Ledger = nil
	r.Kill()
	r.must(err)
}

// Kill stops the volume as the death of its process would.
func (r *Rig) Kill() {
	if r.Ledger != nil {
		r.Ledger.Abandon()
	}
	if r.Fleet != nil {
		_ = r.Fleet.Close() // memory nodes cannot fail to close
	}
	r.Fleet, r.Store, r.Ledger = nil, nil, nil
}

// Reopen closes the volume and opens it.
func (r *Rig) Reopen() {
	r.t.Helper()
	r.Close()
	r.must(r.Open())
}

// PowerCut stops the volume, and leaves each node as a power cut might.
func (r *Rig) PowerCut() {
	r.Kill()
	for i, n := range r.Nodes {
		r.Nodes[i] = n.Crash(r.Rand)
	}
}

// Crash cuts the power and opens the volume.
func (r *Rig) Crash() {
	r.t.Helper()
	r.PowerCut()
	r.must(r.Open())
}

func (r *Rig) must(err error) {
	r.t.Helper()
	if err != nil {
		r.t.Fatal(err)
	}
}
