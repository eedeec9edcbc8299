package config

import (
	"path/filepath"
	"strings"
	"testing"
)

func TestSFTPLocations(t *testing.T) {
	for location, want := range map[string]SFTP{
		"sftp://host/srv/lrcfs/":          {Host: "host", Path: "/srv/lrcfs"},
		"SFTP://a.b@c@h-1.example:23/~/x": {User: "a.b@c", Host: "h-1.example", Port: "23", Path: "x"},
		"sftp://[::1]:22/~":               {Host: "::1", Port: "22", Path: "."},
		"sftp://h/a%20b/$(c)%3F":          {Host: "h", Path: "/a b/$(c)?"},
	} {
		if got, err := ParseSFTP(location); err != nil || got != want {
			t.Errorf("%s gave %+v, %v", location, got, err)
		}
	}
	for _, location := range []string{
		"sftp://-oProxyCommand=x/p", "sftp://-l@h/p", "sftp://$(x)/p", "sftp://a;b@h/p", "sftp://a%20b@h/p", "sftp://@h/p",
		"sftp://u:hunter2@h/p", "sftp://u:hunter2/@h/p", "sftp://h:0/p", "sftp://h:99999/p", "sftp://h", "sftp:///p",
		"sftp://h/a/../b", "sftp://h/p?x=1", "sftp://h/p#x", "sftp://h/a%0Ab", "sftp://[fe80::1%25$x]/p",
	} {
		if got, err := ParseSFTP(location); err == nil || strings.Contains(err.Error(), "hunter2") {
			t.Errorf("%s gave %+v, %v", location, got, err)
		}
	}
}

func TestSFTPNodesMustNotOverlap(t *testing.T) {
	path := filepath.Join(t.TempDir(), "v.json")
	if _, err := New(path, []string{"sftp://u@h/a", "sftp://u@H:22/a/b/"}); err == nil || !strings.Contains(err.Error(), "is inside") {
		t.Errorf("got error %v", err)
	}
	if _, err := New(path, []string{"sftp://u@h/a", "sftp://v@h/a", "sftp://u@h/~/a", "/a"}); err != nil {
		t.Error(err)
	}
}

func TestSpellingOfSCPIsRefusedForNewNodesOnly(t *testing.T) {
	path := filepath.Join(t.TempDir(), "v.json")
	for written, right := range map[string]string{
		"ann@host:/srv/x": "sftp://ann@host/srv/x", "ann@host:x": "sftp://ann@host/~/x", "host:~/x": "sftp://host/~/x",
		"host:/srv/x": "sftp://host/srv/x", "ann@[::1]:/x": "sftp://ann@[::1]/x", "./ann@host:/x": "", "disk:1": "", "a/b@c:/d": "",
	} {
		c, err := New(path, []string{written, "other"})
		if err == nil {
			if err := c.CheckNewNodes(c.Nodes); err != nil {
				t.Errorf("%s is refused although it is in use: %v", written, err)
			}
			err = c.CheckNewNodes(nil)
		}
		if (err == nil) != (right == "") || err != nil && !strings.Contains(err.Error(), `"`+right+`"`) {
			t.Errorf("%s gave the error %v", written, err)
		}
	}
}
