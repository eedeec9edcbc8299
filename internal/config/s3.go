package config

import (
	"cmp"
	"errors"
	"net/url"
	"regexp"
	"slices"
	"strings"
	"unicode"
)

const (
	s3Scheme = "s3://"
	s3Form   = "write s3://bucket/prefix?endpoint=URL&region=NAME&profile=NAME"
)

var (
	bucketSyntax  = regexp.MustCompile(`^[a-zA-Z0-9][a-zA-Z0-9._-]{1,61}[a-zA-Z0-9]$`)
	secretOptions = regexp.MustCompile(`(?i)key|secret|token|pass|credential|signature`)
)

// S3 is the location of a node in an object store.
type S3 struct {
	Bucket   string
	Prefix   string // with no slash at either end; may be empty
	Endpoint string // a scheme and host, such as https://s3.example.com; may be empty
	Region   string // may be empty
	Profile  string // in the AWS credentials file; may be empty
}

// URL returns the endpoint, which is Amazon's if the location names none.
func (s S3) URL() string { return cmp.Or(s.Endpoint, "https://s3.amazonaws.com") }

// Host returns the endpoint's host and port, spelt alike however they were written.
func (s S3) Host() string {
	scheme, host, _ := strings.Cut(strings.ToLower(s.URL()), "://")
	if scheme == "https" {
		return strings.TrimSuffix(host, ":443")
	}
	return strings.TrimSuffix(host, ":80")
}

// IsS3 reports whether a node's location is in an object store.
func IsS3(location string) bool { return hasScheme(location, s3Scheme) }

// ParseS3 takes a location apart. Its errors never quote the location, which
// may hold a secret where it should not.
func ParseS3(location string) (S3, error) {
	s3, err := parseS3(location)
	if err != nil {
		return S3{}, errors.New(err.Problem + "; " + err.Remedy)
	}
	return s3, nil
}

func hasCredentials() *Error {
	return fault("an S3 location must not hold credentials",
		"put them in AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or in the AWS credentials file with ?profile=NAME here")
}

func parseS3(location string) (S3, *Error) {
	// A secret key may hold a slash, so a URL parser would miss this.
	if front, _, _ := strings.Cut(location, "?"); strings.Contains(front, "@") {
		return S3{}, hasCredentials()
	}
	u, err := url.Parse(location)
	if err != nil || !IsS3(location) || strings.Contains(location, "#") || !isPlain(location) {
		return S3{}, fault("this is not a valid S3 location", s3Form)
	}
	if !bucketSyntax.MatchString(u.Host) {
		return S3{}, fault("the S3 bucket's name is not valid", s3Form)
	}
	s3 := S3{Bucket: u.Host, Prefix: strings.Trim(u.Path, "/")}
	odd := func(part string) bool { return part == "" || part == "." || part == ".." || !isPlain(part) }
	if s3.Prefix != "" && slices.ContainsFunc(strings.Split(s3.Prefix, "/"), odd) {
		return S3{}, fault("the S3 prefix is not a plain path", "write names with single slashes between them")
	}
	if err := s3.readOptions(u.RawQuery); err != nil {
		return S3{}, err
	}
	return s3, s3.cleanEndpoint()
}

func isPlain(text string) bool {
	return checkUnicode(text) == nil && !strings.ContainsFunc(text, unicode.IsControl) && strings.TrimSpace(text) == text
}

func (s *S3) readOptions(query string) *Error {
	options, err := url.ParseQuery(query)
	if err != nil {
		return fault("the S3 options are not valid", s3Form)
	}
	for name := range options {
		if secretOptions.MatchString(name) {
			return hasCredentials()
		}
	}
	fields := map[string]*string{"endpoint": &s.Endpoint, "region": &s.Region, "profile": &s.Profile}
	for name, values := range options {
		if fields[name] == nil || len(values) > 1 || values[0] == "" || !isPlain(values[0]) {
			return fault("an S3 option is unknown, repeated or without a plain value", s3Form)
		}
		*fields[name] = values[0]
	}
	return nil
}

func (s *S3) cleanEndpoint() *Error {
	if s.Endpoint == "" {
		return nil
	}
	if strings.Contains(s.Endpoint, "@") {
		return hasCredentials()
	}
	u, err := url.Parse(s.Endpoint)
	if err != nil || u.Scheme != "http" && u.Scheme != "https" || u.Hostname() == "" ||
		!strings.EqualFold(strings.TrimSuffix(s.Endpoint, "/"), u.Scheme+"://"+u.Host) {
		return fault("the S3 endpoint is not just a scheme and a host", "write it as in endpoint=https://s3.example.com:9000")
	}
	s.Endpoint = u.Scheme + "://" + u.Host
	return nil
}
