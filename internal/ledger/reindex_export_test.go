package ledger

import "github.com/lrcfs/lrcfs/internal/index"

// Poison puts an entry into the index that no commit has made, as bad memory would.
func (l *Ledger) Poison(key string, value []byte) {
	l.annotate([]index.Entry{{Key: key, Value: value}})
}

// LoadCounts is the last step of a rebuild.
func (l *Ledger) LoadCounts() error { return l.loadCounts(l.state.tally.all) }
