package s3

import (
	"fmt"
	"io/fs"
	"net/http"
	"os"
	"os/user"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/lrcfs/lrcfs/internal/node"
	"github.com/lrcfs/lrcfs/internal/node/s3/s3test"
)

type environment map[string]string

func (e environment) get(name string) string { return e[name] }

// home returns a home directory with a credentials file.
func home(t *testing.T, credentials string) string {
	t.Helper()
	dir := t.TempDir()
	must(t, os.Mkdir(filepath.Join(dir, ".aws"), 0o700))
	must(t, os.WriteFile(filepath.Join(dir, ".aws", "credentials"), []byte(credentials), 0o600))
	return dir
}

func TestFindKeys(t *testing.T) {
	t.Parallel()
	ran := filepath.Join(t.TempDir(), "ran")
	dir := home(t, "\ufeff# comment\r\n[default]\r\naws_access_key_id=D\r\naws_secret_access_key=SECRET-D\r\n"+`
[one]
AWS_ACCESS_KEY_ID = A
aws_secret_access_key = SECRET#a;/+=  # a note
aws_session_token = SECRET-T
[one.child]
region = x
[program]
credential_process = touch `+ran+`
[sso]
sso_session = work
`)
	garbled := home(t, "[one]\nSECRET-PASTED-ALONE\n")
	one := keys{"A", "SECRET#a;/+=", "SECRET-T"}
	for _, c := range []struct {
		profile string
		env     environment
		want    keys
		problem string
	}{
		{env: environment{"AWS_ACCESS_KEY_ID": "E", "AWS_SECRET_ACCESS_KEY": "SECRET", "AWS_PROFILE": "one"}, want: keys{"E", "SECRET", ""}},
		{profile: "one", env: environment{"HOME": dir, "AWS_ACCESS_KEY_ID": "E", "AWS_SECRET_ACCESS_KEY": "SECRET"}, want: one},
		{env: environment{"HOME": dir, "AWS_PROFILE": "default"}, want: keys{"D", "SECRET-D", ""}},
		{profile: "one", env: environment{"HOME": garbled, "AWS_SHARED_CREDENTIALS_FILE": dir + "/.aws/credentials"}, want: one},
		{env: environment{"HOME": dir}, problem: "no credentials"},
		{env: environment{"AWS_SECRET_ACCESS_KEY": "SECRET"}, problem: "only one of"},
		{profile: "two", env: environment{"HOME": dir, "AWS_ACCESS_KEY_ID": "E", "AWS_SECRET_ACCESS_KEY": "SECRET"}, problem: `no profile "two"`},
		{profile: "one.child", env: environment{"HOME": dir}, problem: "needs aws_access_key_id"},
		{profile: "program", env: environment{"HOME": dir}, problem: "never used"},
		{profile: "sso", env: environment{"HOME": dir}, problem: "never used"},
		{profile: "one", env: environment{"HOME": garbled}, problem: "has a line"},
		{profile: "one", env: environment{"HOME": t.TempDir()}, problem: "no such file"},
		{profile: "one", problem: "nor HOME"},
	} {
		got, err := findKeys(c.profile, c.env.get)
		if said := fmt.Sprint(err); got != c.want || !strings.Contains(said, c.problem) || strings.Contains(said, "SECRET-") {
			t.Errorf("profile %q, %v: got %v, %v; want %v, %q", c.profile, c.env, got, err, c.want, c.problem)
		}
	}
	_, err := os.Stat(ran)
	wantError(t, err, fs.ErrNotExist, "")
}

func TestHomeIsFoundWithoutTheVariable(t *testing.T) {
	t.Setenv("HOME", "")
	u, err := user.Current()
	must(t, err)
	if processEnv("HOME") != u.HomeDir {
		t.Errorf("got %q, want %q", processEnv("HOME"), u.HomeDir)
	}
}

func TestRelativeCredentialsFileOutlastsAChangeOfDirectory(t *testing.T) {
	want, err := filepath.Abs("keys")
	must(t, err)
	t.Setenv("AWS_SHARED_CREDENTIALS_FILE", "keys")
	t.Chdir(t.TempDir())
	if got := processEnv("AWS_SHARED_CREDENTIALS_FILE"); got != want {
		t.Errorf("got %q, want %q", got, want)
	}
}

func TestWithoutKeysNothingIsSent(t *testing.T) {
	t.Parallel()
	server := s3test.New(t)
	n := open(t, server.Location("n")+"&profile=one", Options{Getenv: environment{"HOME": t.TempDir()}.get})
	wantOffline(t, n, "")
	if server.Traffic().Requests() != 0 {
		t.Error("an anonymous request was sent")
	}
}

func TestKeysAreRotatedAtTheNextProbe(t *testing.T) {
	t.Parallel()
	const profile = "[one]\naws_access_key_id = %s\naws_secret_access_key = %s\n"
	server, dir := s3test.New(t), home(t, fmt.Sprintf(profile, "OLD", "old"))
	var signed atomic.Value
	server.Inject(s3test.When(func(r *http.Request) bool {
		signed.Store(r.Header.Get("Authorization"))
		return strings.Contains(r.Header.Get("Authorization"), "=OLD/")
	}, s3test.Refuse(403, "InvalidAccessKeyId")))
	n := open(t, server.Location("n")+"&profile=one&region=us-east-1", Options{Getenv: environment{"HOME": dir}.get})
	wantError(t, probe(n), node.ErrOffline, "does not know the access key")

	must(t, os.WriteFile(filepath.Join(dir, ".aws", "credentials"), fmt.Appendf(nil, profile, s3test.AccessKey, s3test.SecretKey), 0o600))
	must(t, probe(n))
	if !strings.Contains(fmt.Sprint(signed.Load()), s3test.AccessKey) {
		t.Errorf("the request was signed as %q", signed.Load())
	}
}

func TestKeysEchoedInABrokenReplyAreHidden(t *testing.T) {
	t.Parallel()
	server, n := filled(t, Options{})
	server.Inject(func(w http.ResponseWriter, _ *http.Request, _ http.Handler) {
		if conn, _, err := http.NewResponseController(w).Hijack(); err == nil {
			fmt.Fprintf(conn, "%s:%s\r\n\r\n", s3test.AccessKey, s3test.SecretKey)
			conn.Close()
		}
	})
	wantError(t, probe(n), node.ErrOffline, "[hidden]:[hidden]")
}
