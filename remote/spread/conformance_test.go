package spread

import (
	"os"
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
				run(t, h)
				return h
			}})
		})
	}
}

// shared is a home that outlives the clients of a test.
type shared struct{ remote.Home }

func (shared) Close() error { return nil }

func TestConformsThroughPeers(t *testing.T) {
	s := newSite(t, patient(), 0, 2, 2)
	hometest.Run(t, hometest.Subject{Privileged: os.Geteuid() == 0, Open: func() remote.Home { return shared{s.nodes[0]} }})
}
