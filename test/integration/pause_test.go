package integration

import (
	"net/http"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/lrcfs/lrcfs/internal/node/s3/s3test"
	"github.com/lrcfs/lrcfs/test/harness"
)

// The mount is stopped while it waits for every node, for longer than any of its deadlines.
func TestS3PauseBlamesNoNode(t *testing.T) {
	t.Parallel()
	const timeout = 3 * time.Second
	v := s3Prepare(t, harness.Options{Nodes: 4, Plain: true})
	v.Init(`"node_timeout": "` + timeout.String() + `"`)
	v.Mount()
	server := v.Server()
	pause := sync.OnceFunc(func() {
		server.Signal(syscall.SIGSTOP)
		time.Sleep(timeout + time.Second)
		server.Signal(syscall.SIGCONT)
		time.Sleep(50 * time.Millisecond) // so that a deadline comes before the reply
	})
	isCommit := func(r *http.Request) bool {
		return r.Method == http.MethodPut && strings.HasSuffix(r.URL.Path, "journal")
	}
	paused := make(chan struct{}, 100)
	v.store.Inject(s3test.When(isCommit, func(w http.ResponseWriter, r *http.Request, store http.Handler) {
		pause()
		paused <- struct{}{}
		store.ServeHTTP(w, r)
	}))
	harness.Check(t, harness.WriteRandom(v.At("file"), 1, 1000))
	v.Must("status", v.Config)
	if len(paused) == 0 || strings.Contains(server.Output(), `"level":"warn"`) {
		t.Errorf("%d requests met the pause, and the log has:\n%s", len(paused), server.Output())
	}
}
