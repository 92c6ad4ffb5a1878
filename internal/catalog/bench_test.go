package catalog

import (
	"fmt"
	"sync"
	"sync/atomic"
	"testing"
)

func startUntuned(b *testing.B) *site {
	s := newSite(b, 3)
	s.tuning = defaultTuning
	s.start(s.nodes...)
	return s
}

func BenchmarkDo(b *testing.B) {
	s := startUntuned(b)
	alone := openAlone(b, b.TempDir())
	for _, place := range []struct {
		name     string
		catalogs []*Catalog
	}{
		{"alone", []*Catalog{alone}},
		{"leader", []*Catalog{s.leader().Catalog}},
		{"follower", []*Catalog{s.follower().Catalog}},
		{"all", []*Catalog{s.nodes[0].Catalog, s.nodes[1].Catalog, s.nodes[2].Catalog}},
	} {
		counter := newCounter(b, place.catalogs[0])
		for _, callers := range []int{len(place.catalogs), 64} {
			b.Run(fmt.Sprintf("%s/callers=%d", place.name, callers), func(b *testing.B) {
				var begun atomic.Int64
				var running sync.WaitGroup
				for i := range callers {
					running.Go(func() {
						for begun.Add(1) <= int64(b.N) {
							if _, err := increment(place.catalogs[i%len(place.catalogs)], counter); err != nil {
								b.Error(err)
							}
						}
					})
				}
				running.Wait()
			})
		}
	}
}

func BenchmarkInode(b *testing.B) {
	for name, c := range map[string]*Catalog{"alone": openAlone(b, b.TempDir()), "follower": startUntuned(b).follower().Catalog} {
		counter := newCounter(b, c)
		b.Run(name, func(b *testing.B) {
			b.ReportAllocs()
			for b.Loop() {
				_, err := c.Inode(counter)
				if err != nil {
					b.Fatal(err)
				}
			}
		})
	}
}

// BenchmarkMarkDown times how long a node that crashes stays marked up.
func BenchmarkMarkDown(b *testing.B) {
	s := startUntuned(b)
	for name, pick := range map[string]func() *node{"leader": s.leader, "follower": s.follower} {
		b.Run(name, func(b *testing.B) {
			for b.Loop() {
				victim := pick()
				victim.crash()
				s.others(victim)[0].awaitDown(victim)
				b.StopTimer()
				s.start(victim)
				b.StartTimer()
			}
		})
	}
}
