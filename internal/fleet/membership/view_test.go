package membership

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/lrcfs/lrcfs/internal/format"
	"github.com/lrcfs/lrcfs/internal/node"
	"github.com/lrcfs/lrcfs/lrc"
)

// generation has as many nodes as are given, of which one may be lost.
func generation(epoch uint64, members ...format.NodeID) format.Generation {
	n := len(members)
	code, err := lrc.New(lrc.Layout{
		Local: lrc.MDS, Nodes: n, GroupData: n - 1, GroupParity: 1, Dimension: n - 1, ExposedNodes: min(n-2, 1), Watched: lrc.WatchAny,
	})
	if err != nil {
		panic(err)
	}
	return format.NewGeneration(epoch, code, members, 0)
}

var (
	first     = []format.Generation{generation(10, 0, 1, 2)}
	second    = []format.Generation{generation(20, 0, 1, 3)}
	reshaping = slices.Concat(first, second)
	mirror    = []format.Generation{generation(10, 0, 1)}
)

// A shown is what a probe finds at one location. With no epoch it has no identity.
type shown struct {
	node        format.NodeID
	epoch       uint64
	generations []format.Generation // first, if nil
	volume      byte
	forged      bool
	peers       []format.Peer
	err         error
}

func (s shown) identity() *format.Identity {
	if s.epoch == 0 {
		return nil
	}
	if s.generations == nil {
		s.generations = first
	}
	roster := format.Roster{Epoch: s.epoch, Generations: s.generations, MACs: make([]format.MAC, len(s.generations))}
	if s.forged {
		roster.MACs[0][0] = 1
	}
	return &format.Identity{Volume: format.VolumeID{s.volume}, Node: s.node, Roster: roster, Peers: s.peers}
}

func genuine(r format.Roster) bool { return r.MACs[0] == format.MAC{} }

// home says that a node was last seen at the i-th location.
func home(id format.NodeID, i uint64) format.Peer { return format.Peer{ID: id, Place: i + 1} }

func viewOf(sites []shown) *View {
	v := NewView()
	for i, s := range sites {
		found := ProbeResult{Err: s.err}
		if s.err == nil {
			found.Identity = s.identity()
		}
		v.Locations = append(v.Locations, &Location{Name: fmt.Sprint("disk", i), Hash: uint64(i + 1), Probe: found})
	}
	return v
}

func trusted(t *testing.T, sites []shown) (v *View, disputed []format.NodeID) {
	v = viewOf(sites)
	_, err := v.Elect()
	if err == nil {
		disputed, err = v.Trust(genuine)
	}
	if err != nil {
		t.Fatal(err)
	}
	return v, disputed
}

func TestElection(t *testing.T) {
	later := &format.VersionError{Version: format.Version + 1}
	for _, c := range []struct {
		name       string
		sites      []shown
		volume     byte
		generation uint64
		roster     uint64
		err        error
	}{
		{name: "all agree", sites: []shown{{node: 0, epoch: 11}, {node: 1, epoch: 11}, {node: 2, epoch: 11}}, generation: 10, roster: 11},
		{name: "one node is enough", sites: []shown{{}, {node: 1, epoch: 11}, {}}, generation: 10, roster: 11},
		{
			name:   "the volume of most nodes wins",
			sites:  []shown{{node: 0, epoch: 99}, {node: 1, epoch: 11, volume: 7}, {node: 2, epoch: 11, volume: 7}},
			volume: 7, generation: 10, roster: 11,
		},
		{
			name:       "one node cannot choose the generation",
			sites:      []shown{{node: 0, epoch: 21, generations: second}, {node: 1, epoch: 11}, {node: 2, epoch: 11}},
			generation: 10, roster: 11,
		},
		{
			name:       "one node cannot choose the roster",
			sites:      []shown{{node: 0, epoch: 99}, {node: 1, epoch: 12}, {node: 2, epoch: 11}},
			generation: 10, roster: 12,
		},
		{
			name: "copies of one node have one vote",
			sites: []shown{
				{node: 0, epoch: 21, generations: second}, {node: 0, epoch: 21, generations: second},
				{node: 0, epoch: 21, generations: second}, {node: 1, epoch: 11}, {node: 2, epoch: 11},
			},
			generation: 10, roster: 11,
		},
		{
			name:       "a tie goes to the later generation",
			sites:      []shown{{node: 0, epoch: 21, generations: reshaping}, {node: 1, epoch: 21, generations: reshaping}},
			generation: 20, roster: 21,
		},
		{name: "empty nodes", sites: []shown{{}, {}, {}}, err: ErrNoVolume},
		{name: "unreadable is not empty", sites: []shown{{}, {err: syscall.EIO}, {}}, err: syscall.EIO},
		{name: "as many locked as voting", sites: []shown{{node: 0, epoch: 11}, {err: node.ErrLocked}, {}}, err: ErrInUse},
		{name: "fewer locked than voting", sites: []shown{{node: 0, epoch: 11}, {node: 1, epoch: 11}, {err: node.ErrLocked}}, generation: 10, roster: 11},
		{name: "as many of a later format as voting", sites: []shown{{node: 0, epoch: 11}, {err: later}, {err: node.ErrLocked}}, err: later},
	} {
		t.Run(c.name, func(t *testing.T) {
			v := viewOf(c.sites)
			scheme, err := v.Elect()
			if !errors.Is(err, c.err) {
				t.Fatalf("the error is %v, want %v", err, c.err)
			}
			if err == nil && (scheme.Volume[0] != c.volume || scheme.Epoch != c.generation || v.Roster.Epoch != c.roster) {
				t.Errorf("it chose volume %d, generation %d and roster %d", scheme.Volume[0], scheme.Epoch, v.Roster.Epoch)
			}
		})
	}
}

