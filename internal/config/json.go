package config

import (
	"bytes"
	"cmp"
	"fmt"
	"maps"
	"math"
	"slices"
	"strconv"
	"strings"

	"github.com/agnivade/levenshtein"
	"github.com/tailscale/hujson"
)

// A value is a piece of the file.
type value = hujson.ValueTrimmed

// A reader checks a value and stores it.
type reader func(value) *Error

func parseJSON(text []byte) (value, *Error) {
	if len(bytes.TrimSpace(text)) == 0 {
		return nil, fault("the file is empty", `list the nodes, as in {"nodes": ["a", "b", "c"]}`)
	}
	root, err := hujson.Parse(text)
	if err != nil {
		// The parser goes on to quote a bad literal, which could be a secret.
		problem, _, _ := strings.Cut(strings.TrimPrefix(err.Error(), "hujson: "), " literal")
		if strings.HasSuffix(problem, "invalid") {
			problem += " string, number or word"
		}
		return nil, fault(escape(problem), `correct the JSON there: text goes in plain double quotes, with commas between items, and comments start with //`)
	}
	return root.Value, nil
}

func wrongType(v value, want string) *Error {
	found := map[hujson.Kind]string{
		'n': "null", 'f': "false", 't': "true", '"': "a string", '0': "a number", '{': "an object", '[': "a list",
	}[v.Kind()]
	return fault("found "+found, "write "+want)
}

// readObject gives each member to the reader of its key.
func readObject(v value, readers map[string]reader, required ...string) *Error {
	object, ok := v.(*hujson.Object)
	if !ok {
		example := slices.Concat(required, slices.Sorted(maps.Keys(readers)))[0]
		return wrongType(v, fmt.Sprintf("an object, as in {%q: ...}", example))
	}
	seen := map[string]bool{}
	for _, member := range object.Members {
		key := member.Name.Value.(hujson.Literal).String()
		read := readers[key]
		switch {
		case read == nil:
			return fault("unknown key", suggest(key, slices.Sorted(maps.Keys(readers)))).under(fmt.Sprintf("%.64s", cmp.Or(key, `""`)))
		case seen[key]:
			return fault("given twice", "keep only one").under(key)
		}
		seen[key] = true
		if err := read(member.Value.Value); err != nil {
			return err.under(key)
		}
	}
	for _, key := range required {
		if !seen[key] {
			return fault("missing", "add it, as config.example.json shows").under(key)
		}
	}
	return nil
}

// text returns a reader of strings. The example is shown for another type.
func text(example string, use func(string) *Error) reader {
	return func(v value) *Error {
		if v.Kind() != '"' {
			return wrongType(v, fmt.Sprintf("a string, such as %q", example))
		}
		return use(v.(hujson.Literal).String())
	}
}

func integer(to *int) reader {
	return func(v value) *Error {
		if v.Kind() != '0' {
			return wrongType(v, "a whole number, without quotes")
		}
		digits := string(v.(hujson.Literal))
		n, err := strconv.ParseFloat(digits, 64)
		if err != nil || n != math.Trunc(n) || math.Abs(n) > math.MaxInt32 {
			return fault(fmt.Sprintf("%.32s is not a small whole number", digits), "write one, such as 3")
		}
		*to = int(n)
		return nil
	}
}

// suggest names the key that was probably meant, or else all of them.
func suggest(key string, known []string) string {
	if slices.Contains(codeKeys, key) {
		return `move it inside "code"`
	}
	key = strings.ToLower(strings.TrimSpace(key))
	distance := func(name string) int { return levenshtein.ComputeDistance(key, name) }
	nearest := slices.MinFunc(known, func(a, b string) int { return distance(a) - distance(b) })
	if distance(nearest) <= max(2, len(nearest)/3) {
		return fmt.Sprintf("did you mean %q?", nearest)
	}
	return "the keys here are " + strings.Join(known, ", ")
}

func boolean(to **bool) reader {
	return func(v value) *Error {
		literal, ok := v.(hujson.Literal)
		if !ok || literal.Kind() != 't' && literal.Kind() != 'f' {
			return wrongType(v, "true or false")
		}
		*to = new(literal.Bool())
		return nil
	}
}
