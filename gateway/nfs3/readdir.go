package nfs3

import (
	"context"

	"github.com/nearside/nearside/gateway"
	"github.com/nearside/nearside/internal/fsys"
	"github.com/nearside/nearside/internal/nfs3wire"
	"github.com/nearside/nearside/internal/xdr"
)

// The results of a listing are a head, the entries and a tail.
const (
	listingHead = 4 + nfs3wire.AttrSize + len(fsys.Verifier{})
	listingTail = 4 + 4 // the end of the list, and eof
)

// listing is what a client asks of READDIR or READDIRPLUS.
type listing struct {
	after fsys.Cookie
	plus  bool
	// size bounds the results. nameBytes, unless zero, bounds the ids, names
	// and cookies in them, but never to less than one entry.
	size, nameBytes int
}

func (c *call) readDir(ctx context.Context) {
	c.list(ctx, listing{after: c.decodeCookie(), size: c.decodeCount()})
}

func (c *call) readDirPlus(ctx context.Context) {
	c.list(ctx, listing{after: c.decodeCookie(), nameBytes: c.decodeCount(), size: c.decodeCount(), plus: true})
}

// decodeCookie ignores the verifier, because cookies never go bad.
func (c *call) decodeCookie() fsys.Cookie {
	cookie := fsys.Cookie(c.Args.Uint64())
	nfs3wire.DecodeVerifier(&c.Args)
	return cookie
}

func (c *call) decodeCount() int { return int(min(c.Args.Uint32(), maxTransfer)) }

func (c *call) list(ctx context.Context, asked listing) {
	if c.malformed() {
		return
	}
	var dir fsys.Attr
	err := c.Produce(ctx, max(asked.size-listingHead, 0), func(ctx context.Context, buf []byte) (n int, err error) {
		n, dir, err = c.fillListing(ctx, asked, buf)
		return n, err
	})
	ok := c.appendStatus(ctx, err)
	c.appendPostOpAttr(dir)
	if ok {
		c.appendUint64(0) // the cookie verifier
	}
}

// fillListing writes the entries and the tail.
func (c *call) fillListing(ctx context.Context, asked listing, buf []byte) (int, fsys.Attr, error) {
	page, scratch := buf[:0], make([]byte, 0, 512)
	nameBytes := 0
	dir, eof, err := c.export.ReadDir(ctx, c.who, c.file, asked.after, func(entry gateway.DirEntry) bool {
		b := xdr.AppendUint64(xdr.AppendBool(scratch, true), entry.Attr.ID)
		b = xdr.AppendUint64(xdr.AppendString(b, entry.Name), entry.Cookie)
		nameBytes += len(b)
		if asked.nameBytes > 0 && nameBytes > asked.nameBytes && len(page) > 0 {
			return false
		}
		if asked.plus {
			b = c.appendEntryDetails(b, entry.Attr)
		}
		if len(page)+len(b)+listingTail > len(buf) {
			return false
		}
		page = append(page, b...)
		return true
	})
	if err != nil {
		return 0, dir, err
	}
	if len(page) == 0 && (!eof || len(buf) < listingTail) {
		return 0, dir, errTooSmall
	}
	return len(xdr.AppendBool(xdr.AppendBool(page, false), eof)), dir, nil
}

// appendEntryDetails withholds the handle along with the attributes: a caller
// who may not search the directory must not get at its files.
func (c *call) appendEntryDetails(b []byte, attr fsys.Attr) []byte {
	b = nfs3wire.AppendPostOpAttr(b, attr, c.fsid())
	if attr.Kind == 0 {
		return xdr.AppendBool(b, false)
	}
	return appendHandle(xdr.AppendBool(b, true), c.export, attr.ID)
}
