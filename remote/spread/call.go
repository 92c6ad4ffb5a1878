package spread

import (
	"context"
	"fmt"

	"github.com/nearside/nearside/internal/fsys"
	"github.com/nearside/nearside/remote"
)

// operation is a method of remote.Home. The values travel between nodes.
type operation uint8

const (
	opRoot operation = iota + 1
	opSpace
	opStat
	opLookup
	opList
	opReadLink
	opRead
	opCommit
	opWrite
	opSetAttr
	opCreate
	opLink
	opRename
	opRemove
)

func (op operation) changes() bool      { return op >= opWrite }
func (op operation) changesNames() bool { return op >= opCreate }

// arguments are those of every operation, each of which uses a few.
type arguments struct {
	Op               operation
	Who              fsys.Cred
	File, Dir, ToDir remote.Handle
	Name, ToName     string
	Offset           int64
	Stable           bool
	Spec             fsys.Spec // also the change of a SetAttr, and the kind of a Remove
}

// call is one call to home, in a form that any stream can carry.
type call struct {
	arguments
	data []byte // to write, or to read into
	page func([]remote.Entry) error
	// repeated says that an attempt has ended already. Only the first is given up
	// on a live stream, or a link that is slow all round would finish nothing.
	repeated bool
}

// result is what every operation returns, each of which fills in a few fields.
type result struct {
	File    remote.File
	Count   int
	Receipt remote.Receipt // also the verifier of a Commit
	Target  string
	Space   fsys.Space
}

func (c *call) apply(ctx context.Context, home remote.Home) (r result, err error) {
	switch c.Op {
	case opRoot:
		r.File, err = home.Root(ctx)
	case opSpace:
		r.Space, err = home.Space(ctx, c.Dir)
	case opStat:
		r.File, err = home.Stat(ctx, c.Who, c.File)
	case opLookup:
		r.File, err = home.Lookup(ctx, c.Who, c.Dir, c.Name)
	case opList:
		err = home.List(ctx, c.Who, c.Dir, c.page)
	case opReadLink:
		r.Target, err = home.ReadLink(ctx, c.Who, c.File)
	case opRead:
		r.Count, r.File, err = home.Read(ctx, c.Who, c.File, c.Offset, c.data)
	case opCommit:
		r.Receipt.Verifier, err = home.Commit(ctx, c.Who, c.File)
	case opWrite:
		r.Receipt, err = home.Write(ctx, c.Who, c.File, c.Offset, c.data, c.Stable)
	case opSetAttr:
		r.File, err = home.SetAttr(ctx, c.Who, c.File, c.Spec.Attrs)
	case opCreate:
		r.File, err = home.Create(ctx, c.Who, c.Dir, c.Name, c.Spec)
	case opLink:
		err = home.Link(ctx, c.Who, c.File, c.Dir, c.Name)
	case opRename:
		err = home.Rename(ctx, c.Who, c.Dir, c.Name, c.ToDir, c.ToName)
	case opRemove:
		err = home.Remove(ctx, c.Who, c.Dir, c.Name, c.Spec.Kind)
	default:
		err = fmt.Errorf("%w: this gateway does not know operation %d", remote.ErrUnreachable, c.Op)
	}
	return r, err
}
