package config

import (
	"fmt"
	"strings"

	"github.com/tailscale/hujson"
)

// maxTimed leaves some of a volume's 1,024 snapshots to be made by hand.
const maxTimed = 1000

func (c *Config) readSnapshots(v value) *Error {
	p := &c.Snapshots
	err := readObject(v, map[string]reader{
		"hourly": snapshotCount(&p.Hourly), "daily": snapshotCount(&p.Daily),
		"weekly": snapshotCount(&p.Weekly), "monthly": snapshotCount(&p.Monthly),
	})
	if err == nil && p.Total() > maxTimed {
		return fault(fmt.Sprintf("these add up to %d", p.Total()), fmt.Sprintf("keep at most %d in all", maxTimed))
	}
	return err
}

func snapshotCount(to *int) reader {
	return func(v value) *Error {
		err := integer(to)(v)
		if err == nil && *to < 0 {
			return fault(fmt.Sprintf("%d is negative", *to), "write how many to keep, or 0 for none")
		}
		return err
	}
}

func (c *Config) readOnEvent(v value) *Error {
	list, ok := v.(*hujson.Array)
	if !ok {
		return wrongType(v, `a list of a program and its arguments, such as ["/usr/local/bin/notify", "vault"]`)
	}
	read := text("/usr/local/bin/notify", c.addEventWord)
	for i, element := range list.Elements {
		if err := read(element.Value); err != nil {
			return err.under(fmt.Sprintf("[%d]", i))
		}
	}
	return nil
}

// addEventWord quotes no argument, since one may be a secret.
func (c *Config) addEventWord(word string) (err *Error) {
	switch {
	case len(c.OnEvent) > 0 && strings.ContainsAny(word, "\x00\uFFFD"):
		err = fault("this holds a NUL, or is not valid Unicode", "correct it, and save the file as UTF-8")
	case len(c.OnEvent) > 0:
	case strings.Contains(word, "/"):
		word, err = absolute(word, c.dir())
	default: // it is looked up on PATH
		err = checkPath(word)
	}
	c.OnEvent = append(c.OnEvent, word)
	return err
}
