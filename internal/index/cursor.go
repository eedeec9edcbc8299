package index

import "cmp"

// A Scanner calls fn, in ascending order and until it returns false, for each
// key that has the prefix and is not below from.
type Scanner interface {
	Scan(prefix, from string, fn func(key string, value []byte) bool) error
}

// Each scans the keys with a prefix until fn fails.
func Each(s Scanner, prefix string, fn func(key string, value []byte) error) error {
	var failure error
	err := s.Scan(prefix, "", func(key string, value []byte) bool {
		failure = fn(key, value)
		return failure == nil
	})
	return cmp.Or(failure, err)
}

// A Cursor yields entries in ascending order, and then nil. An entry is valid
// until the next call.
type Cursor interface{ Next() (*Entry, error) }

// A CursorFunc is a Cursor.
type CursorFunc func() (*Entry, error)

// Next calls f.
func (f CursorFunc) Next() (*Entry, error) { return f() }

// Drain calls fn for the entries that are no deletions, until it returns false.
func Drain(c Cursor, fn func(key string, value []byte) bool) error {
	for {
		e, err := c.Next()
		if e == nil || e.Value != nil && !fn(e.Key, e.Value) {
			return err
		}
	}
}

// Merge joins one or more cursors. Of entries with the same key, it yields that
// of the earliest cursor.
func Merge(cursors []Cursor) Cursor {
	if len(cursors) == 1 {
		return cursors[0]
	}
	half := len(cursors) / 2
	return &merger{upper: Merge(cursors[:half]), lower: Merge(cursors[half:])}
}

type merger struct {
	upper, lower         Cursor
	above, below         *Entry
	holdAbove, holdBelow bool // it is not that cursor's turn yet, or it has ended
}

func (m *merger) Next() (_ *Entry, err error) {
	if !m.holdAbove {
		m.above, err = m.upper.Next()
	}
	if !m.holdBelow && err == nil {
		m.below, err = m.lower.Next()
	}
	if err != nil {
		return nil, err
	}
	m.holdAbove = m.above == nil || m.below != nil && m.below.Key < m.above.Key
	m.holdBelow = m.below == nil || m.above != nil && m.above.Key < m.below.Key
	if m.holdAbove {
		return m.below, nil
	}
	return m.above, nil
}

// Pages turns a scan into a cursor. It fetches short pages first, because most
// scans stop early.
func Pages(s Scanner, prefix, from string) Cursor {
	return &pager{source: s, prefix: prefix, from: from, more: true}
}

type pager struct {
	source       Scanner
	prefix, from string
	more         bool // the source has entries from there on
	page         []Entry
	pos, limit   int
	first        [8]Entry // spares a short scan the allocation of a page
}

func (p *pager) Next() (*Entry, error) {
	if p.pos == len(p.page) && p.more {
		if p.page == nil {
			p.page = p.first[:]
		}
		p.limit = min(max(2*p.limit, 32), 1024)
		p.page, p.pos, p.more = p.page[:0], 0, false
		if err := p.source.Scan(p.prefix, p.from, p.add); err != nil {
			return nil, err
		}
	}
	if p.pos == len(p.page) {
		return nil, nil
	}
	p.pos++
	return &p.page[p.pos-1], nil
}

func (p *pager) add(key string, value []byte) bool {
	if len(p.page) == p.limit {
		p.from, p.more = key, true
		return false
	}
	p.page = append(p.page, Entry{key, value})
	return true
}
