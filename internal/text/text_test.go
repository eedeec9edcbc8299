package text_test

import (
	"encoding/json"
	"strconv"
	"strings"
	"testing"
	"unicode"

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

func TestJSONMeansTheSameAndHoldsNoControl(t *testing.T) {
	const in = "é\\\"\x1b[2J\n\x7f\u009b\u202e\U000e0041😀"
	encoded, err := json.MarshalIndent([]string{in}, "", "\t")
	if err != nil {
		t.Fatal(err)
	}
	safe := text.JSON(encoded)
	var back []string
	if err := json.Unmarshal(safe, &back); err != nil || len(back) != 1 || back[0] != in {
		t.Errorf("%s reads as %q, %v", safe, back, err)
	}
	if strings.ContainsFunc(string(safe), func(r rune) bool { return !strconv.IsPrint(r) && !unicode.IsSpace(r) }) {
		t.Errorf("%q holds a control", safe)
	}
}
