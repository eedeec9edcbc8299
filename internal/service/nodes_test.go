package service

import (
	"strings"
	"testing"

	"github.com/lrcfs/lrcfs/internal/fleet"
	"github.com/lrcfs/lrcfs/internal/format"
	"github.com/lrcfs/lrcfs/lrc"
)

func TestEndpointWarnings(t *testing.T) {
	const one = "s3://one/a s3://two/a?region=eu-west-1 s3://one/b?profile=other"
	for _, c := range []struct {
		exposed, format int
		passphrase      bool
		locations, want string
	}{
		{1, 1, false, "/a /b s3://one/a?endpoint=http://127.0.0.1:1 s3://one/a?endpoint=http://127.0.0.1:2", ""},
		{2, 1, false, "s3://one/a?endpoint=http://localhost s3://two/a?endpoint=http://localhost", ""},
		{1, 1, false, "s3://one/a?endpoint=https://localhost s3://two/a?endpoint=https://LOCALHOST:443/", `"localhost" holds 2 nodes and only 1`},
		{1, 1, false, one, "holds 3 nodes and only 1 may be exposed, so whoever runs it can read"},
		{1, 2, false, one, "only the cipher hides"},
		{1, 2, false, one + " s3://one/c", "whoever runs it can read"},
		{1, 2, true, one + " s3://one/c", "only the passphrase hides"},
	} {
		code, err := lrc.New(lrc.Layout{Local: lrc.MDS, Nodes: 5, GroupData: 4, GroupParity: 1, Dimension: 4, ExposedNodes: c.exposed, Watched: lrc.WatchAny})
		if err != nil {
			t.Fatal(err)
		}
		scheme := &format.Scheme{Generation: format.NewGeneration(1, code, nil, format.FeaturesOf(c.format, false)), Code: code}
		var nodes []fleet.NodeReport
		for location := range strings.FieldsSeq(c.locations) {
			nodes = append(nodes, fleet.NodeReport{Location: location})
		}
		got := strings.Join(endpointWarnings(scheme, c.passphrase, nodes), "\n")
		if !strings.Contains(got, c.want) || c.want == "" && got != "" {
			t.Errorf("%s: got %q, want %q", c.locations, got, c.want)
		}
	}
}
