package catalog

import (
	"bytes"
	"crypto/rand"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/nearside/nearside/internal/fsys"
	"github.com/nearside/nearside/internal/mesh"
)

// nodeFile is what a node knows of itself, outside the replicated state. It is
// stored as a record and its checksum.
type nodeFile struct {
	path string

	Node    fsys.NodeID
	Cluster mesh.ClusterID // zero while the node is blank
	// Admitted is an index at which the node was a member.
	Admitted   Index
	Pledge     pledge
	Left       bool
	Recovering bool
}

func (f *nodeFile) fields(c *codec) {
	number(c, &f.Node)
	eight(c, (*[8]byte)(f.Cluster[:8]))
	eight(c, (*[8]byte)(f.Cluster[8:]))
	number(c, &f.Admitted)
	number(c, &f.Pledge.Ballot)
	text(c, &f.Pledge.Address)
	flag(c, &f.Left)
	flag(c, &f.Recovering)
}

func random64() (n uint64) {
	for n == 0 {
		var b [8]byte
		_, _ = rand.Read(b[:]) // it cannot fail
		n = binary.BigEndian.Uint64(b[:])
	}
	return n
}

// A cluster's id is eight bytes of lineage, four that count its recoveries, and
// four that tell two recoveries of one cluster apart.
func newClusterID() (id mesh.ClusterID) {
	binary.BigEndian.PutUint64(id[:], random64())
	return id
}

func recoveries(id mesh.ClusterID) uint32 { return binary.BigEndian.Uint32(id[8:]) }

func recovered(id mesh.ClusterID) mesh.ClusterID {
	binary.BigEndian.PutUint32(id[8:], recoveries(id)+1)
	binary.BigEndian.PutUint32(id[12:], uint32(random64()))
	return id
}

// supersedes reports whether a was recovered from b.
func supersedes(a, b mesh.ClusterID) bool {
	return bytes.Equal(a[:8], b[:8]) && recoveries(a) > recoveries(b)
}

func nodeFilePath(dir string) string { return filepath.Join(dir, "node") }

// openNodeFile reads the file, or makes one for a new node.
func openNodeFile(dir string, log *raftLog) (*nodeFile, error) {
	empty, err := log.empty()
	if err != nil {
		return nil, err
	}
	f := &nodeFile{path: nodeFilePath(dir)}
	switch err := f.load(); {
	case errors.Is(err, fs.ErrNotExist) && empty:
		f.Node = fsys.NodeID(random64())
		return f, f.save()
	case err != nil:
		return nil, fmt.Errorf("read this node's identity from %s: %w", f.path, err)
	case f.blank() && !empty: // a crash cut found short
		return f, f.enter(newClusterID(), foundingIndex)
	}
	return f, nil
}

func (f *nodeFile) load() error {
	data, err := os.ReadFile(f.path)
	if err != nil {
		return err
	}
	end := len(data) - crc32.Size
	if end < 0 || crc32.ChecksumIEEE(data[:end]) != binary.BigEndian.Uint32(data[end:]) {
		return errDamaged
	}
	return decode(data[:end], f)
}

// save replaces the file, atomically and durably.
func (f *nodeFile) save() error {
	data := encode(f)
	data = binary.BigEndian.AppendUint32(data, crc32.ChecksumIEEE(data))
	if err := os.WriteFile(f.path+".new", data, 0o600); err != nil {
		return err
	}
	if err := syncPath(f.path + ".new"); err != nil {
		return err
	}
	if err := os.Rename(f.path+".new", f.path); err != nil {
		return err
	}
	return syncPath(filepath.Dir(f.path))
}

func syncPath(path string) error {
	file, err := os.Open(path)
	if err != nil {
		return err
	}
	return errors.Join(file.Sync(), file.Close())
}

func (f *nodeFile) blank() bool { return f.Cluster == mesh.ClusterID{} }

func (f *nodeFile) usable() error {
	switch {
	case f.Left:
		return errors.New("this node has left its cluster; to use it again, delete its data directory")
	case f.Recovering:
		return errors.New("a recovery of this node was cut short; run it again")
	}
	return nil
}

// found makes a blank node a cluster of one.
func (f *nodeFile) found(log *raftLog, self memberRecord) error {
	var identity [8]byte
	binary.BigEndian.PutUint64(identity[:], random64())
	if err := log.found(self, identity); err != nil {
		return err
	}
	return f.enter(newClusterID(), foundingIndex)
}

func (f *nodeFile) enter(cluster mesh.ClusterID, admitted Index) error {
	f.Cluster, f.Admitted, f.Pledge = cluster, admitted, pledge{}
	return f.save()
}
