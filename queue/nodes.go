package queue

import (
	"context"
	"errors"
	"sync"
	"time"

	"github.com/nearside/nearside/internal/buffers"
	"github.com/nearside/nearside/internal/catalog"
	"github.com/nearside/nearside/internal/custody"
	"github.com/nearside/nearside/internal/fsys"
	"github.com/nearside/nearside/layout"
)

// urgeAgain is how soon a node repeats its urging of the others.
const urgeAgain = 100 * time.Millisecond

var errNotOurs = errors.New("the update is another node's")

// isOurs says which node replays an update: one that has claimed it, for as long
// as its tenure lasts; for data the file's primary; or else the gateway that
// the file hashes to.
func isOurs(u *catalog.Update, object *catalog.Inode, view catalog.View, self catalog.TenureID) bool {
	if view.Live(u.Runner) {
		return u.Runner == self
	}
	if u.Op == catalog.OpData && !u.Dropped {
		if primary, err := custody.Primary(object, view); !errors.Is(err, custody.ErrLost) {
			return primary == self.Node
		}
	}
	holders := custody.Holders(view)
	var gateways []fsys.NodeID
	for _, id := range holders {
		if view.Member(id).Roles&catalog.Gateway != 0 {
			gateways = append(gateways, id)
		}
	}
	if gateways == nil {
		gateways = holders // a gateway that is leaving still carries their calls
	}
	return layout.FileKey(u.Object).First(gateways) == self.Node
}

func (q *Queue) checkOursAsRead(seq catalog.Seq, self catalog.TenureID) error {
	u, err := q.catalog.Update(seq)
	if err != nil || u == nil {
		return err
	}
	object, err := q.catalog.Inode(u.Object)
	if err != nil || object == nil {
		return err
	}
	view, err := q.catalog.View()
	if err == nil && !isOurs(u, object, view, self) {
		return errNotOurs
	}
	return err
}

// urging asks another node to upgrade updates before they are due: all of them
// at once, or those of a flush for as long as the call lasts.
type urging struct {
	All   bool
	Flush scope
}

func (q *Queue) serveUrging(ctx context.Context, _ fsys.NodeID, urged urging, _ []byte) (struct{}, *buffers.Buffer, error) {
	if err := q.catchUp(); err != nil {
		return struct{}{}, nil, err
	}
	if urged.All {
		q.schedule.hurry()
		return struct{}{}, nil, nil
	}
	defer q.schedule.endFlush(q.schedule.beginFlush(urged.Flush))
	<-ctx.Done()
	return struct{}{}, nil, nil
}

// toOthers starts call for each of the other nodes that has a queue.
func (q *Queue) toOthers(view catalog.View, calls *sync.WaitGroup, call func(fsys.NodeID)) {
	for _, node := range custody.Others(view, q.catalog.Self()) {
		calls.Go(func() { call(node) })
	}
}

// urgeFlush urges each of the other nodes until ctx ends or the members change.
func (q *Queue) urgeFlush(ctx context.Context, what scope) {
	view := q.catalog.LastView()
	ctx, cancel := context.WithCancel(ctx)
	var calls sync.WaitGroup
	defer calls.Wait()
	defer cancel()
	q.toOthers(view, &calls, func(node fsys.NodeID) {
		for again := true; again; again = sleep(ctx, urgeAgain) {
			_, _, _ = q.urge.Call(ctx, q.catalog.Mesh(), node, urging{Flush: what}, nil, nil)
		}
	})
	select {
	case <-ctx.Done():
	case <-view.Changed:
	}
}

// urgeOthers keeps the other nodes at work on a flush until stop is called.
func (q *Queue) urgeOthers(ctx context.Context, what scope) (stop func()) {
	if q.catalog.Mesh() == nil || what.UpTo == 0 {
		return func() {}
	}
	ctx, cancel := context.WithCancel(ctx)
	var urger sync.WaitGroup
	urger.Go(func() {
		for ctx.Err() == nil {
			q.urgeFlush(ctx, what)
		}
	})
	return func() { cancel(); urger.Wait() }
}

func (q *Queue) passOnHurry(ctx context.Context) {
	for q.catalog.Mesh() != nil && sleep(ctx, urgeAgain) {
		select {
		case <-q.hurried:
			var calls sync.WaitGroup
			q.toOthers(q.catalog.LastView(), &calls, func(node fsys.NodeID) {
				_, _, _ = q.urge.Call(ctx, q.catalog.Mesh(), node, urging{All: true}, nil, nil) // a writer that waits hurries again
			})
			calls.Wait()
		case <-ctx.Done():
		}
	}
}

// sleep reports whether ctx outlasted the pause.
func sleep(ctx context.Context, pause time.Duration) bool {
	select {
	case <-time.After(pause):
		return true
	case <-ctx.Done():
		return false
	}
}
