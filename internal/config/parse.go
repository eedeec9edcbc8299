package config

import (
	"errors"
	"fmt"
	"math"
	"net"
	"regexp"
	"strconv"
	"strings"
	"time"

	"github.com/dustin/go-humanize"
	"github.com/tailscale/hujson"

	"github.com/lrcfs/lrcfs/lrc"
)

var codeKeys = []string{"local", "group_data", "group_parity", "dimension", "exposed_nodes", "exposed_repairs", "watched"}

// rateSyntax leaves out "Mb", which may mean bits, and "1,5", which may mean 15.
var rateSyntax = regexp.MustCompile(`^(0|\d+(\.\d+)? ?([kKMGT]i?)?B(/s)?)$`)

// parse reads the text of a file over the defaults in c.
func (c *Config) parse(data []byte) *Error {
	root, err := parseJSON(data)
	if err != nil {
		return err
	}
	err = readObject(root, map[string]reader{
		"nodes":        c.readNodes,
		"index":        c.path("index", &c.Index),
		"code":         c.readCode,
		"rotate":       boolean(&c.Rotate),
		"entropy":      c.path("/dev/hwrng", &c.Entropy),
		"metrics":      text("127.0.0.1:9477", c.setMetrics),
		"repair_rate":  text("50MB/s", c.setRepairRate),
		"scrub_every":  duration("720h", 0, &c.ScrubEvery),
		"node_timeout": duration("30s", time.Millisecond, &c.NodeTimeout),
		"commit_every": duration("30s", 100*time.Millisecond, &c.CommitEvery),
		"snapshots":    c.readSnapshots,
		"on_event":     c.readOnEvent,
	}, "nodes")
	if err != nil {
		return err
	}
	if err := c.checkCode(); err != nil {
		return err
	}
	return c.checkOverlap()
}

func (c *Config) readNodes(v value) *Error {
	list, ok := v.(*hujson.Array)
	if !ok {
		return wrongType(v, `a list of directories, such as ["nodes/0", "nodes/1", "nodes/2"]`)
	}
	read := text("nodes/0", func(written string) *Error { return c.addNode(written, c.dir()) })
	for i, element := range list.Elements {
		if err := read(element.Value); err != nil {
			return err.under(fmt.Sprintf("[%d]", i))
		}
	}
	return checkCount(len(c.Nodes), 2)
}

func (c *Config) path(example string, to *string) reader {
	return text(example, func(written string) (err *Error) {
		*to, err = absolute(written, c.dir())
		return err
	})
}

func (c *Config) readCode(v value) *Error {
	l := &lrc.Layout{ExposedNodes: 1, Watched: lrc.WatchAny}
	c.Code = l
	return readObject(v, map[string]reader{
		"local":           word(lrc.Zigzag, &l.Local),
		"group_data":      integer(&l.GroupData),
		"group_parity":    integer(&l.GroupParity),
		"dimension":       integer(&l.Dimension),
		"exposed_nodes":   integer(&l.ExposedNodes),
		"exposed_repairs": integer(&l.ExposedRepairs),
		"watched":         word(lrc.WatchAny, &l.Watched),
	}, "local", "group_data", "group_parity", "dimension")
}

func word[T ~string](example T, to *T) reader {
	return text(string(example), func(s string) *Error {
		*to = T(s)
		return nil
	})
}

func (c *Config) checkCode() *Error {
	if c.Code == nil {
		return nil
	}
	c.Code.Nodes = len(c.Nodes)
	_, err := lrc.New(*c.Code)
	if err == nil {
		return c.checkRotate(*c.Code)
	}
	if bad, ok := errors.AsType[*lrc.LayoutError](err); ok {
		return fault(bad.Problem, bad.Remedy).under(bad.Key).under("code")
	}
	return fault(err.Error(), `choose a layout that "lrcfs plan" lists`).under("code")
}

func (c *Config) setMetrics(address string) *Error {
	host, port, err := net.SplitHostPort(address)
	if err == nil {
		_, err = strconv.ParseUint(port, 10, 16)
	}
	if err != nil || strings.ContainsAny(host, " /@") || escape(address) != address {
		return fault(fmt.Sprintf("%.64q is not an address to listen on", address), `write a host and port, such as "127.0.0.1:9477"`)
	}
	c.Metrics = address
	return nil
}

func (c *Config) setRepairRate(written string) *Error {
	rate, err := humanize.ParseBytes(strings.TrimSuffix(written, "/s"))
	if err != nil || !rateSyntax.MatchString(written) || rate > math.MaxInt64 || rate == 0 && strings.ContainsAny(written, "123456789") {
		return fault(fmt.Sprintf("%.32q is not a rate", written), `write bytes a second, such as "50MB/s", or "0" for no limit`)
	}
	c.RepairRate = int64(rate)
	return nil
}

func duration(example string, least time.Duration, to *time.Duration) reader {
	return text(example, func(written string) *Error {
		d, err := time.ParseDuration(written)
		if err != nil {
			return fault(fmt.Sprintf("%.32q is not a length of time", written), fmt.Sprintf("write a number with h, m or s, such as %q", example))
		}
		if d < least {
			return fault(fmt.Sprintf("%.32q is less than %s", written, least), fmt.Sprintf("write a longer time, such as %q", example))
		}
		*to = d
		return nil
	})
}
