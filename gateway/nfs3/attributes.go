package nfs3

import (
	"context"

	"github.com/nearside/nearside/internal/fsys"
	"github.com/nearside/nearside/internal/nfs3wire"
)

func (c *call) getAttr(ctx context.Context) {
	attr, err := c.export.GetAttr(ctx, c.who, c.file)
	if c.appendStatus(ctx, err) {
		c.Reply = nfs3wire.AppendAttr(c.Reply, attr, c.fsid())
	}
}

func (c *call) setAttr(ctx context.Context) {
	change := nfs3wire.DecodeChange(&c.Args)
	var guard *fsys.Time
	if c.Args.Bool() {
		guard = new(nfs3wire.DecodeTime(&c.Args))
	}
	if c.malformed() {
		return
	}
	delta, err := c.export.SetAttr(ctx, c.who, c.file, change, guard)
	c.appendStatus(ctx, err)
	c.appendWCC(delta)
}

func (c *call) access(ctx context.Context) {
	asked := nfs3wire.Access(c.Args.Uint32())
	if c.malformed() {
		return
	}
	attr, perm, err := c.export.Access(ctx, c.who, c.file)
	ok := c.appendStatus(ctx, err)
	c.appendPostOpAttr(attr)
	if ok {
		c.appendUint32(uint32(asked & accessOf(attr.Kind, perm)))
	}
}

func accessOf(kind fsys.Kind, perm fsys.Perm) (access nfs3wire.Access) {
	grant := func(needs fsys.Perm, rights nfs3wire.Access) {
		if perm&needs == needs {
			access |= rights
		}
	}
	grant(fsys.MayRead, nfs3wire.AccessRead)
	if kind == fsys.Directory {
		grant(fsys.MayExecute, nfs3wire.AccessLookup)
		grant(fsys.MayExecute|fsys.MayWrite, nfs3wire.AccessModify|nfs3wire.AccessExtend|nfs3wire.AccessDelete)
	} else {
		grant(fsys.MayExecute, nfs3wire.AccessExecute)
		grant(fsys.MayWrite, nfs3wire.AccessModify|nfs3wire.AccessExtend)
	}
	return access
}
