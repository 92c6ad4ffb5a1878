package acceptance

import (
	"slices"
	"testing"
	"time"

	"github.com/nearside/nearside/internal/lab"
	"github.com/nearside/nearside/internal/nfs3wire"
)

// longOutage is longer than any write should take to reach home.
const longOutage = 6 * time.Second

// cutShort is an appliance that was killed while its link, now silent, carried
// one WRITE to a file with the names "first" and "second".
type cutShort struct {
	*site
	home *lab.Ganesha
	data []byte
}

// newCutShort lets the link fall silent once bytes of the WRITE have arrived.
func newCutShort(t *testing.T, size, bytes int) cutShort {
	t.Helper()
	home := lab.NewGanesha(t, lab.GaneshaOptions{})
	options := usual
	options.SyncLag = time.Hour
	s := newSite(t, home.Endpoint, options)
	c := mount(t, s.Endpoint)
	file, err := c.create(c.root, "first", 0o644)
	check(t, err)
	check(t, c.link(file, c.root, "second"))
	fill := func(data []byte) {
		for i, block := range slices.Collect(slices.Chunk(data, maxTransfer)) {
			_, err := c.write(file, int64(i*maxTransfer), block, nfs3wire.FileSync)
			check(t, err)
		}
	}
	fill(noise(1, size))
	s.flush()
	data := noise(2, size)
	fill(data)

	sent, _ := s.link.Bytes()
	flushed := make(chan error, 1)
	go func() { flushed <- s.Flush() }()
	s.awaitSent(sent + int64(bytes))
	s.link.Silence()
	check(t, s.Kill())
	if <-flushed == nil {
		t.Log("the flush finished before the link fell silent")
	}
	return cutShort{s, home, data}
}

// TCP may go on sending for a process that has died. Its writes would reach
// home long afterwards, and look like someone else's.
func TestALateWriteIsNoConflict(t *testing.T) {
	t.Parallel()
	s := newCutShort(t, 1<<20, 64<<10)
	time.Sleep(longOutage)
	s.link.Mend()
	check(t, s.Restart())

	s.flush()
	if got, want := localTree(t, s.home.Dir)["first"].Content, digest(s.data); got != want {
		t.Errorf("home has %s, want %s", got, want)
	}
}

// Home has the write but the edge cannot know, and then has no need to repeat it.
func TestReplacingAFileWithAWriteInDoubtIsNoConflict(t *testing.T) {
	t.Parallel()
	s := newCutShort(t, maxTransfer, maxTransfer)
	check(t, s.Restart())
	c := mount(t, s.Endpoint)
	for _, name := range []string{"first", "second"} {
		_, err := c.create(c.root, "new", 0o600)
		check(t, err)
		check(t, c.rename(c.root, "new", c.root, name))
	}
	time.Sleep(longOutage)
	s.link.Mend()

	s.flush()
	atHome := localTree(t, s.home.Dir)
	for _, name := range []string{"first", "second"} {
		if f := atHome[name]; f.Mode != 0o600 || f.Content != digest(nil) {
			t.Errorf("at home %s is %v", name, f)
		}
	}
}
