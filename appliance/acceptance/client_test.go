package acceptance

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"net"
	"testing"
	"time"

	"github.com/willscott/go-nfs-client/nfs"
	nfsxdr "github.com/willscott/go-nfs-client/nfs/xdr"

	"github.com/nearside/nearside/internal/fsys"
	"github.com/nearside/nearside/internal/lab"
	"github.com/nearside/nearside/internal/nfs3wire"
	"github.com/nearside/nearside/internal/oncrpc"
	"github.com/nearside/nearside/internal/xdr"
)

type handle = []byte

// caller is a connection, or something that stands for one.
type caller interface {
	Do(context.Context, oncrpc.Call, func(*xdr.Decoder)) error
	Close()
}

// client makes NFSv3 calls. It encodes with go-nfs-client, so that it
// shares no mistake with the server. That library's own calls will not do: they
// cache, repeat themselves unasked, and lack LINK and unstable writes.
type client struct {
	t       *testing.T
	address string
	rpc     caller
	root    handle
	who     fsys.Cred // root at first
}

func mount(t *testing.T, e lab.Endpoint) *client {
	t.Helper()
	c := &client{t: t, address: e.MountAddress()}
	c.reconnect()
	t.Cleanup(func() { c.rpc.Close() })
	check(t, c.call(nfs3wire.MountProgram, nfs3wire.MountProcMount, []any{e.Export}, &c.root))
	c.address = e.NFSAddress()
	c.reconnect()
	return c
}

func (c *client) reconnect() {
	c.t.Helper()
	if c.rpc != nil {
		c.rpc.Close()
	}
	conn, err := net.Dial("tcp", c.address)
	check(c.t, err)
	c.rpc = oncrpc.NewClient(conn, oncrpc.ClientOptions{})
}

// call returns the status as an error, or else decodes the start of the results.
// As any client must, it asks again after JUKEBOX.
func (c *client) call(program, procedure uint32, args []any, results ...any) error {
	var encoded bytes.Buffer
	for _, arg := range args {
		check(c.t, nfsxdr.Write(&encoded, arg))
	}
	ctx, cancel := context.WithTimeout(context.Background(), patience)
	defer cancel()
	call := oncrpc.Call{Program: program, Version: 3, Procedure: procedure, Cred: &c.who, Args: encoded.Bytes()}
	for {
		var status nfs3wire.Status
		var malformed error
		err := c.rpc.Do(ctx, call, func(d *xdr.Decoder) {
			if status = nfs3wire.Status(d.Uint32()); status == nfs3wire.OK {
				rest := bytes.NewReader(d.Rest())
				for _, result := range results {
					malformed = errors.Join(malformed, nfsxdr.Read(rest, result))
				}
			}
		})
		if status != nfs3wire.StatusJukebox {
			return errors.Join(err, malformed, status.Err())
		}
		time.Sleep(100 * time.Millisecond)
	}
}

func (c *client) nfs(procedure uint32, args []any, results ...any) error {
	return c.call(nfs3wire.Program, procedure, args, results...)
}

func hasStatus(err error, status nfs3wire.Status) bool {
	var refusal nfs3wire.StatusError
	return errors.As(err, &refusal) && refusal.Status == status
}

func (c *client) getAttr(file handle) (attr nfs.Fattr, err error) {
	err = c.nfs(nfs3wire.ProcGetAttr, []any{file}, &attr)
	return attr, err
}

func (c *client) setAttr(file handle, change nfs.Sattr3) error {
	return c.nfs(nfs3wire.ProcSetAttr, []any{file, change, false})
}

func withMode(mode uint32) nfs.Sattr3 { return nfs.Sattr3{Mode: nfs.SetMode{SetIt: true, Mode: mode}} }

func withSize(size int64) nfs.Sattr3 {
	return nfs.Sattr3{Size: nfs.SetSize{SetIt: true, Size: uint64(size)}}
}

func (c *client) lookup(dir handle, name string) (file handle, err error) {
	err = c.nfs(nfs3wire.ProcLookup, []any{dir, name}, &file)
	return file, err
}

func (c *client) readLink(file handle) (target string, err error) {
	err = c.nfs(nfs3wire.ProcReadLink, []any{file}, new(nfs.PostOpAttr), &target)
	return target, err
}

