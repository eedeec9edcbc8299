package lrcfs

// windowSize is what a small read fetches, so that the next needs no query.
const windowSize = 16 << 10

// A window is a part of a file. It is right for as long as this process keeps the
// hold under which it was read, since nobody can write meanwhile.
type window struct {
	hold   *answerer
	offset int64
	data   []byte
}

// readSmall fills p from a window, or reports that it cannot.
func (f *file) readSmall(p []byte, off int64) bool {
	hold, start := f.volume.holder.current.Load(), off-off%windowSize
	if hold == nil || int64(len(p)) > windowSize-(off-start) {
		return false
	}
	w := f.window.Load()
	if w == nil || w.hold != hold || w.offset != start {
		// After an error it stays empty, so that only reads of the lost bytes fail.
		a, _ := f.volume.query(query{Op: opRead, handle: f.handle, Offset: start, Count: windowSize})
		w = &window{hold, start, a.Data}
		f.window.Store(w)
	}
	from := int(off - start)
	return from < len(w.data) && copy(p, w.data[from:]) == len(p)
}
