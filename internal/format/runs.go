package format

// Runs views b as runs of a frame, one for each of the rows and in their order.
// Unlike a FrameBuffer, it needs no room for the other rows.
func (g Geometry) Runs(f Frame, rows []int, b []byte) []Run {
	runs, size, base := make([]Run, len(rows)), g.RunSize(f), frameChecksum(f)
	for i, row := range rows {
		runs[i] = Run{b[i*size:][:size], g.Block, int(f.Stripes), base + uint32(row)*f.Stripes}
	}
	return runs
}