func TestTrust(t *testing.T) {
	for _, c := range []struct {
		name     string
		sites    []shown
		roster   uint64
		disputed []format.NodeID
	}{
		{"one node is enough for a genuine roster", []shown{{node: 0, epoch: 13}, {node: 1, epoch: 11}, {node: 2, epoch: 11}}, 13, nil},
		{"a later forged one is disputed", []shown{{node: 0, epoch: 11}, {node: 1, epoch: 99, forged: true}, {node: 2, epoch: 11}}, 11, []format.NodeID{1}},
		{"an earlier one may be under retired keys", []shown{{node: 0, epoch: 12}, {node: 1, epoch: 11, forged: true}, {node: 2, epoch: 12}}, 12, nil},
		{"another volume's does not count", []shown{{node: 0, epoch: 11}, {node: 1, epoch: 11}, {node: 2, epoch: 99, volume: 7}}, 11, nil},
	} {
		t.Run(c.name, func(t *testing.T) {
			v, disputed := trusted(t, c.sites)
			if v.Roster.Epoch != c.roster || !slices.Equal(disputed, c.disputed) {
				t.Errorf("it trusts roster %d, and disputes %v", v.Roster.Epoch, disputed)
			}
		})
	}
}

// assignment gives, for each location, its node: in brackets if that is absent.
func assignment(v *View) string {
	var words []string
	seats := v.Assign()
	for _, l := range v.Locations {
		switch seat, member := seats[l]; {
		case !member:
			words = append(words, "-")
		case !seat.Identified:
			words = append(words, fmt.Sprintf("(%d)", seat.Node))
		default:
			words = append(words, fmt.Sprint(seat.Node))
		}
	}
	return strings.Join(words, " ")
}

func TestAssignment(t *testing.T) {
	homes := []format.Peer{home(0, 2), home(1, 1), home(2, 0)}
	for _, c := range []struct {
		name  string
		sites []shown
		want  string
	}{
		{"a node is where its identity is", []shown{{node: 2, epoch: 11}, {node: 0, epoch: 11}, {node: 1, epoch: 11}}, "2 0 1"},
		{"a lost node goes where it was last seen", []shown{{}, {node: 1, epoch: 11, peers: homes}, {}}, "(2) 1 (0)"},
		{"or else to its position", []shown{{}, {node: 1, epoch: 11}, {}}, "(0) 1 (2)"},
		{"or else to any location that is left", []shown{{node: 2, epoch: 11}, {node: 1, epoch: 11}, {}}, "2 1 (0)"},
		{"a node may have no location", []shown{{node: 0, epoch: 11}, {node: 2, epoch: 11}}, "0 2"},
		{"a location may have no node", []shown{{node: 0, epoch: 11}, {node: 1, epoch: 11}, {node: 2, epoch: 11}, {}}, "0 1 2 -"},
		{"a foreign node is not taken in", []shown{{node: 0, epoch: 11}, {node: 1, epoch: 11}, {node: 2, epoch: 11, volume: 7}}, "0 1 (2)"},
		{"nor one with a forged roster", []shown{{node: 0, epoch: 11}, {node: 1, epoch: 11}, {node: 2, epoch: 12, forged: true}}, "0 1 (2)"},
		{"nor one that is no member", []shown{{node: 0, epoch: 11}, {node: 1, epoch: 11}, {node: 5, epoch: 11}}, "0 1 (2)"},
		{"nor one that cannot be examined", []shown{{node: 0, epoch: 11}, {node: 1, epoch: 11}, {node: 2, epoch: 11, err: syscall.EIO}}, "0 1 (2)"},
		{"of two copies the later wins", []shown{{node: 0, epoch: 11}, {node: 1, epoch: 12}, {node: 0, epoch: 12}}, "(2) 1 0"},
		{
			"unless the other is at home",
			[]shown{{node: 0, epoch: 12}, {node: 1, epoch: 12, peers: homes}, {node: 0, epoch: 11}}, "(2) 1 0",
		},
	} {
		t.Run(c.name, func(t *testing.T) {
			v, _ := trusted(t, c.sites)
			if got := assignment(v); got != c.want {
				t.Errorf("the locations hold %s, want %s", got, c.want)
			}
		})
	}
}

