package acceptance

import (
	"io/fs"
	"maps"
	"math"
	"math/rand/v2"
	"os"
	"path"
	"path/filepath"
	"slices"
	"testing"

	"github.com/willscott/go-nfs-client/nfs"
)

// node is a file in the model: a plain file system in memory.
type node struct {
	number     uint64 // also its group, by which home's file can be told
	kind, mode uint32
	links      uint32
	data       []byte // or a symlink's target
	changed    []span // by each write or truncation so far
	children   map[string]*node

	// What the client has learnt. With the link down it keeps to these, since
	// the appliance cannot know more.
	handle handle
	fileID uint64
	seen   map[string]bool // names looked up or made
	listed bool
}

// span is the bytes from start up to end.
type span struct{ start, end int }

const beyondTheEnd = math.MaxInt

// place is a name in a directory. It may be vacant.
type place struct {
	dir  *node
	name string
	path string
}

func (p place) node() *node { return p.dir.children[p.name] }

type model struct {
	root  *node
	nodes uint64
}

func (m *model) newNode(kind, mode uint32, data []byte) *node {
	m.nodes++
	return &node{number: m.nodes, kind: kind, mode: mode, data: data, children: map[string]*node{}, seen: map[string]bool{}}
}

// set makes p name n, or nothing if n is nil.
func (p place) set(n *node) {
	if old := p.node(); old != nil {
		old.links--
	}
	delete(p.dir.children, p.name)
	if n != nil {
		n.links++
		p.dir.children[p.name] = n
	}
}

func (n *node) isDir() bool { return n.kind == nfs.NF3Dir }

func (n *node) truncate(size int) {
	n.changed = append(n.changed, span{min(size, len(n.data)), beyondTheEnd})
	n.resize(size)
}

func (n *node) resize(size int) {
	if size <= len(n.data) {
		n.data = n.data[:size]
	} else {
		n.data = append(n.data, make([]byte, size-len(n.data))...)
	}
}

func (n *node) write(offset int, data []byte) {
	n.changed = append(n.changed, span{min(offset, len(n.data)), offset + len(data)})
	n.resize(max(len(n.data), offset+len(data)))
	copy(n.data[offset:], data)
}

func (n *node) contains(other *node) bool {
	for _, child := range n.children {
		if child.contains(other) {
			return true
		}
	}
	return n == other
}

// places returns every name, parents first, in an order that a seed can rely on.
func (m *model) places() []place {
	var all []place
	var visit func(dir *node, dirPath string)
	visit = func(dir *node, dirPath string) {
		for _, name := range slices.Sorted(maps.Keys(dir.children)) {
			p := place{dir, name, path.Join(dirPath, name)}
			all = append(all, p)
			visit(p.node(), p.path)
		}
	}
	visit(m.root, ".")
	return all
}

// facts leaves out the content and the mtime.
func (n *node) facts() facts {
	return factsOf(nfs.Fattr{Type: n.kind, FileMode: n.mode, Nlink: n.links, GID: uint32(n.number), Fileid: n.number})
}

func (m *model) tree() tree {
	all := tree{".": m.root.facts()}
	for _, p := range m.places() {
		f := p.node().facts()
		switch f.Kind {
		case nfs.NF3Reg:
			f.Content = digest(p.node().data)
		case nfs.NF3Lnk:
			f.Content = string(p.node().data)
		}
		all[p.path] = f
	}
	return all
}

// names are few, so that they are used again and again.
var names = []string{"a", "b", "c", "d", "e", "f", "g", "h", "i", "j", "k", "A", "two words", "\xff\xfe", "é", ".hidden"}

// newModel fills dir with files, and returns their model.
func newModel(t *testing.T, rng *rand.Rand, dir string) *model {
	t.Helper()
	m := &model{}
	m.root = m.newNode(nfs.NF3Dir, 0o777, nil)
	check(t, os.Chown(dir, 0, int(m.root.number)))
	parents, files := []place{{path: "."}}, []place{}
	dirs := map[string]*node{".": m.root}
	for i := range 70 {
		parent, name := pick(rng, parents), pick(rng, names)
		p := place{dirs[parent.path], name, path.Join(parent.path, name)}
		if p.node() != nil {
			continue
		}
		file := filepath.Join(dir, p.path)
		switch {
		case i%7 == 0:
			p.set(m.newNode(nfs.NF3Dir, 0o755, nil))
			parents, dirs[p.path] = append(parents, p), p.node()
			check(t, os.Mkdir(file, 0))
		case i%13 == 0:
			p.set(m.newNode(nfs.NF3Lnk, 0o777, []byte("elsewhere")))
			check(t, os.Symlink("elsewhere", file))
		case i%11 == 0 && len(files) > 0:
			other := pick(rng, files)
			p.set(other.node())
			check(t, os.Link(filepath.Join(dir, other.path), file))
		default:
			size := rng.IntN(20_000)
			if i%3 == 0 {
				size = maxFileSize/2 + rng.IntN(maxFileSize/2)
			}
			p.set(m.newNode(nfs.NF3Reg, 0o644, noise(rng.Uint64(), size)))
			files = append(files, p)
			check(t, os.WriteFile(file, p.node().data, 0))
		}
		check(t, os.Lchown(file, 0, int(p.node().number)))
		if p.node().kind != nfs.NF3Lnk {
			check(t, os.Chmod(file, fs.FileMode(p.node().mode)))
		}
	}
	return m
}

func pick[T any](rng *rand.Rand, from []T) T { return from[rng.IntN(len(from))] }
