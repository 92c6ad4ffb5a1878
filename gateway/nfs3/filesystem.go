package nfs3

import (
	"context"

	"github.com/nearside/nearside/internal/fsys"
	"github.com/nearside/nearside/internal/nfs3wire"
	"github.com/nearside/nearside/internal/oncrpc"
)

const (
	maxTransfer      = oncrpc.MaxPayload
	transferMultiple = 4096
	preferredListing = 64 << 10
)

// startFileSystemResults sends attributes only for the root. They are optional,
// and any other file's could mean waiting for home.
func (c *call) startFileSystemResults(ctx context.Context) {
	var attr fsys.Attr
	if c.file == c.export.Root() {
		if root, err := c.export.GetAttr(ctx, c.who, c.file); err == nil {
			attr = root
		}
	}
	c.appendStatus(ctx, nil)
	c.appendPostOpAttr(attr)
}

func (c *call) fsStat(ctx context.Context) {
	c.startFileSystemResults(ctx)
	space := c.export.Space()
	c.appendUint64(space.TotalBytes)
	c.appendUint64(space.FreeBytes)
	c.appendUint64(space.AvailableBytes)
	c.appendUint64(space.TotalFiles)
	c.appendUint64(space.FreeFiles)
	c.appendUint64(space.FreeFiles) // available files
	c.appendUint32(0)               // seconds for which this will not change
}

func (c *call) fsInfo(ctx context.Context) {
	c.startFileSystemResults(ctx)
	for range 2 { // reads, then writes
		c.appendUint32(maxTransfer)
		c.appendUint32(maxTransfer) // preferred
		c.appendUint32(transferMultiple)
	}
	c.appendUint32(preferredListing)
	c.appendUint64(fsys.MaxFileSize)
	c.Reply = nfs3wire.AppendTime(c.Reply, 1) // the precision of times
	c.appendUint32(nfs3wire.PropertyLink | nfs3wire.PropertySymlink | nfs3wire.PropertyHomogeneous | nfs3wire.PropertyCanSetTime)
}

func (c *call) pathConf(ctx context.Context) {
	c.startFileSystemResults(ctx)
	c.appendUint32(fsys.MaxLinks)
	c.appendUint32(fsys.MaxNameLen)
	c.appendBool(true)  // long names are refused, not cut
	c.appendBool(true)  // only root may give a file away
	c.appendBool(false) // names ignore case
	c.appendBool(true)  // names keep their case
}
