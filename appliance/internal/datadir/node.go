package datadir

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
)

// Why Find found no node.
var (
	ErrNotRunning = errors.New("no node is running")
	ErrNotReady   = errors.New("the node is starting or stopping")
)

// Node is how to reach a running node.
type Node struct {
	NFS   string `json:"nfs"`
	Admin string `json:"admin"`
	Token string `json:"-"` // has a file of its own
}

type nodeRecord struct {
	Format int `json:"format"`
	PID    int `json:"pid"`
	Node
}

// Publish lets Find see the node, until Withdraw or Close.
func (d *Dir) Publish(node Node) error {
	if err := d.write(tokenFile, []byte(node.Token+"\n")); err != nil {
		return err
	}
	return d.writeJSON(nodeFile, nodeRecord{Format: format, PID: os.Getpid(), Node: node})
}

// Withdraw undoes Publish.
func (d *Dir) Withdraw() error { return errors.Join(d.remove(nodeFile), d.remove(tokenFile)) }

// Find returns the node that runs on the data directory. It trusts the lock,
// not the files: the port of a killed node may belong to anyone by now.
func Find(path string) (Node, error) {
	held, err := isHeld(path)
	if err != nil {
		return Node{}, err
	}
	if !held {
		return Node{}, fmt.Errorf("%w on data_dir %s", ErrNotRunning, path)
	}
	var record nodeRecord
	var token []byte
	if err = readJSON(filepath.Join(path, nodeFile), &record); err == nil {
		token, err = os.ReadFile(filepath.Join(path, tokenFile))
	}
	if errors.Is(err, fs.ErrNotExist) {
		return Node{}, fmt.Errorf("%w on data_dir %s", ErrNotReady, path)
	}
	record.Token = strings.TrimSpace(string(token))
	return record.Node, err
}
