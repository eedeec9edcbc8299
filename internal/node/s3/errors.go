package s3

import (
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net/http"
	"net/url"
	"regexp"
	"slices"
	"syscall"

	"github.com/minio/minio-go/v7"

	"github.com/lrcfs/lrcfs/internal/node"
	"github.com/lrcfs/lrcfs/internal/text"
)

// errCondition is the answer to a conditional put whose condition is false.
var errCondition = errors.New("the object is not as expected")

// unfit is a fault of the store or the location that no retry can cure.
type unfit string

func (u unfit) Error() string { return string(u) }

// A refusal is an answer that may concern one object alone, as when that has been
// archived or is damaged. Until that is known, the node counts as offline.
type refusal struct {
	reason string
	status int
}

func (r refusal) Error() string { return r.Unwrap().Error() }
func (r refusal) Unwrap() error { return offline(r.reason) }

// rejectsRequest reports whether the store takes no request of that form.
func (r refusal) rejectsRequest() bool {
	return r.status == http.StatusBadRequest || r.status == http.StatusNotImplemented
}

// A step is what follows an attempt that failed.
type step int

const (
	stop    step = iota
	retry        // a few times
	waitOut      // for as long as the call may take
)

func retryIf(passing bool) step {
	if passing {
		return retry
	}
	return stop
}

// throttleCodes is how providers ask for patience, whatever status they send with it.
var throttleCodes = regexp.MustCompile(`(?i)^(SlowDown|Throttl|TooManyRequests|OperationAborted|ConditionalRequestConflict)|` +
	`(Rate|Request|Bandwidth)LimitExceeded$|Throttled`)

// shortages are faults of this host, which callers must be able to tell from the store's.
var shortages = []syscall.Errno{syscall.EMFILE, syscall.ENFILE, syscall.ENOMEM, syscall.ENOBUFS}

const maxReason = 300

var codeSyntax = regexp.MustCompile(`^[A-Za-z0-9._]{1,48}$`)

var hints = map[string]string{
	"AccessDenied":                 "the credentials must allow listing, reading, writing and deleting under the prefix",
	"InvalidAccessKeyId":           "the store does not know the access key",
	"SignatureDoesNotMatch":        "the secret key is wrong",
	"ExpiredToken":                 "the session token has expired",
	"RequestTimeTooSkewed":         "this machine's clock is wrong",
	"NoSuchBucket":                 "check the bucket's name, or create it with the store's own tools",
	"AuthorizationHeaderMalformed": "check the region in the location",
	"PermanentRedirect":            "check the region and the endpoint in the location",
	"NotImplemented":               "lrcfs needs version 2 listings and ranged reads",
}

// judge turns a failed attempt into one of the errors of package node, and says
// what to do next. Only a sound reply tells anything
// about an object.
func judge(err error, k *keys) (step, error) {
	if errors.Is(err, node.ErrTooLarge) {
		return stop, err
	}
	if reply, ok := errors.AsType[minio.ErrorResponse](err); ok && reply.StatusCode >= http.StatusMultipleChoices {
		return judgeReply(reply, k)
	}
	if errno, ok := errors.AsType[syscall.Errno](err); ok && slices.Contains(shortages, errno) {
		return retry, fmt.Errorf("%w: %w", node.ErrOffline, errno)
	}
	_, hopeless := errors.AsType[unfit](err)
	_, untrusted := errors.AsType[*tls.CertificateVerificationError](err)
	if wrapper, ok := errors.AsType[*url.Error](err); ok {
		err = wrapper.Err
	}
	return retryIf(!hopeless && !untrusted), offline(fmt.Sprintf("%.*s", maxReason, text.Line(k.redact(err.Error()))))
}

// judgeReply leaves out the store's message, which often quotes the request.
func judgeReply(reply minio.ErrorResponse, k *keys) (step, error) {
	status, code := reply.StatusCode, reply.Code
	// The library makes up a code for a reply without one, such as a proxy's 404.
	if reply.XMLName.Local == "" || !codeSyntax.MatchString(code) || k.redact(code) != code {
		code = ""
	}
	switch {
	case status == http.StatusPreconditionFailed:
		return stop, errCondition
	case status == http.StatusNotFound && code == "NoSuchKey":
		return stop, fs.ErrNotExist
	case status == http.StatusRequestedRangeNotSatisfiable && code == "InvalidRange":
		return stop, io.EOF
	case status == http.StatusInsufficientStorage, code == "QuotaExceeded", code == "XMinioAdminBucketQuotaExceeded":
		return stop, fmt.Errorf("the store is full or over its quota: %w", syscall.ENOSPC)
	}
	reason := fmt.Sprintf("the store answered %d %s", status, http.StatusText(status))
	if code != "" {
		reason += " (" + code + ")"
	}
	if hints[code] != "" {
		reason += "; " + hints[code]
	}
	// A 503 with no code comes from a proxy, whose store is more likely down than busy.
	if throttleCodes.MatchString(code) || status == http.StatusTooManyRequests || status == http.StatusServiceUnavailable && code != "" {
		return waitOut, offline(reason)
	}
	var again bool
	switch status {
	case http.StatusRequestTimeout, http.StatusConflict:
		again = true
	case http.StatusBadRequest:
		again = code == "RequestTimeout" || code == "BadDigest" || code == "IncompleteBody"
	case http.StatusForbidden:
		again = code == "RequestTimeTooSkewed" // it may have been signed before a pause
	default:
		again = status >= http.StatusInternalServerError && status != http.StatusNotImplemented
	}
	switch status {
	case http.StatusBadRequest, http.StatusForbidden, http.StatusInternalServerError, http.StatusNotImplemented:
		return retryIf(again), refusal{reason, status}
	}
	return retryIf(again), offline(reason)
}
