package ledgertest

import (
	"errors"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"testing"
)

const rotBlock = 512

// A Rot is one kind of damage to a file.
type Rot struct {
	Name string
	Do   func(rng *rand.Rand, path string) error
}

// Rots lists what can happen to a file in an index directory.
var Rots = []Rot{
	{"a flipped bit", inPlace(func(rng *rand.Rand, data []byte) { data[rng.IntN(len(data))] ^= 1 << rng.IntN(8) })},
	{"a flipped bit near the end", inPlace(func(rng *rand.Rand, data []byte) {
		data[len(data)-1-rng.IntN(min(len(data), 64))] ^= 1 << rng.IntN(8)
	})},
	{"a zeroed block", inPlace(func(rng *rand.Rand, data []byte) { clear(randomBlock(rng, data)) })},
	{"swapped blocks", inPlace(func(rng *rand.Rand, data []byte) {
		a, b := randomBlock(rng, data[:len(data)/2+1]), randomBlock(rng, data[len(data)/2:])
		saved := slices.Clone(a)
		copy(a, b)
		copy(b, saved)
	})},
	{"truncation", func(rng *rand.Rand, path string) error {
		info, err := os.Stat(path)
		if err != nil {
			return err
		}
		return os.Truncate(path, rng.Int64N(max(info.Size(), 1)))
	}},
	{"deletion", func(_ *rand.Rand, path string) error { return os.Remove(path) }},
	{"deletion of its directory", func(_ *rand.Rand, path string) error { return os.RemoveAll(filepath.Dir(path)) }},
}

func randomBlock(rng *rand.Rand, data []byte) []byte {
	start := rng.IntN(len(data)) / rotBlock * rotBlock
	return data[start:min(start+rotBlock, len(data))]
}

// inPlace changes the file itself, so that open descriptors see the damage.
func inPlace(change func(*rand.Rand, []byte)) func(*rand.Rand, string) error {
	return func(rng *rand.Rand, path string) error {
		data, err := os.ReadFile(path)
		if err != nil || len(data) == 0 {
			return err
		}
		change(rng, data)
		f, err := os.OpenFile(path, os.O_WRONLY, 0)
		if err != nil {
			return err
		}
		_, err = f.Write(data)
		return errors.Join(err, f.Close())
	}
}

// IndexFiles lists the files of the databases in an index directory, largest
// first. Their names are random, and would make a seed useless.
func IndexFiles(dir string) []string {
	paths, _ := filepath.Glob(filepath.Join(dir, "*", "*")) // the pattern is valid
	sizes := map[string]int64{}
	for _, path := range paths {
		if info, err := os.Stat(path); err == nil {
			sizes[path] = info.Size()
		}
	}
	slices.SortFunc(paths, func(a, b string) int { return int(sizes[b] - sizes[a]) })
	return paths
}

// RotIndex damages one file in an index directory, which may be in use, and says
// what it did. An index has files only once it has been closed or rebuilt, or
// has taken some megabytes of changes.
func RotIndex(t testing.TB, rng *rand.Rand, dir string) string {
	t.Helper()
	paths := IndexFiles(dir)
	// A generator of its own keeps the caller's seeded sequence apart from the files.
	rng = rand.New(rand.NewPCG(rng.Uint64(), 0))
	if len(paths) == 0 {
		return "no file to damage"
	}
	rot, path := Rots[rng.IntN(len(Rots))], paths[rng.IntN(len(paths))]
	err := rot.Do(rng, path)
	overtaken := errors.Is(err, fs.ErrNotExist) || errors.Is(err, fs.ErrExist) // by the index's own work
	if err != nil && !overtaken {
		t.Errorf("damaging the index: %v", err)
	}
	return fmt.Sprintf("%s of %s", rot.Name, filepath.Base(path))
}
