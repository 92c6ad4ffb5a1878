package ratelog

import (
	"log/slog"
	"strings"
	"testing"
	"testing/synctest"
	"time"
)

func TestRepeatsAreCountedNotWritten(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var out strings.Builder
		log := New(slog.New(slog.NewTextHandler(&out, nil)))
		for range 100 {
			log.Warn("noisy")
		}
		log.Warn("rare")
		time.Sleep(interval)
		log.Warn("noisy")
		lines := strings.Split(strings.TrimSpace(out.String()), "\n")
		if len(lines) != 3 || !strings.HasSuffix(lines[1], "msg=rare") || !strings.HasSuffix(lines[2], "msg=noisy skipped=99") {
			t.Errorf("logged:\n%s", out.String())
		}
	})
}
