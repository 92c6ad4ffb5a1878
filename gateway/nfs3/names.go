package nfs3

import (
	"context"

	"github.com/nearside/nearside/internal/fsys"
	"github.com/nearside/nearside/internal/xdr"
)

func (c *call) lookup(ctx context.Context) {
	name := c.decodeName()
	if c.malformed() {
		return
	}
	child, dir, err := c.export.Lookup(ctx, c.who, c.file, name)
	if c.appendStatus(ctx, err) {
		c.Reply = appendHandle(c.Reply, c.export, child.ID)
		c.appendPostOpAttr(child)
	}
	c.appendPostOpAttr(dir)
}

func (c *call) readLink(ctx context.Context) {
	target, attr, err := c.export.ReadLink(ctx, c.who, c.file)
	ok := c.appendStatus(ctx, err)
	c.appendPostOpAttr(attr)
	if ok {
		c.Reply = xdr.AppendString(c.Reply, target)
	}
}

func (c *call) remove(ctx context.Context) { c.removeWith(ctx, c.export.Remove) }
func (c *call) rmdir(ctx context.Context)  { c.removeWith(ctx, c.export.RemoveDir) }

func (c *call) removeWith(ctx context.Context, remove func(context.Context, fsys.Cred, fsys.FileID, string) (fsys.Delta, error)) {
	name := c.decodeName()
	if c.malformed() {
		return
	}
	dir, err := remove(ctx, c.who, c.file, name)
	c.appendStatus(ctx, err)
	c.appendWCC(dir)
}

func (c *call) rename(ctx context.Context) {
	fromName := c.decodeName()
	toDir, toName, ok := c.decodeDestination(ctx)
	if !ok {
		return
	}
	from, to, err := c.export.Rename(ctx, c.who, c.file, fromName, toDir, toName)
	c.appendStatus(ctx, err)
	c.appendWCC(from)
	c.appendWCC(to)
}

func (c *call) link(ctx context.Context) {
	dir, name, ok := c.decodeDestination(ctx)
	if !ok {
		return
	}
	attr, dirDelta, err := c.export.Link(ctx, c.who, c.file, dir, name)
	c.appendStatus(ctx, err)
	c.appendPostOpAttr(attr)
	c.appendWCC(dirDelta)
}

// decodeDestination reads the last arguments of RENAME and LINK. Unless it
// reports true, they are malformed or it has refused the call.
func (c *call) decodeDestination(ctx context.Context) (dir fsys.FileID, name string, ok bool) {
	handle, name := c.decodeHandle(), c.decodeName()
	if c.malformed() {
		return 0, "", false
	}
	export, dir, err := c.server.gateway.Resolve(handle)
	if err == nil && export != c.export {
		err = fsys.ErrCrossDevice
	}
	if err != nil {
		c.refuse(ctx, err)
	}
	return dir, name, err == nil
}
