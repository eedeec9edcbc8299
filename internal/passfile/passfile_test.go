package passfile

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func TestOnlyTheLastLineEndingIsDropped(t *testing.T) {
	for content, want := range map[string]string{
		"word": "word", "word\n": "word", "word\r\n": "word", "two words \n\n": "two words \n", "a\nb\x00\n\n": "a\nb\x00\n", "a\r": "a\r",
		"": "error: it is empty", "\n": "error: it is empty", strings.Repeat("x", maxSize+1): "error: it has more than 4096 bytes",
	} {
		path := filepath.Join(t.TempDir(), "pass")
		if err := os.WriteFile(path, []byte(content), 0o600); err != nil {
			t.Fatal(err)
		}
		got, err := read(path)
		if err != nil {
			got = []byte("error: " + err.Error())
		}
		if string(got) != want {
			t.Errorf("%.20q gives %q, want %q", content, got, want)
		}
	}
}
