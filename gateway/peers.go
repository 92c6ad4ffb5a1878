package gateway

import (
	"context"
	"fmt"
	"sync"
	"time"

	"github.com/nearside/nearside/internal/buffers"
	"github.com/nearside/nearside/internal/chunks"
	"github.com/nearside/nearside/internal/custody"
	"github.com/nearside/nearside/internal/fsys"
	"github.com/nearside/nearside/internal/mesh"
	"github.com/nearside/nearside/queue"
)

// askLimit bounds the wait for other nodes in what can do without them.
const askLimit = time.Second

func init() { mesh.RegisterError("queue.held", queue.ErrHeld) }

// peerCalls are what nodes ask of each other about one export.
type peerCalls struct {
	read  mesh.Method[reading, fsys.Attr]
	lend  mesh.Method[lending, bool]
	usage mesh.Method[struct{}, chunks.Usage]
	pause mesh.Method[struct{}, struct{}]
}

// reading is a client's read, passed to the file's primary.
type reading struct {
	File   fsys.FileID
	Offset int64
	Length int
	Who    fsys.Cred
}

func (e *Export) answerPeers() {
	name := func(method string) string { return fmt.Sprint("gateway.", method, ".", e.id) }
	calls, m := &e.calls, e.catalog.Mesh()
	calls.read.Name, calls.lend.Name, calls.usage.Name, calls.pause.Name = name("read"), name("lend"), name("usage"), name("pause")
	calls.read.Handle(m, e.serveRead)
	calls.lend.Handle(m, e.serveLend)
	calls.usage.Handle(m, func(context.Context, fsys.NodeID, struct{}, []byte) (chunks.Usage, *buffers.Buffer, error) {
		return e.gateway.store.Usage(e.id), nil, nil
	})
	calls.pause.Handle(m, func(context.Context, fsys.NodeID, struct{}, []byte) (struct{}, *buffers.Buffer, error) {
		return struct{}{}, nil, e.applyPause()
	})
}

func (e *Export) serveRead(ctx context.Context, _ fsys.NodeID, request reading, _ []byte) (fsys.Attr, *buffers.Buffer, error) {
	if request.Length < 0 || request.Length > mesh.MaxPayload {
		return fsys.Attr{}, nil, fsys.ErrInvalid
	}
	buf := buffers.Get(request.Length)
	n, attr, err := e.begin(ctx, request.Who).readKept(request.File, request.Offset, buf.Bytes)
	if buf.Bytes = buf.Bytes[:n]; err != nil {
		buf.Release()
		return attr, nil, custody.ForCaller(err)
	}
	return attr, buf, nil
}

func (e *Export) serveLend(ctx context.Context, _ fsys.NodeID, request lending, _ []byte) (bool, *buffers.Buffer, error) {
	c := e.begin(ctx, request.Who)
	if request.Ahead {
		_, err := c.lendHere(request, nil)
		return false, nil, err
	}
	if len(request.Ranges) == 0 || span(request.Ranges).Len() > mesh.MaxPayload {
		return false, nil, fsys.ErrInvalid
	}
	buf := buffers.Get(int(span(request.Ranges).Len()))
	missed, err := c.lendHere(request, buf.Bytes)
	if err != nil {
		buf.Release()
		return false, nil, custody.ForCaller(err)
	}
	return missed, buf, nil
}

func (e *Export) others() []fsys.NodeID {
	return custody.Others(e.catalog.LastView(), e.catalog.Self())
}

func (e *Export) askOthers(ctx context.Context, ask func(context.Context, fsys.NodeID)) {
	ctx, cancel := context.WithTimeout(ctx, askLimit)
	defer cancel()
	var calls sync.WaitGroup
	for _, node := range e.others() {
		calls.Go(func() { ask(ctx, node) })
	}
	calls.Wait()
}

// usage adds up the nodes' stores, and counts dirty data once however many
// copies it has.
func (e *Export) usage() chunks.Usage {
	total, nodes := e.gateway.store.Usage(e.id), 1
	var mu sync.Mutex
	e.askOthers(context.Background(), func(ctx context.Context, node fsys.NodeID) {
		if usage, _, err := e.calls.usage.Call(ctx, e.catalog.Mesh(), node, struct{}{}, nil, nil); err == nil {
			mu.Lock()
			defer mu.Unlock()
			total.Cached, total.Dirty, nodes = total.Cached+usage.Cached, total.Dirty+usage.Dirty, nodes+1
		}
	})
	copies := int64(min(e.gateway.copies, nodes))
	total.Dirty = (total.Dirty + copies - 1) / copies
	return total
}
