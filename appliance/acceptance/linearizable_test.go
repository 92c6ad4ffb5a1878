package acceptance

import (
	"bytes"
	"encoding/binary"
	"errors"
	"flag"
	"fmt"
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/willscott/go-nfs-client/nfs"

	"github.com/nearside/nearside/internal/lab"
	"github.com/nearside/nearside/internal/nfs3wire"
)

var outageRounds = flag.Int("outages", 1, "how often the history that is checked for linearizability goes through each outage")

const cellSize = 512

var (
	// Two cells share a page, and the others have chunks of their own.
	cellOffsets = [slots]int{0, cellSize, 1<<20 + cellSize, 2 << 20}
	// sizes are those of a file with no cells, one, and so on.
	sizes = []int64{0, cellSize, 2 * cellSize, 1<<20 + 2*cellSize, 2<<20 + cellSize}

	sharedFiles = []string{"file-1", "file-2", "file-3", "file-4"}
	sharedDirs  = []string{"dir-1", "dir-2"}
	fileVerbs   = []verb{writeCell, writeCell, writeCell, writeCell, readCell, readCell, readCell, readCell, countCells, cutAfter}
	dirVerbs    = []verb{createName, createName, removeName, renameName, lookUpName, lookUpName, lookUpName}
	everyVerb   = slices.Concat(fileVerbs, dirVerbs)
	lastTag     atomic.Uint32
)

// contender is a client whose calls go into a history.
type contender struct {
	*client
	name    string
	history *history
	handles map[string]handle
}

func (c contender) ask(r request) answer {
	r.tag = lastTag.Add(1)
	return c.history.record(c.name, r, func() answer {
		a, err := c.perform(r)
		switch {
		case err == nil:
			return a
		case r.verb == createName && hasStatus(err, nfs3wire.StatusExist),
			r.verb != createName && slices.Contains(dirVerbs, r.verb) && hasStatus(err, nfs3wire.StatusNoEnt):
			return answer{refused: true}
		case !errors.Is(err, errUnknown):
			c.t.Errorf("%s %s: %+v: %v", time.Now().Format("15:04:05.000"), c.name, r, err)
		}
		return answer{unknown: true}
	})
}

func cellOf(tag uint32) []byte {
	return bytes.Repeat(binary.BigEndian.AppendUint32(nil, tag), cellSize/4)
}

// perform keeps a new file's tag as its owner.
func (c contender) perform(r request) (a answer, err error) {
	object, name := c.handles[r.object], fmt.Sprint(r.slot)
	switch r.verb {
	case writeCell:
		_, err = c.write(object, int64(cellOffsets[r.slot]), cellOf(r.tag), nfs3wire.FileSync)
	case readCell:
		data, err := c.read(object, cellOffsets[r.slot], cellSize)
		if err != nil || len(data) == 0 {
			return answer{refused: true}, err
		}
		if len(data) != cellSize || !bytes.Equal(data, cellOf(binary.BigEndian.Uint32(data))) {
			return a, fmt.Errorf("nobody wrote %x", data)
		}
		a.value = binary.BigEndian.Uint32(data)
	case cutAfter:
		err = c.setAttr(object, withSize(sizes[r.slot]))
	case countCells:
		attr, err := c.getAttr(object)
		if err == nil && !slices.Contains(sizes, attr.Size()) {
			err = fmt.Errorf("nobody made the size %d", attr.Size())
		}
		return answer{value: uint32(slices.Index(sizes, attr.Size()))}, err
	case createName:
		attrs := withMode(0o644)
		attrs.UID = nfs.SetUID{SetIt: true, UID: r.tag}
		_, err = c.make(nfs3wire.ProcCreate, object, name, nfs3wire.CreateGuarded, attrs)
	case removeName:
		err = c.remove(object, name)
	case renameName:
		err = c.rename(object, name, object, fmt.Sprint(r.to))
	case lookUpName:
		var found nfs.PostOpAttr
		err = c.nfs(nfs3wire.ProcLookup, []any{object, name}, new(handle), &found)
		a.value = found.Attr.UID
	}
	return a, err
}

// contend makes random calls until stop. After an unknown outcome it only reads
// until it is answered, since each such change slows the check.
func (c contender) contend(stop *atomic.Bool, rng *rand.Rand, readOnly bool) {
	for inDoubt := false; !stop.Load(); {
		r := request{verb: pick(rng, everyVerb), object: pick(rng, sharedFiles), slot: rng.IntN(slots), to: rng.IntN(slots)}
		if slices.Contains(dirVerbs, r.verb) {
			r.object = pick(rng, sharedDirs)
		}
		if r.verb.changes() && (readOnly || inDoubt) {
			continue
		}
		inDoubt = c.ask(r).unknown
		time.Sleep(time.Duration(rng.Int64N(int64(40 * time.Millisecond))))
	}
}

// readAll puts every slot into the history.
func (c contender) readAll() {
	for verb, objects := range map[verb][]string{readCell: sharedFiles, countCells: sharedFiles, lookUpName: sharedDirs} {
		for _, object := range objects {
			for slot := range slots {
				if c.ask(request{object: object, verb: verb, slot: slot}).unknown {
					c.t.Fatalf("%s got no answer", c.name)
				}
			}
		}
	}
}

func newContender(name string, client *client, h *history) contender {
	c := contender{client, name, h, map[string]handle{}}
	for _, object := range slices.Concat(sharedFiles, sharedDirs) {
		var err error
		c.handles[object], err = c.lookup(c.root, object)
		check(c.t, err)
	}
	return c
}

