package sftp

import (
	"encoding/binary"
	"slices"
	"testing"
	"testing/synctest"
	"time"
)

func packet(kind byte, id, count uint32, more int) []byte {
	b := append(binary.BigEndian.AppendUint32(nil, uint32(9+more)), kind)
	return append(binary.BigEndian.AppendUint32(binary.BigEndian.AppendUint32(b, id), count), make([]byte, more)...)
}

func TestPacketsAreFoundHoweverTheStreamIsCut(t *testing.T) {
	stream := slices.Concat([]byte{0, 0, 0, 5, typeVersion, 0, 0, 0, 3}, packet(typeData, 1, 30, 30), packet(typeName, 2, 1, 0))
	for size := 1; size <= len(stream); size++ {
		var begun, ended []uint32
		s := splitter{
			begun: func(head []byte) { begun = append(begun, idOf(head)) },
			ended: func(head []byte) { ended = append(ended, idOf(head)) },
		}
		for part := range slices.Chunk(stream, size) {
			s.take(part)
		}
		if want := []uint32{0, 1, 2}; !slices.Equal(begun, want) || !slices.Equal(ended, want) {
			t.Fatalf("in parts of %d, %v began and %v ended", size, begun, ended)
		}
	}
}

func TestOnlyAnswersToTheOldestRequestAreProgress(t *testing.T) {
	for _, withheld := range []bool{false, true} {
		synctest.Test(t, func(t *testing.T) {
			failures := make(chan error, 1)
			w := newWatch(time.Minute, func(err error) { failures <- err })
			for id := range uint32(10) {
				w.sent(packet(0, id, 0, 0))
			}
			for id := range uint32(10) {
				time.Sleep(40 * time.Second)
				if !withheld || id != 3 {
					w.answered(packet(typeData, id, 1, 1))
				}
			}
			time.Sleep(time.Hour)
			if failed := len(failures) > 0; failed != withheld {
				t.Errorf("withheld: %t; the link failed: %t", withheld, failed)
			}
		})
	}
}

func TestEmptyAnswerEndsTheLink(t *testing.T) {
	for _, kind := range []byte{typeData, typeName} {
		var failure error
		newWatch(time.Minute, func(err error) { failure = err }).answered(packet(kind, 1, 0, 0))
		if failure == nil {
			t.Errorf("an empty answer of type %d was let through", kind)
		}
	}
}
