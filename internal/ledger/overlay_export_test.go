package ledger

// RebuildsWithin reports whether an index that is rebuilt with so much memory
// for the journal matches the last commit.
func (l *Ledger) RebuildsWithin(memory int) (bool, error) {
	other := &Ledger{store: l.store, state: l.state}
	chain, err := l.since(l.state.checkpoint.base, l.head)
	if err == nil {
		_, err = other.openIndex("", nil)
	}
	if err == nil {
		err = other.fillIndex(chain, memory)
	}
	if err != nil {
		return false, err
	}
	var sum tally
	err = other.index.Scan("", "", func(key string, value []byte) bool {
		sum.count(key, value, +1)
		return true
	})
	return sum == l.state.tally, err
}
