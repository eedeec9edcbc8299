package stripe

import (
	"bytes"
	"errors"
	"io"
	"strings"
	"testing"

	"github.com/lrcfs/lrcfs/internal/entropy"
)

// counter is no good as a source, and never repeats.
func counter() io.Reader {
	var b strings.Builder
	for i := range 4096 {
		b.WriteString(string(rune('A' + i)))
	}
	return strings.NewReader(b.String())
}

func TestEntropyIsOnlyAddedToTheKeyStream(t *testing.T) {
	var rows [3][1024]byte
	if _, err := io.ReadFull(counter(), rows[2][:]); err != nil {
		t.Fatal(err)
	}
	for i := range 2 {
		if err := newStore(nil, Options{Entropy: counter()}).newGenerator().fill(rows[i][:]); err != nil {
			t.Fatal(err)
		}
	}
	if rows[0] == rows[1] || rows[0] == rows[2] {
		t.Error("the source alone decides the random rows")
	}
}

func TestEntropyReachesTheRows(t *testing.T) {
	g := newStore(nil, Options{Entropy: counter()}).newGenerator()
	g.stream = nullStream{}
	got, want := make([]byte, 1024), make([]byte, 1024)
	_, err := io.ReadFull(counter(), want)
	if err = errors.Join(err, g.fill(got)); err != nil || !bytes.Equal(got, want) {
		t.Errorf("the source is not in the rows; error %v", err)
	}
}

type nullStream struct{}

func (nullStream) XORKeyStream(dst, src []byte) { copy(dst, src) }

func TestEntropyThatRepeatsFailsTheWrite(t *testing.T) {
	g := newStore(nil, Options{Entropy: bytes.NewReader(make([]byte, 1024))}).newGenerator()
	if err := g.fill(make([]byte, 1024)); !errors.Is(err, entropy.ErrRepeats) {
		t.Error(err)
	}
}
