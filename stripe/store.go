// Package stripe keeps logs of coded stripes on a fleet of nodes. It appends
// frames of data, appends commits to the journal, finds the newest commit
// after a crash, and reads around nodes that are absent, slow, rotten or lying.
// It gives no meaning to the bytes that it stores.
package stripe

import (
	"errors"
	"fmt"
	"io"
	"sync"
	"sync/atomic"

	lru "github.com/hashicorp/golang-lru/v2"
	"github.com/rs/zerolog"

	"github.com/lrcfs/lrcfs/internal/entropy"
	"github.com/lrcfs/lrcfs/internal/fleet"
	"github.com/lrcfs/lrcfs/internal/format"
	"github.com/lrcfs/lrcfs/internal/spin"
)

var (
	// ErrUnreadable reports stripes of which too few good shares are at hand.
	ErrUnreadable = errors.New("too few good shares to decode")
	// ErrRollback reports that going on could undo an acknowledged commit.
	ErrRollback = errors.New("the newest state of the volume is out of reach")
)

// Options configure a Store.
type Options struct {
	Log zerolog.Logger
	// Entropy, unless nil, is added to the random rows, which come from AES-256-CTR,
	// keyed anew for each segment. Writes fail once it is found to repeat.
	Entropy io.Reader
	// Passphrase is the one that Create sets, and that Open tries.
	Passphrase []byte
	// Format is that in which Create makes the volume, or 0 for the newest.
	Format int
	// FixedRoles has Create give each node the same role in every frame.
	FixedRoles bool
	// AcceptRollback opens the volume even if several nodes claim a later state
	// that cannot be checked.
	AcceptRollback bool
}

// A Store is safe for concurrent use. It writes nothing until SetHead has been
// called, and then only when asked to. Its locks are taken in the order sealing,
// a segment log, mu; internal/ledger/ledger.go has the whole order.
type Store struct {
	fleet   *fleet.Fleet
	log     zerolog.Logger
	entropy io.Reader                                 // nil if there is none
	keys    atomic.Pointer[map[uint64]generationKeys] // by generation epoch
	ciphers *lru.Cache[format.SegmentID, format.SegmentCipher]

	failures readFailures
	activity atomic.Uint64
	hedges   atomic.Int64
	polling  sync.Mutex
	spin     spin.Gauge // guarded by polling

	// A segmentLog is taken from its channel for the length of a write.
	segmentLogs map[format.Kind]chan *segmentLog
	sealing     sync.Mutex

	mu         sync.Mutex
	passkey    format.Passkey
	epoch      uint64 // of the last segment opened
	seq        uint32
	head       format.Header
	finishedIn uint64       // the epoch in which the head from SetHead was last completed
	floor      format.Frame // the last commit known to be acknowledged
	grown      map[format.SegmentID]int64
	lineage    lineage
}

// dataLogs lets one batch of frames be encoded while another is synced.
const dataLogs = 2

func newStore(f *fleet.Fleet, o Options) *Store {
	s := &Store{fleet: f, log: o.Log, grown: map[format.SegmentID]int64{}, segmentLogs: map[format.Kind]chan *segmentLog{}}
	if o.Entropy != nil {
		s.entropy = entropy.Watch(o.Entropy)
	}
	s.failures.first = map[format.SegmentID]uint32{}
	s.keys.Store(&map[uint64]generationKeys{})
	s.ciphers, _ = lru.New[format.SegmentID, format.SegmentCipher](1024) // fails only for a size below 1
	for kind, n := range map[format.Kind]int{format.KindJournal: 1, format.KindData: dataLogs, format.KindCheckpoint: 1} {
		s.segmentLogs[kind] = make(chan *segmentLog, n)
		for range n {
			s.segmentLogs[kind] <- &segmentLog{kind: kind}
		}
	}
	return s
}

// Open decodes the volume's keys and settles which roster is in force. If the volume
// has a passphrase and none is given, the Store is locked.
func Open(f *fleet.Fleet, o Options) (*Store, error) {
	s := newStore(f, o)
	elected, err := f.Elect()
	if err != nil {
		return nil, err
	}
	// A roster may name a second generation, whose keys may vouch for a later roster.
	var disputed []format.NodeID
	for scheme := elected; scheme != nil; scheme = s.keyless() {
		f.Identify(scheme)
		if err := s.findKeys(scheme); err != nil {
			return nil, err
		}
		if disputed, err = f.Trust(s.genuine(f.Volume())); err != nil {
			return nil, err
		}
	}
	if err := s.passOverStrayRoster(); err != nil {
		return nil, err
	}
	if len(disputed) > tolerated(f.Newest()) {
		err := fmt.Errorf("%w: these nodes name a later state than the others, which may be old copies: %s",
			ErrRollback, f.Describe(disputed))
		if !o.AcceptRollback {
			return nil, err
		}
		s.log.Warn().Err(err).Msg("going by the other nodes; whatever only the later state holds is left out")
		disputed = nil
	}
	for _, id := range disputed {
		s.log.Warn().Uint16("node", uint16(id)).Msg("ignoring a node whose identity is forged")
	}
	if err := s.unlock(o.Passphrase); err != nil {
		return nil, err
	}
	return s, nil
}

// tolerated returns how many nodes may lie.
func tolerated(s *format.Scheme) int { return max(s.Layout.ExposedNodes, 1) }

// Activity counts reads and writes, so that background work can yield to them.
func (s *Store) Activity() uint64 { return s.activity.Load() }

// Close ends writing, and leaves the last commit on the nodes as the floor
// below which no later mount may silently go. The fleet stays open.
func (s *Store) Close() {
	s.Seal()
	s.mu.Lock()
	defer s.mu.Unlock()
	if r := s.fleet.Roster(); s.epoch != 0 && r.Floor != s.floor {
		s.fleet.RaiseFloor(s.sign(r.Epoch, r.Generations))
	}
}

func (s *Store) scheme(id format.SegmentID) (*format.Scheme, error) {
	if scheme := s.fleet.SchemeOf(id); scheme != nil {
		return scheme, nil
	}
	return nil, fmt.Errorf("segment %s has been retired: %w", id, ErrUnreadable)
}