// maxTransfer is small enough for every server here.
const maxTransfer = 128 << 10

// read returns up to size bytes, fewer only at the end of the file.
func (c *client) read(file handle, offset, size int) ([]byte, error) {
	var all []byte
	for eof := false; !eof && len(all) < size; {
		var data []byte
		want := min(size-len(all), maxTransfer)
		args := []any{file, uint64(offset + len(all)), uint32(want)}
		if err := c.nfs(nfs3wire.ProcRead, args, new(nfs.PostOpAttr), new(uint32), &eof, &data); err != nil {
			return nil, err
		}
		if len(data) != want && !eof {
			return nil, fmt.Errorf("read %d bytes of %d before the end of the file", len(data), want)
		}
		all = append(all, data...)
	}
	return all, nil
}

func (c *client) write(file handle, offset int64, data []byte, how nfs3wire.Stability) (verifier uint64, err error) {
	var count uint32
	var reached nfs3wire.Stability
	args := []any{file, uint64(offset), uint32(len(data)), how, data}
	err = c.nfs(nfs3wire.ProcWrite, args, new(nfs.WccData), &count, &reached, &verifier)
	if err == nil && (int(count) != len(data) || reached < how) {
		err = fmt.Errorf("wrote %d bytes of %d, with stability %d of %d", count, len(data), reached, how)
	}
	return verifier, err
}

func (c *client) commit(file handle) (verifier uint64, err error) {
	err = c.nfs(nfs3wire.ProcCommit, []any{file, uint64(0), uint32(0)}, new(nfs.WccData), &verifier)
	return verifier, err
}

func (c *client) make(procedure uint32, args ...any) (handle, error) {
	var made nfs.PostOpFH3
	err := c.nfs(procedure, args, &made)
	return made.FH, err
}

func (c *client) create(dir handle, name string, mode uint32) (handle, error) {
	return c.make(nfs3wire.ProcCreate, dir, name, nfs3wire.CreateGuarded, withMode(mode))
}

func (c *client) mkdir(dir handle, name string, mode uint32) (handle, error) {
	return c.make(nfs3wire.ProcMkdir, dir, name, withMode(mode))
}

func (c *client) symlink(dir handle, name, target string) (handle, error) {
	return c.make(nfs3wire.ProcSymlink, dir, name, withMode(0o777), target)
}

func (c *client) link(file, dir handle, name string) error {
	return c.nfs(nfs3wire.ProcLink, []any{file, dir, name})
}

func (c *client) remove(dir handle, name string) error {
	return c.nfs(nfs3wire.ProcRemove, []any{dir, name})
}

func (c *client) rmdir(dir handle, name string) error {
	return c.nfs(nfs3wire.ProcRmdir, []any{dir, name})
}

func (c *client) rename(fromDir handle, from string, toDir handle, to string) error {
	return c.nfs(nfs3wire.ProcRename, []any{fromDir, from, toDir, to})
}

// entryList is XDR's linked list of entryplus3.
type entryList struct {
	More  bool          `xdr:"union"`
	Entry nfs.EntryPlus `xdr:"unioncase=1"`
	Next  *entryList    `xdr:"unioncase=1"`
}

// list reads a directory in small pages, and leaves out "." and "..".
func (c *client) list(dir handle) ([]nfs.EntryPlus, error) {
	var entries []nfs.EntryPlus
	var cookie, verifier uint64
	for eof, size := false, uint32(1024); !eof; {
		page := new(entryList)
		args := []any{dir, cookie, verifier, size, size}
		err := c.nfs(nfs3wire.ProcReadDirPlus, args, new(nfs.PostOpAttr), &verifier, page, &eof)
		if hasStatus(err, nfs3wire.StatusTooSmall) && size < 4096 { // the least that go-nfs takes
			size = 4096
			continue
		}
		if err != nil {
			return nil, err
		}
		if !page.More && !eof {
			return nil, errors.New("an empty page before the end of a listing")
		}
		for ; page.More; page = page.Next {
			if cookie = page.Entry.Cookie; page.Entry.FileName != "." && page.Entry.FileName != ".." {
				entries = append(entries, page.Entry)
			}
		}
	}
	return entries, nil
}
