package text_test

import (
	"testing"

	"github.com/lrcfs/lrcfs/internal/text"
)

func TestEscapes(t *testing.T) {
	const in = "é \x1b[2J\n\xff\u202e"
	for _, c := range []struct{ got, want string }{
		{text.Unicode(in), "é \x1b[2J\n\\xff\u202e"},
		{text.Line(in), `é \x1b[2J\n\xff\u202e`},
		{text.Lines(in), "é \\x1b[2J\n\\xff\\u202e"},
	} {
		if c.got != c.want {
			t.Errorf("got %q, want %q", c.got, c.want)
		}
	}
}
