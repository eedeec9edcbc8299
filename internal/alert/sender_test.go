package alert

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/rs/zerolog"

	"github.com/lrcfs/lrcfs/test/await"
)

func TestCommandThatHangsHoldsUpNothing(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var mu sync.Mutex
		var story []string
		start := time.Now()
		note := func(what string) {
			mu.Lock()
			defer mu.Unlock()
			story = append(story, fmt.Sprint(what, "@", time.Since(start)))
		}
		s := newSender(func(ctx context.Context, e Event) error {
			if note(e.Message); e.Message == "hang" {
				<-ctx.Done()
				note("killed")
			}
			return ctx.Err()
		}, zerolog.Nop())
		for _, message := range []string{"a", "hang", "b", "c"} {
			s.Send(Event{Message: message})
		}
		time.Sleep(2 * time.Minute)
		s.Send(Event{Message: "hang"})
		s.Close(3 * time.Second)
		note("closed")
		if got := strings.Join(story, " "); got != "a@0s hang@0s b@1s c@1s killed@1m0s hang@2m0s killed@2m3s closed@2m3s" {
			t.Error(got)
		}
	})
}

// Such is one that sudo has made root's, or that waits for a dead disk.
func TestCommandThatCannotBeKilledIsLeftBehind(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := newSender(func(context.Context, Event) error {
			time.Sleep(time.Hour)
			return nil
		}, zerolog.Nop())
		start := time.Now()
		s.Send(Event{})
		s.Close(3 * time.Second)
		if took := time.Since(start); took > 5*time.Second {
			t.Errorf("closing took %s", took)
		}
		time.Sleep(time.Hour) // the simulation must not end before the command
	})
}

func shell(script string, args ...string) Command {
	return Command{Words: append([]string{"sh", "-c", script, "sh"}, args...), Author: os.Geteuid()}
}

func TestCommandGetsTheEventAndNoSecrets(t *testing.T) {
	t.Setenv("AWS_SECRET_ACCESS_KEY", "secret")
	t.Setenv("SSH_AUTH_SOCK", "agent")
	t.Setenv("HOOK", "kept")
	t.Setenv("PATH", "") // as under mount(8)
	c := shell(`read -r line; echo "$line $1 $HOOK $AWS_SECRET_ACCESS_KEY$SSH_AUTH_SOCK" | /bin/tr -d '"'; exit 3`, "$(id); *")
	err := c.run(t.Context(), Event{Kind: SafetyZero, Message: "m", Config: "c"})
	if want := `exit status 3: "{event:safety-zero,time:0001-01-01T00:00:00Z,message:m,config:c} $(id); * kept"`; fmt.Sprint(err) != want {
		t.Errorf("got %v, want %s", err, want)
	}
}

func TestCommandIsKilledWithItsChildren(t *testing.T) {
	file := filepath.Join(t.TempDir(), "pid")
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	ended := make(chan error, 1)
	go func() { ended <- shell(`sleep 100 & echo $! > "$1"; wait`, file).run(ctx, Event{}) }()
	var pid []byte
	await.Until(t, "the child", func() bool {
		pid, _ = os.ReadFile(file)
		return len(pid) > 0
	})
	cancel()
	if await.Receive(t, ended) == nil {
		t.Error("it counts as a success")
	}
	await.Until(t, "the child's end", func() bool {
		command, _ := os.ReadFile("/proc/" + strings.TrimSpace(string(pid)) + "/cmdline")
		return len(command) == 0
	})
}

func TestCommandHasNoMoreRightsThanItsAuthor(t *testing.T) {
	if os.Geteuid() != 0 {
		t.Fatal("only root can act as another user; make test uses sudo")
	}
	t.Setenv("HOOK", "root's")
	c := shell(`echo $(id -u) $(id -G) $HOOK; false`)
	c.Author = 65534
	if err := c.run(t.Context(), Event{}); fmt.Sprint(err) != `exit status 1: "65534 65534"` {
		t.Error(err)
	}
	c.Author, c.ByAnyone = 0, true
	if err := c.run(t.Context(), Event{}); !strings.Contains(fmt.Sprint(err), "chmod go-w") {
		t.Error(err)
	}
}
