package entropy

import (
	"bytes"
	"errors"
	"io"
	"math/rand/v2"
	"slices"
	"testing"
)

func noise(n int) []byte {
	b := make([]byte, n)
	_, _ = rand.NewChaCha8([32]byte{}).Read(b) // it cannot fail
	return b
}

func TestACycleOfAnyLengthIsFoundInReadsOfAnySize(t *testing.T) {
	for _, lead := range []int{0, 5000} {
		for _, period := range []int{1, 2, 15, 16, 17, 384, 1000, 65_537} {
			for _, size := range []int{1, 7, 384, 6144} {
				stream := noise(lead + period)
				limit := 3*(lead+period) + 4*markSize + size
				source := Watch(bytes.NewReader(slices.Concat(stream[:lead], bytes.Repeat(stream[lead:], limit/period+2))))
				var err error
				for read := 0; err == nil && read+size <= limit; read += size {
					_, err = source.Read(make([]byte, size))
				}
				if _, again := source.Read(make([]byte, 1)); !errors.Is(err, ErrRepeats) || !errors.Is(again, ErrRepeats) {
					t.Errorf("a cycle of %d bytes after %d, read %d at a time: %v, and then %v", period, lead, size, err, again)
				}
			}
		}
	}
}

func TestATrueSourcePassesUnchanged(t *testing.T) {
	want := noise(sampleSize + 1<<20)
	source := Watch(bytes.NewReader(want))
	if err := source.Try(); err != nil {
		t.Fatal(err)
	}
	var got []byte
	for range 1 << 10 {
		block := make([]byte, 1<<10)
		if _, err := source.Read(block); err != nil {
			t.Fatal(err)
		}
		got = append(got, block...)
	}
	if _, err := source.Read(make([]byte, 1)); !bytes.Equal(got, want[sampleSize:]) || !errors.Is(err, io.EOF) {
		t.Errorf("the bytes differ, or the source's end gave %v", err)
	}
}
