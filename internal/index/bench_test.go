package index

import (
	"encoding/binary"
	"math/rand/v2"
	"testing"
)

const benchKeys = 4_000_000

var benchValue = make([]byte, 40)

func benchKey(i int) string { return string(binary.BigEndian.AppendUint64([]byte{'i'}, uint64(i))) }

func loaded(b *testing.B) *Index {
	x, done := mustOpen(b, onDisk(b), true), 0
	must(b, loadBatches(x, func() (batch []Entry, err error) {
		for ; done < benchKeys && len(batch) < 1000; done++ {
			batch = append(batch, Entry{benchKey(done), benchValue})
		}
		return batch, nil
	}))
	return x
}

func BenchmarkLoadFourMillion(b *testing.B) {
	for b.Loop() {
		must(b, loaded(b).Close(stamp))
	}
}

func BenchmarkRead(b *testing.B) {
	x := loaded(b)
	for name, keys := range map[string]int{"GetHot": 1000, "GetCold": benchKeys} {
		b.Run(name, func(b *testing.B) {
			for b.Loop() {
				if value, err := x.Get(benchKey(rand.IntN(keys))); value == nil {
					b.Fatal("no value: ", err)
				}
			}
		})
	}
	b.Run("ScanOne", func(b *testing.B) {
		for b.Loop() {
			must(b, x.Scan(benchKey(rand.IntN(1000)), "", func(string, []byte) bool { return true }))
		}
	})
	b.Run("ScanFourMillion", func(b *testing.B) {
		for b.Loop() {
			must(b, x.Scan("", "", func(string, []byte) bool { return true }))
		}
	})
}

func BenchmarkApply(b *testing.B) {
	x := mustOpen(b, onDisk(b), true)
	for b.Loop() {
		x.Apply([]Entry{{benchKey(rand.Int()), benchValue}})
		x.Wait()
	}
}

func BenchmarkOpenInMemory(b *testing.B) {
	for b.Loop() {
		x, _, err := Open(Options{}, nil)
		must(b, err)
		must(b, x.Close(nil))
	}
}
