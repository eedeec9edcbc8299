package service

import (
	"strings"
	"testing"

	"github.com/lrcfs/lrcfs/internal/fleet"
	"github.com/lrcfs/lrcfs/lrc"
)

func TestEndpointWarnings(t *testing.T) {
	for _, c := range []struct {
		exposed   int
		locations string
		want      string
	}{
		{1, "/a /b s3://one/a?endpoint=http://127.0.0.1:1 s3://one/a?endpoint=http://127.0.0.1:2", ""},
		{2, "s3://one/a?endpoint=http://localhost s3://two/a?endpoint=http://localhost", ""},
		{1, "s3://one/a?endpoint=https://localhost s3://two/a?endpoint=https://LOCALHOST:443/", `"localhost" holds 2 nodes and only 1`},
		{1, "s3://one/a s3://two/a?region=eu-west-1 s3://one/b?profile=other", `holds 3 nodes and only 1`},
	} {
		var nodes []fleet.NodeReport
		for location := range strings.FieldsSeq(c.locations) {
			nodes = append(nodes, fleet.NodeReport{Location: location})
		}
		got := strings.Join(warnings(lrc.Layout{ExposedNodes: c.exposed}, nodes), "\n")
		if !strings.Contains(got, c.want) || c.want == "" && got != "" {
			t.Errorf("%s: got %q, want %q", c.locations, got, c.want)
		}
	}
}
