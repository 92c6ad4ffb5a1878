package nfs3

import (
	"context"

	"github.com/nearside/nearside/gateway"
	"github.com/nearside/nearside/internal/fsys"
	"github.com/nearside/nearside/internal/nfs3wire"
)

func (c *call) create(ctx context.Context) {
	name, spec := c.decodeName(), fsys.Spec{Kind: fsys.Regular}
	var mode gateway.CreateMode
	switch how := nfs3wire.CreateMode(c.Args.Uint32()); how {
	case nfs3wire.CreateUnchecked, nfs3wire.CreateGuarded:
		mode.Reuse, spec.Attrs = how == nfs3wire.CreateUnchecked, nfs3wire.DecodeChange(&c.Args)
	case nfs3wire.CreateExclusive:
		mode.Exclusive, mode.Verifier = true, nfs3wire.DecodeVerifier(&c.Args)
	default:
		c.Args.Failf("%d is not a mode of CREATE", how)
	}
	c.makeFile(ctx, name, spec, mode)
}

func (c *call) mkdir(ctx context.Context) {
	name, attrs := c.decodeName(), nfs3wire.DecodeChange(&c.Args)
	c.makeFile(ctx, name, fsys.Spec{Kind: fsys.Directory, Attrs: attrs}, gateway.CreateMode{})
}

func (c *call) symlink(ctx context.Context) {
	name, attrs, target := c.decodeName(), nfs3wire.DecodeChange(&c.Args), c.decodeText(fsys.MaxTargetLen)
	c.makeFile(ctx, name, fsys.Spec{Kind: fsys.Symlink, Attrs: attrs, Target: target}, gateway.CreateMode{})
}

func (c *call) mknod(ctx context.Context) {
	name, spec := c.decodeName(), fsys.Spec{Kind: nfs3wire.DecodeKind(&c.Args)}
	switch spec.Kind {
	case fsys.BlockDevice, fsys.CharDevice:
		spec.Attrs, spec.Device = nfs3wire.DecodeChange(&c.Args), nfs3wire.DecodeDevice(&c.Args)
	case fsys.Socket, fsys.FIFO:
		spec.Attrs = nfs3wire.DecodeChange(&c.Args)
	default:
		c.refuse(ctx, errBadType)
		return
	}
	c.makeFile(ctx, name, spec, gateway.CreateMode{})
}

func (c *call) makeFile(ctx context.Context, name string, spec fsys.Spec, mode gateway.CreateMode) {
	if c.malformed() {
		return
	}
	child, dir, err := c.export.Create(ctx, c.who, c.file, name, spec, mode)
	if c.appendStatus(ctx, err) {
		c.appendBool(true)
		c.Reply = appendHandle(c.Reply, c.export, child.ID)
		c.appendPostOpAttr(child)
	}
	c.appendWCC(dir)
}
