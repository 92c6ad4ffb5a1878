package nfs3

import (
	"context"

	"github.com/nearside/nearside/internal/fsys"
	"github.com/nearside/nearside/internal/nfs3wire"
	"github.com/nearside/nearside/internal/xdr"
)

func (c *call) read(ctx context.Context) {
	// No file reaches past MaxFileSize, so every later offset reads alike.
	offset := min(nfs3wire.DecodeSize(&c.Args), fsys.MaxFileSize)
	count := int(min(c.Args.Uint32(), maxTransfer))
	if c.malformed() {
		return
	}
	var n int
	var attr fsys.Attr
	err := c.Produce(ctx, count, func(ctx context.Context, buf []byte) (_ int, err error) {
		n, attr, err = c.export.Read(ctx, c.who, c.file, offset, buf)
		return n, err
	})
	ok := c.appendStatus(ctx, err)
	c.appendPostOpAttr(attr)
	if ok {
		c.appendUint32(uint32(n))
		c.appendBool(offset+int64(n) >= attr.Size)
		c.appendUint32(uint32(n)) // the length of the payload
	}
}

func (c *call) write(ctx context.Context) {
	offset, count := nfs3wire.DecodeSize(&c.Args), c.Args.Uint32()
	asked := nfs3wire.Stability(c.Args.Uint32())
	data := c.Args.Opaque(maxTransfer)
	if asked > nfs3wire.FileSync || count != uint32(len(data)) {
		c.Args.Failf("a WRITE has stability %d, count %d and %d bytes", asked, count, len(data))
	}
	if c.malformed() {
		return
	}
	if offset > fsys.MaxFileSize-int64(count) {
		c.refuse(ctx, fsys.ErrTooBig)
		return
	}
	// Fetched first, so that any loss of this data changes what COMMIT returns.
	verifier := c.server.gateway.WriteVerifier()
	delta, stable, err := c.export.Write(ctx, c.who, c.file, offset, data, asked != nfs3wire.Unstable)
	ok := c.appendStatus(ctx, err)
	c.appendWCC(delta)
	if ok {
		reached := nfs3wire.Unstable
		if stable {
			reached = nfs3wire.FileSync
		}
		c.appendUint32(count)
		c.appendUint32(uint32(reached))
		c.Reply = xdr.AppendFixed(c.Reply, verifier[:])
	}
}

func (c *call) commit(ctx context.Context) {
	c.Args.Uint64() // the range is ignored, and the whole file committed
	c.Args.Uint32()
	if c.malformed() {
		return
	}
	attr, err := c.export.Commit(ctx, c.who, c.file)
	ok := c.appendStatus(ctx, err)
	c.appendWCC(fsys.Delta{After: attr})
	if ok {
		verifier := c.server.gateway.WriteVerifier()
		c.Reply = xdr.AppendFixed(c.Reply, verifier[:])
	}
}
