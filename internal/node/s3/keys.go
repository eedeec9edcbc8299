package s3

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"os/user"
	"path/filepath"
	"strings"

	"gopkg.in/ini.v1"
)

// keys sign requests. We find them ourselves because the client library's
// providers can run programs and call other hosts.
type keys struct{ id, secret, token string }

// startDir is what relative paths mean, although a mount later changes to /.
var startDir, _ = os.Getwd()

// processEnv is os.Getenv, with the home directory that systemd and mount leave
// unset, and with the credentials file's whole path.
func processEnv(name string) string {
	value := os.Getenv(name)
	if name == "HOME" && value == "" {
		if u, err := user.Current(); err == nil {
			return u.HomeDir
		}
	}
	if name == "AWS_SHARED_CREDENTIALS_FILE" && value != "" && !filepath.IsAbs(value) {
		return filepath.Join(startDir, value)
	}
	return value
}

// findKeys takes the location's profile, or else the keys in the environment,
// or else the profile that the environment names.
func findKeys(profile string, getenv func(string) string) (keys, error) {
	if profile != "" {
		return profileKeys(profile, getenv)
	}
	k := keys{getenv("AWS_ACCESS_KEY_ID"), getenv("AWS_SECRET_ACCESS_KEY"), getenv("AWS_SESSION_TOKEN")}
	switch {
	case k.id != "" && k.secret != "":
		return k, nil
	case k.id != "" || k.secret != "":
		return keys{}, errors.New("only one of AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY is set")
	case getenv("AWS_PROFILE") != "":
		return profileKeys(getenv("AWS_PROFILE"), getenv)
	}
	return keys{}, errors.New("no credentials: set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or add profile=NAME to the location")
}

func profileKeys(profile string, getenv func(string) string) (keys, error) {
	path := getenv("AWS_SHARED_CREDENTIALS_FILE")
	if path == "" && getenv("HOME") == "" {
		return keys{}, fmt.Errorf("profile %q cannot be found, as neither AWS_SHARED_CREDENTIALS_FILE nor HOME is set", profile)
	}
	path = cmp.Or(path, filepath.Join(getenv("HOME"), ".aws", "credentials"))
	text, err := os.ReadFile(path)
	if err != nil {
		return keys{}, fmt.Errorf("profile %q: %w", profile, err)
	}
	file, err := ini.LoadSources(ini.LoadOptions{
		InsensitiveKeys: true, SpaceBeforeInlineComment: true, IgnoreContinuation: true,
		ChildSectionDelimiter: "\n", // or the profile a.b would inherit the keys of a
	}, text)
	if err != nil { // it quotes the line, which may be a secret
		return keys{}, fmt.Errorf("%q has a line that is neither [profile] nor key = value", path)
	}
	section, err := file.GetSection(profile)
	if err != nil {
		return keys{}, fmt.Errorf("%q has no profile %q", path, profile)
	}
	values := section.KeysHash()
	k := keys{values["aws_access_key_id"], values["aws_secret_access_key"], values["aws_session_token"]}
	if k.id == "" || k.secret == "" {
		return keys{}, fmt.Errorf("profile %q in %q needs aws_access_key_id and aws_secret_access_key; "+
			"credential_process, SSO and roles are never used", profile, path)
	}
	return k, nil
}

// redact takes the keys out of a text in which a store may have echoed them.
func (k keys) redact(text string) string {
	for _, secret := range []string{k.token, k.secret, k.id} {
		if secret != "" {
			text = strings.ReplaceAll(text, secret, "[hidden]")
		}
	}
	return text
}
