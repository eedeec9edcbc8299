package buffer

import "testing"

func TestSizes(t *testing.T) {
	// Twice, so that recycled buffers are seen too.
	for range 2 {
		for _, c := range []struct{ n, room int }{
			{0, 4<<10 + 64},
			{4<<10 + 64, 4<<10 + 64},
			{4<<10 + 65, 8<<10 + 64},
			{1 << 20, 1<<20 + 64},
			{1<<20 + 64, 1<<20 + 64},
			{1<<20 + 65, 2<<20 + 64},
		} {
			b := Get(c.n)
			if len(b.B) != c.n || cap(b.B) != c.room {
				t.Errorf("asked for %d bytes, got %d with room for %d; want room for %d", c.n, len(b.B), cap(b.B), c.room)
			}
			b.Release()
		}
	}
}
