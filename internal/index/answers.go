package index

import (
	"strings"
	"sync"
)

// answersSize bounds each of the two generations of remembered answers.
const answersSize = 2 << 20

// answers remembers what one snapshot said, absences too. A snapshot never
// changes, so no answer goes stale. When the young generation is full it
// replaces the old, so what is not asked for again drops out.
type answers struct {
	mu         sync.Mutex
	young, old map[string][]byte
	size       int
}

func (a *answers) get(key string) (value []byte, found bool) {
	a.mu.Lock()
	value, young := a.young[key]
	if !young {
		value, found = a.old[key]
	}
	a.mu.Unlock()
	if found {
		a.put(key, value)
	}
	return value, young || found
}

func (a *answers) put(key string, value []byte) {
	a.mu.Lock()
	defer a.mu.Unlock()
	size := Entry{key, value}.size()
	if a.young == nil || a.size+size > answersSize {
		a.young, a.old, a.size = map[string][]byte{}, a.young, 0
	}
	a.young[strings.Clone(key)] = value
	a.size += size
}
