package acceptance

import (
	"errors"
	"io/fs"
	"math/rand/v2"
	"net"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/nearside/nearside/internal/lab"
	"github.com/nearside/nearside/internal/nfs3wire"
	"github.com/nearside/nearside/internal/xdr"
)

// naming is every name in a tree. Files go by their numbers in the model.
type naming map[dirEntry]uint64

type dirEntry struct {
	dir  uint64
	name string
}

// sighting is home just after one change to its names.
type sighting struct {
	names naming
	// contents are those of the regular files that got a name.
	contents map[uint64][]byte
}

// recorder is a relay in front of a home. It lets one name change through at a
// time, and looks at home's directory after each. It delays each at random, so
// that two that were sent together arrive in either order.
type recorder struct {
	lab.Endpoint
	t       *testing.T
	home    *lab.Ganesha
	running sync.WaitGroup

	mu      sync.Mutex // guards the fields below, and is held through a name change
	changer net.Conn
	last    naming
	seen    []sighting
}

var nameChanges = []uint32{
	nfs3wire.ProcCreate, nfs3wire.ProcMkdir, nfs3wire.ProcSymlink, nfs3wire.ProcMknod,
	nfs3wire.ProcRemove, nfs3wire.ProcRmdir, nfs3wire.ProcRename, nfs3wire.ProcLink,
}

// newRecorder must outlive its clients' connections.
func newRecorder(t *testing.T, home *lab.Ganesha) *recorder {
	t.Helper()
	r := &recorder{Endpoint: home.Endpoint, t: t, home: home}
	r.NFSPort = lab.FreePort()
	listener, err := net.Listen("tcp", r.NFSAddress())
	check(t, err)
	r.changer, err = net.Dial("tcp", home.NFSAddress())
	check(t, err)
	check(t, r.look())
	r.running.Go(func() {
		for {
			edge, err := listener.Accept()
			if err != nil {
				return
			}
			r.running.Go(func() { r.relay(edge) })
		}
	})
	t.Cleanup(func() {
		listener.Close()
		r.running.Wait()
		r.changer.Close()
	})
	return r
}

// relay writes each record in one call, so replies from two sources cannot mix.
func (r *recorder) relay(edge net.Conn) {
	defer edge.Close()
	home, err := net.Dial("tcp", r.home.NFSAddress())
	if err != nil {
		r.t.Error(err)
		return
	}
	defer home.Close()
	r.running.Go(func() {
		defer edge.Close()
		for {
			if reply, err := readRecord(home); err != nil || writeRecord(edge, reply) != nil {
				return
			}
		}
	})
	for {
		call, err := readRecord(edge)
		if err != nil {
			return
		}
		d := xdr.NewDecoder(call)
		d.Fixed(5 * 4) // up to the procedure
		if slices.Contains(nameChanges, d.Uint32()) {
			r.running.Go(func() { r.change(edge, call) })
		} else if writeRecord(home, call) != nil {
			return
		}
	}
}

func (r *recorder) change(edge net.Conn, call []byte) {
	time.Sleep(rand.N(roundTrip))
	r.mu.Lock()
	sendErr := writeRecord(r.changer, call)
	reply, err := readRecord(r.changer)
	err = errors.Join(sendErr, err, r.look())
	r.mu.Unlock()
	if err != nil {
		r.t.Errorf("record a change at home: %v", err)
		return
	}
	_ = writeRecord(edge, reply)
}

// look finds each file's number in its group.
func (r *recorder) look() error {
	s, numbers := sighting{naming{}, map[uint64][]byte{}}, map[string]uint64{}
	err := filepath.Walk(r.home.Dir, func(file string, info fs.FileInfo, err error) error {
		if err != nil {
			return err
		}
		number := uint64(info.Sys().(*syscall.Stat_t).Gid)
		if numbers[file] = number; file == r.home.Dir {
			return nil
		}
		entry := dirEntry{numbers[filepath.Dir(file)], info.Name()}
		if s.names[entry] = number; r.last != nil && r.last[entry] != number && info.Mode().IsRegular() {
			s.contents[number], err = os.ReadFile(file)
		}
		return err
	})
	if r.last != nil {
		r.seen = append(r.seen, s)
	}
	r.last = s.names
	return err
}

// take returns the sightings since it was last called.
func (r *recorder) take() []sighting {
	r.mu.Lock()
	defer r.mu.Unlock()
	seen := r.seen
	r.seen = nil
	return seen
}
