package spread

import (
	"context"
	"os"
	"sync"
	"testing"

	"github.com/nearside/nearside/remote"
	"github.com/nearside/nearside/remote/dir"
	"github.com/nearside/nearside/remote/internal/hometest"
)

func TestConformsAlone(t *testing.T) {
	for name, servers := range map[string]int{"OneServer": 1, "ThreeServers": 3} {
		t.Run(name, func(t *testing.T) {
			top := t.TempDir()
			hometest.Run(t, hometest.Subject{Privileged: os.Geteuid() == 0, Open: func() remote.Home {
				options := Options{Export: "/export"}
				for range servers {
					options.Servers = append(options.Servers, dir.New(top))
				}
				h := New(options)
				ctx, stop := context.WithCancel(context.Background())
				var running sync.WaitGroup
				running.Go(func() { h.Run(ctx) })
				t.Cleanup(func() { stop(); running.Wait() })
				return h
			}})
		})
	}
}
