// Package custody keeps what the edge writes to a file on several nodes until
// home has it.
//
// One node, the file's primary, has its exclusive token. It orders the writes
// by byte range, passes each to the mirrors before it is answered, and makes
// the write-back passes. Any other node may hold clean bytes of the file, as a
// shared token on just those bytes; a pass revokes them before it calls a range
// clean. So wherever the primary lacks a byte, every copy of it is home's.
package custody

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"sync/atomic"

	"github.com/nearside/nearside/internal/catalog"
	"github.com/nearside/nearside/internal/chunks"
	"github.com/nearside/nearside/internal/fsys"
	"github.com/nearside/nearside/internal/mesh"
)

var (
	// ErrElsewhere says that the file's token is not with this node, or moved
	// during the call.
	ErrElsewhere = fmt.Errorf("%w: another node has the file", fsys.ErrBusy)
	// ErrLost says that no member has the file's unsent data any more.
	ErrLost = errors.New("the file's unsent data was only on nodes that have been removed")

	errKeepersDown = fmt.Errorf("%w: every node with the file's unsent data is down", fsys.ErrBusy)
	errTooFewNodes = fmt.Errorf("%w: too few nodes are up to keep the copies asked for", fsys.ErrBusy)
)

func init() {
	mesh.RegisterError("custody.elsewhere", ErrElsewhere)
	mesh.RegisterError("custody.lost", ErrLost)
	mesh.RegisterError("chunks.full", chunks.ErrFull)
	mesh.RegisterError("chunks.miss", chunks.ErrMiss)
	mesh.RegisterError("chunks.superseded", chunks.ErrSuperseded)
}

// Options configures a Service.
type Options struct {
	Catalog  *catalog.Catalog
	Store    *chunks.Store
	Capacity int64 // of Store
	// Copies is how many nodes have a write before it is answered. With fewer
	// nodes up, writes go on unless RefuseDegraded is set.
	Copies         int
	RefuseDegraded bool
	// Rank orders nodes by their claim to a file's copies.
	Rank func(fsys.FileID, []fsys.NodeID) []fsys.NodeID
	// Cover queues the update that will take a file's next writes home.
	Cover  func(tx *catalog.Tx, who fsys.Cred, file fsys.FileID) error
	Logger *slog.Logger
}

// Service is one node's part. It is safe for concurrent use.
type Service struct {
	Options
	self fsys.NodeID
	mesh *mesh.Mesh // nil if the node is alone

	// background ends with Close. What has begun on a mirror must not stop just
	// because the client has gone.
	background context.Context
	stop       context.CancelFunc
	tasks      sync.WaitGroup

	mu    sync.Mutex
	files map[fsys.FileID]*file // those in use

	peers    peers
	applied  *appliedCalls
	inFlight atomic.Int64 // bytes on their way to mirrors
	short    atomic.Int64 // files with too few copies at the last count
	repairs  chan struct{}
}

// New starts answering other nodes.
func New(o Options) *Service {
	s := newService(o)
	changeMethod.Handle(s.mesh, s.serveChange)
	attrMethod.Handle(s.mesh, s.serveAttr)
	mirrorMethod.Handle(s.mesh, s.serveMirror)
	revokeMethod.Handle(s.mesh, s.serveRevoke)
	tidyMethod.Handle(s.mesh, s.serveTidy)
	return s
}

func newService(o Options) *Service {
	s := &Service{
		Options: o, self: o.Catalog.Self(), mesh: o.Catalog.Mesh(),
		files: map[fsys.FileID]*file{}, applied: newAppliedCalls(), repairs: make(chan struct{}, 1),
	}
	s.background, s.stop = context.WithCancel(context.Background())
	return s
}

// Stop makes all that waits for another node give up.
func (s *Service) Stop() { s.stop() }

// Close waits for the background work.
func (s *Service) Close() {
	s.stop()
	s.tasks.Wait()
}

func keyOf(node *catalog.Inode) chunks.Key { return chunks.Key{Export: node.Export, File: node.ID} }

// Open opens what this node holds of a regular file. The caller releases it.
// Only a keeper's State is the file's.
func (s *Service) Open(node *catalog.Inode) (*chunks.File, error) {
	lapses := node.Custody.LapsesOf(s.self)
	return s.Store.File(keyOf(node), chunks.Origin{Generation: node.Generation + lapses, Size: node.Size, Discard: lapses > 0})
}

// inode returns a file that is in the catalog, even one that only awaits write-back.
func (s *Service) inode(id fsys.FileID) (*catalog.Inode, error) {
	node, err := s.Catalog.Inode(id)
	if err == nil && (node == nil || node.Gone && node.Queued.Data == 0) {
		err = fsys.ErrStale
	}
	return node, err
}

// AttrWith is a file's attributes as clients see them, given a keeper's state.
func AttrWith(node *catalog.Inode, state chunks.State) fsys.Attr {
	shown := catalog.Inode{Attr: node.Attr, MTimeSet: node.MTimeSet}
	shown.NoteWrites(state.Size, state.Written)
	if node.Queued.Data > 0 {
		const block = 4096
		shown.Used = min(shown.Used+state.Dirty, shown.Size)
		shown.Used = (shown.Used + block - 1) / block * block
	}
	return shown.Attr
}
