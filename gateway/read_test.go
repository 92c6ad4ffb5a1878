package gateway

import (
	"errors"
	"math/rand/v2"
	"os"
	"testing"

	"golang.org/x/sync/errgroup"

	"github.com/nearside/nearside/internal/fsys"
)

func TestRandomReadsFetchOnlyWhatIsAsked(t *testing.T) {
	content := noise(1, 12*mib)
	s := startSite(t, files{"f": content})
	for i := range int64(10) {
		at := (i*7%10 + 1) * mib
		s.reads("f", at, content[at:at+4096])
		s.reads("f", at+1, content[at+1:at+100])
	}
	if got := s.Status().BytesFromHome; got != 10*4096 {
		t.Fatalf("fetched %d bytes", got)
	}
}

func TestSequentialReaderEarnsReadAhead(t *testing.T) {
	content := noise(1, 8*mib)
	s := startSite(t, files{"f": content})
	for at := int64(mib); at < 2*mib; at += 64 << 10 {
		s.reads("f", at, content[at:at+64<<10])
	}
	s.eventually("read-ahead is two MiB on", func() bool { return s.Status().CachedBytes >= 3*mib })
	s.cut()
	s.reads("f", 2*mib, content[2*mib:4*mib])
}

func TestConcurrentMissesShareOneFetch(t *testing.T) {
	content := noise(1, 4*mib)
	s := startSite(t, files{"f": content})
	id, g := s.id("f"), newGate()
	s.home.on("read", g.before)
	node, err := s.inode(id)
	s.ok(err)
	first := inBackground(func() error { _, err := s.tryRead(id, mib, 8192); return err })
	<-g.reached
	file, err := s.custody.Open(node)
	s.ok(err)
	defer file.Release()
	joined := s.begin(s.ctx, s.who).startFetches(node, file, []fsys.Range{{Start: mib + 4096, End: mib + 5000}}, onDemand)
	close(g.opened)
	s.ok(first())
	if len(joined) != 1 || s.home.count("read") != 1 {
		t.Fatalf("the second miss waits for %d fetches of %d", len(joined), s.home.count("read"))
	}
}

func TestChangeAtHomeShowsOnlyAfterValidityLag(t *testing.T) {
	s := startSite(t, files{"f": "old"})
	s.holds("f", "old")
	before := s.attr("f")
	s.putAtHome("f", "newer")
	calls := s.home.count("stat", "lookup", "read")
	s.holds("f", "old")
	if s.home.count("stat", "lookup", "read") != calls {
		t.Fatal("a hit asked home")
	}
	s.options.Exports[0].ValidityLag = 0
	s.restart()
	s.holds("f", "newer")
	if after := s.attr("f"); after.ID != before.ID || after.CTime <= before.CTime || after.Size != 5 {
		t.Fatalf("before %+v, after %+v", before, after)
	}
}

func TestReadNeverMixesTwoVersions(t *testing.T) {
	old, changed := noise(1, 4*mib), noise(2, 4*mib)
	s := startSite(t, files{"f": old})
	s.reads("f", mib, old[mib:mib+4096])
	s.putAtHome("f", changed)
	s.reads("f", mib, changed[mib:mib+8192])
}

func TestFileReplacedAtHomeGoesStale(t *testing.T) {
	s := startSite(t, files{"f": noise(1, 4*mib), "g": "other"})
	id := s.id("f")
	s.ok(os.Rename(s.homePath("g"), s.homePath("f")))
	_, err := s.tryRead(id, mib, 10)
	s.fails(err, fsys.ErrStale)
	s.holds("f", "other")
}

func TestEvictionRacesWithReadsAndSparesDirtyData(t *testing.T) {
	content, dirty := noise(1, 48*mib), noise(2, 4*mib)
	s := startSite(t, files{"big": content})
	s.put("dirty", dirty)
	id := s.id("big")
	var group errgroup.Group
	for reader := range uint64(6) {
		group.Go(func() error {
			random := rand.New(rand.NewPCG(reader, 0))
			for range 12 {
				at, length := random.IntN(44*mib), 1+random.IntN(3*mib)
				got, err := s.tryRead(id, int64(at), length)
				if err != nil {
					return err
				}
				if got != content[at:at+length] || s.Status().CachedBytes > s.options.CacheSize {
					return errors.New("wrong bytes, or too many cached")
				}
			}
			return nil
		})
	}
	s.ok(group.Wait())
	s.cut()
	s.holds("dirty", dirty)
}

func TestWritersAreSlowedWhenDirtyDataFillsTheCache(t *testing.T) {
	s := startSite(t, nil)
	want := noise(1, 48*mib)
	s.put("f", want)
	s.holds("f", want)
	s.flush()
	s.homeHolds("f", want)
}

func TestFullCacheRefusesWritesButNotRemovals(t *testing.T) {
	for name, stall := range map[string]func(*site){
		"home is away": (*site).cut,
		"home is full": func(s *site) { s.home.on("write", func(homeCall) error { return fsys.ErrNoSpace }) },
	} {
		t.Run(name, func(t *testing.T) {
			s := startSite(t, files{"clean": "x"})
			s.holds("clean", "x")
			hog, other := s.put("hog", ""), s.put("other", "")
			s.flush()
			stall(s)
			s.fails(s.tryWrite(hog, 0, noise(1, 20*mib)), fsys.ErrNoSpace)
			s.fails(s.tryWrite(other, 0, noise(2, 2*mib)), fsys.ErrNoSpace)
			s.reads("hog", 0, noise(1, 12*mib))
			s.rm("clean")
			s.rm("hog")
			s.write(other, 0, noise(2, 2*mib))
			s.mend()
			s.flush()
			s.homeLists("", "other")
			s.homeHolds("other", noise(2, 2*mib))
		})
	}
}
