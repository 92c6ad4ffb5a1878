package gateway

import (
	"errors"
	"flag"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"os"
	"path"
	"path/filepath"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/nearside/nearside/internal/fsys"
	"github.com/nearside/nearside/remote"
)

var (
	seeds = flag.Uint64("seeds", 4, "how many seeds the random test runs")
	steps = flag.Int("steps", 400, "how many operations each seed makes")
)

// twin makes each operation on the export and on a local directory, the model.
type twin struct {
	*site
	random *rand.Rand
	model  string
}

// TestRandomOperationsMatchALocalDirectory runs while home delays calls and
// loses some of them, before or after they ran.
func TestRandomOperationsMatchALocalDirectory(t *testing.T) {
	for seed := range *seeds {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			lags := []time.Duration{0, 20 * time.Millisecond, never}
			w := twin{newSite(t, syncLag(lags[seed%3]), validityLag(lags[seed/2%3]), blockOffline), rand.New(rand.NewPCG(seed, 1)), t.TempDir()}
			for name, content := range modelFiles() {
				w.putAtHome(name, content)
			}
			w.ok(os.CopyFS(w.model, os.DirFS(w.homeDir)))
			w.home.rig(flaky(seed))
			w.start()
			for range *steps {
				w.step()
			}
			w.compareEdge()
			w.flush()
			w.compareHome()
			w.compareEdge()
			w.eventually("nothing is dirty", func() bool { return w.Status().DirtyBytes == 0 })
		})
	}
}

func modelFiles() files {
	return files{"a/a": noise(0, 100), "a/b/c": noise(1, mib+100), "b": noise(2, 2*mib+100), "c/c": noise(3, 3*mib+100)}
}

func flaky(seed uint64) func(homeCall) error {
	var mu sync.Mutex
	random := rand.New(rand.NewPCG(seed, 2))
	return func(c homeCall) error {
		mu.Lock()
		fate, delay := random.IntN(100), time.Duration(random.IntN(1000))*time.Microsecond
		mu.Unlock()
		if c.op == "ping" || c.op == "root" {
			return c.run()
		}
		// A lookup that is lost would rightly leave the edge guessing.
		lossy := c.op != "lookup"
		if lossy && fate == 0 {
			return remote.ErrUnreachable
		}
		time.Sleep(delay)
		err := c.run()
		time.Sleep(delay)
		if lossy && fate < 3 {
			return remote.ErrUnreachable
		}
		return err
	}
}

// pick returns a name whose directory exists.
func (w twin) pick() (name string, info fs.FileInfo) {
	for {
		name = path.Join(name, string(rune('a'+w.random.IntN(4))))
		info, _ = os.Lstat(filepath.Join(w.model, name))
		if info == nil || !info.IsDir() || w.random.IntN(3) == 0 {
			return name, info
		}
	}
}

func (w twin) agree(what string, edge, model error) {
	w.t.Helper()
	if (edge == nil) != (model == nil) {
		w.t.Fatalf("%s: the edge says %v, the model %v", what, edge, model)
	}
}

func (w twin) step() {
	name, info := w.pick()
	local := filepath.Join(w.model, name)
	other, _ := w.pick()
	otherLocal := filepath.Join(w.model, other)
	switch choice := w.random.IntN(100); {
	case choice == 0:
		w.restart()
	case choice == 1:
		w.ok(w.Flush(w.ctx, path.Dir(name)))
	case info == nil && choice < 30:
		w.mkdir(name)
		w.ok(os.Mkdir(local, 0o755))
	case info == nil:
		w.put(name, "")
		w.ok(os.WriteFile(local, nil, 0o644))
	case choice < 15:
		w.agree("remove "+name, w.tryRemove(name), os.Remove(local))
	case choice < 35:
		w.agree("rename "+name+" "+other, w.tryRename(name, other), syscall.Rename(local, otherLocal))
	case choice < 42:
		w.agree("link "+name+" "+other, w.tryLink(name, other), os.Link(local, otherLocal))
	case choice < 48:
		mode := 0o700 | w.random.IntN(0o100)
		w.chmod(name, fsys.Mode(mode))
		w.ok(os.Chmod(local, fs.FileMode(mode)))
	case choice < 52:
		w.ok(w.trySet(name, fsys.Change{Fields: fsys.FieldMTime, MTime: fsys.Time(w.random.Int64N(1e18))}))
	case info.IsDir() || choice < 65:
		w.compareOne(name, info)
	case choice < 75:
		size := w.random.Int64N(3 * mib)
		w.resize(name, size)
		w.ok(os.Truncate(local, size))
	default:
		offset, data := w.random.Int64N(3*mib), noise(byte(choice), 1+w.random.IntN(1<<w.random.IntN(21)))
		w.write(w.id(name), offset, data)
		file, err := os.OpenFile(local, os.O_WRONLY, 0)
		w.ok(err)
		_, err = file.WriteAt([]byte(data), offset)
		w.ok(errors.Join(err, file.Close()))
	}
}

func (w twin) modelOf(name string, info fs.FileInfo) (content string, entries []string) {
	if !info.IsDir() {
		data, err := os.ReadFile(filepath.Join(w.model, name))
		w.ok(err)
		return string(data), nil
	}
	listed, err := os.ReadDir(filepath.Join(w.model, name))
	w.ok(err)
	for _, e := range listed {
		entries = append(entries, e.Name())
	}
	return "", entries
}

func (w twin) compareOne(name string, info fs.FileInfo) {
	content, entries := w.modelOf(name, info)
	if info.IsDir() {
		w.lists(name, entries...)
		return
	}
	w.holds(name, content)
	if got, want := w.attr(name).Links, info.Sys().(*syscall.Stat_t).Nlink; uint64(got) != want {
		w.t.Fatalf("%s has %d links, want %d", name, got, want)
	}
}

func (w twin) walk(visit func(string, fs.FileInfo)) {
	w.ok(filepath.Walk(w.model, func(local string, info fs.FileInfo, err error) error {
		if err == nil {
			visit(local[len(w.model):], info)
		}
		return err
	}))
}

func (w twin) compareEdge() { w.walk(w.compareOne) }

func (w twin) compareHome() {
	w.walk(func(name string, info fs.FileInfo) {
		if content, entries := w.modelOf(name, info); info.IsDir() {
			w.homeLists(name, entries...)
		} else {
			w.homeHolds(name, content)
		}
		if home, edge := w.homeInfo(name), w.attr(name); fsys.Mode(home.Mode().Perm()) != edge.Mode ||
			home.Mode() != info.Mode() || fsys.TimeOf(home.ModTime()) != edge.MTime {
			w.t.Fatalf("%q: home has %v %v, the edge %o %v, the model %v", name, home.Mode(), home.ModTime(), edge.Mode, edge.MTime.Std(), info.Mode())
		}
	})
}
