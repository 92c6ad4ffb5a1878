package gateway

import (
	"testing"

	"github.com/nearside/nearside/internal/catalog"
	"github.com/nearside/nearside/internal/fsys"
)

func TestFlushCoversAFileUnderEachOfItsNames(t *testing.T) {
	s := startSite(t, files{"a/f": "0", "b/": "", "c/": "", "d/": ""})
	id := s.id("a/f")
	s.ln("a/f", "b/f")
	s.ln("a/f", "c/f")
	for _, dir := range []string{"b", "a"} { // while the links are queued, and after
		s.write(id, 0, dir)
		s.ok(s.Flush(s.ctx, dir))
		s.homeHolds("a/f", dir)
	}
	s.ln("a/f", "d/f")
	s.rm("d/f")
	s.rm("d")
	s.flush()
	s.write(id, 0, "last")
	s.flush()
	s.homeHolds("a/f", "last")
}

func TestFlushCoversADirectoryThatLostItsName(t *testing.T) {
	s := startSite(t, files{"d/": ""})
	d := s.id("d")
	// As when it was moved at home to a place that the edge has not looked at.
	s.ok(s.catalog.Do(func(tx *catalog.Tx) error {
		tx.SetChild(tx.Inode(s.Root()), "d", nil)
		return nil
	}))
	_, _, err := s.Create(s.ctx, s.who, d, "f", fsys.Spec{Kind: fsys.Regular}, CreateMode{})
	s.ok(err)
	s.flush()
	s.homeLists("d", "f")
}