func TestQuorum(t *testing.T) {
	for _, c := range []struct {
		name        string
		generations []format.Generation
		present     []format.NodeID
		missing     string // empty for a quorum
	}{
		{"all", first, []format.NodeID{0, 1, 2}, ""},
		{"enough to decode", first, []format.NodeID{0, 2}, ""},
		{"too few to decode", first, []format.NodeID{1}, "[0 2]"},
		{"half of a mirror, whose other half could write too", mirror, []format.NodeID{0}, "[1]"},
		{"a whole mirror", mirror, []format.NodeID{0, 1}, ""},
		{"both generations of a reshape", reshaping, []format.NodeID{0, 1}, ""},
		{"only the old one", reshaping, []format.NodeID{0, 2}, "[1 3]"},
		{"only the new one", reshaping, []format.NodeID{0, 3}, "[1 2]"},
	} {
		t.Run(c.name, func(t *testing.T) {
			var sites []shown
			for _, id := range c.present {
				sites = append(sites, shown{node: id, epoch: 21, generations: c.generations})
			}
			v, _ := trusted(t, sites)
			ok, missing := v.Quorum(func(id format.NodeID) bool { return slices.Contains(c.present, id) })
			if got := strings.TrimPrefix(fmt.Sprint(missing), "[]"); got != c.missing || ok != (c.missing == "") {
				t.Errorf("it lacks %q, want %q", got, c.missing)
			}
		})
	}
}

// The view opens at epoch 11 without node 2, and records epoch 12 as its own.
func TestFence(t *testing.T) {
	journal := map[format.SegmentID]int64{{Epoch: 13, Kind: format.KindJournal}: 1}
	for _, c := range []struct {
		name  string
		later []shown
		files map[format.SegmentID]int64
		rival bool
	}{
		{"our own epoch", []shown{{node: 0, epoch: 12}}, nil, false},
		{"an earlier one", []shown{{node: 2, epoch: 10}}, nil, false},
		{"another writer's", []shown{{node: 0, epoch: 13}}, nil, true},
		{"another volume's", []shown{{node: 0, epoch: 13, volume: 7}}, nil, false},
		{"one that a crash left on a node that was away", []shown{{node: 2, epoch: 13}}, nil, false},
		{"unless something was written in it", []shown{{node: 2, epoch: 13}}, journal, true},
		{"one forger", []shown{{node: 0, epoch: 13, forged: true}}, nil, false},
		{"a writer with new keys", []shown{{node: 0, epoch: 13, forged: true}, {node: 1, epoch: 13, forged: true}}, nil, true},
	} {
		t.Run(c.name, func(t *testing.T) {
			v, _ := trusted(t, []shown{{node: 0, epoch: 11}, {node: 1, epoch: 11}, {}})
			v.Fence.Own[12] = true
			for _, s := range c.later {
				v.Fence.Raised = v.Observe(s.identity(), c.files)
			}
			if ok, _ := v.Quorum(func(format.NodeID) bool { return true }); v.Fence.Raised != c.rival || ok == c.rival {
				t.Errorf("a rival is seen: %t; writing is allowed: %t", v.Fence.Raised, ok)
			}
		})
	}
}
