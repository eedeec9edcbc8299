package ledger

// RebuildsWithin reports whether an index that is rebuilt with so much memory
// for the journal matches the last commit.
func (l *Ledger) RebuildsWithin(memory int) (bool, error) {
	other := &Ledger{store: l.store}
	chain, err := l.since(l.state.checkpoint.base, l.head)
	if err == nil {
		_, err = other.openIndex("", nil, nil)
	}
	var given tally
	if err == nil {
		given, err = l.fillIndex(other.index, l.state.checkpoint, chain, memory)
	}
	if err != nil {
		return false, err
	}
	var sum tally
	err = other.index.Scan("", "", func(key string, value []byte) bool {
		sum.count(key, value, +1)
		return true
	})
	return sum == l.state.tally && given == sum, err
}