func TestClusterIsLinearizable(t *testing.T) {
	t.Parallel()
	home := lab.NewGanesha(t, lab.GaneshaOptions{})
	run(t, home.Dir, "touch", sharedFiles...)
	run(t, home.Dir, "mkdir", sharedDirs...)
	options := usual
	options.ValidityLag, options.SyncLag, options.BlockOffline = time.Second, 100*time.Millisecond, true
	c := newCluster(t, home.Endpoint, options)
	h := newHistory()

	// Each node has a client that moves when it is lost, one that stays, and a
	// reader that stays and keeps asking, so that a node wakes to fresh reads.
	var stop atomic.Bool
	var running sync.WaitGroup
	defer running.Wait()
	defer stop.Store(true)
	var streams uint64
	for _, m := range c.members {
		for role, r := range map[string]*roamer{
			"roamer": {members: c.preferring(m), timeout: 30 * time.Second},
			"stayer": {members: []*member{m}, stays: true, timeout: 30 * time.Second},
			"reader": {members: []*member{m}, stays: true},
		} {
			client := newContender(role+" of "+m.Name(), c.connect(r), h)
			if role == "reader" {
				r.timeout = 300 * time.Millisecond
			}
			streams++
			rng := rand.New(rand.NewPCG(*firstSeed, streams))
			running.Go(func() { client.contend(&stop, rng, role == "reader") })
		}
	}
	awaitChanges := func(role string) {
		for _, m := range c.members {
			client := role + " of " + m.Name()
			before := h.changesBy(client)
			await(t, "changes by the "+client, func() bool { return h.changesBy(client) >= before+8 })
		}
	}

	awaitChanges("stayer")
	for round := range *outageRounds {
		// The leader suffers each outage, and then another node does. Between them
		// they are the primaries of most files.
		for i, o := range []outage{killed, paused, partitioned, paused, killed, partitioned} {
			victim := c.leader()
			if i >= 3 {
				victim = c.without(victim)[(round+i)%2]
			}
			c.suffer(o, victim, func() { awaitChanges("roamer") })
			awaitChanges("stayer")
		}
	}
	stop.Store(true)
	running.Wait()

	if sent, _ := c.link.Bytes(); sent < int64(h.answered[writeCell]*cellSize/10) {
		t.Errorf("write-back hardly ran: %d bytes for %d writes", sent, h.answered[writeCell])
	}
	for _, verb := range everyVerb {
		if h.answered[verb] < 20 {
			t.Errorf("only %d calls to %s were answered", h.answered[verb], verb)
		}
	}
	for _, m := range c.members {
		newContender(m.Name(), c.clientOf(m), h).readAll()
	}
	c.site(c.members[0]).flush()
	newContender("home", mount(t, home.Endpoint), h).readAll()
	t.Logf("answered: %v; changes with an unknown outcome: %d", h.answered, h.unknown)
	h.check(t)
}

func TestClusterMinorityAnswersNothingWrong(t *testing.T) {
	t.Parallel()
	home := lab.NewGanesha(t, lab.GaneshaOptions{})
	c := newCluster(t, home.Endpoint, usual)
	for i := range 2 {
		victim := c.preferring(c.leader())[i]
		near, far, name := c.clientOf(victim), c.clientOf(c.without(victim)[0]), fmt.Sprint("file-", i)
		file, err := near.create(near.root, name, 0o644)
		check(t, err)
		_, err = near.write(file, 0, []byte("old"), nfs3wire.FileSync)
		check(t, err)

		// ask makes all the calls on the victim at once. None may be answered.
		ask := func(calls map[string]func(*client) error) {
			var asking sync.WaitGroup
			for what, call := range calls {
				stayer := &client{t: t, root: near.root}
				stayer.rpc = &roamer{members: []*member{victim}, stays: true, timeout: 2 * time.Second}
				asking.Go(func() {
					defer stayer.rpc.Close()
					if err := call(stayer); !errors.Is(err, errUnknown) {
						t.Errorf("%s, alone, answered a %s with %v", victim.Name(), what, err)
					}
				})
			}
			asking.Wait()
		}
		changes := map[string]func(*client) error{
			"write":  func(c *client) error { _, err := c.write(file, 10, []byte("lone"), nfs3wire.FileSync); return err },
			"create": func(c *client) error { _, err := c.create(c.root, "lone-"+name, 0o644); return err },
		}
		c.partition(victim)
		ask(changes) // while its lease may still run

		_, err = far.write(file, 0, []byte("newer"), nfs3wire.FileSync)
		check(t, err)
		check(t, far.rename(far.root, name, far.root, "moved"))
		ask(map[string]func(*client) error{
			"read":    func(c *client) error { _, err := c.read(file, 0, 5); return err },
			"getattr": func(c *client) error { _, err := c.getAttr(file); return err },
			"lookup":  func(c *client) error { _, err := c.lookup(c.root, name); return err },
			"listing": func(c *client) error { _, err := c.list(c.root); return err },
			"write":   changes["write"],
			"create":  changes["create"],
		})
		c.awaitLoss(victim)
		c.heal(victim)
		c.awaitWhole()
		if got, err := near.read(file, 0, 5); err != nil || string(got) != "newer" {
			t.Fatalf("after the partition %s reads %q, %v", victim.Name(), got, err)
		}
	}
}
