// Package nfs3 serves a gateway's exports by NFS version 3 and MOUNT (RFC 1813)
// on one TCP port. It translates calls and holds no file system logic.
package nfs3

import (
	"context"
	"errors"
	"log/slog"
	"net"

	"github.com/nearside/nearside/gateway"
	"github.com/nearside/nearside/internal/fsys"
	"github.com/nearside/nearside/internal/nfs3wire"
	"github.com/nearside/nearside/internal/oncrpc"
	"github.com/nearside/nearside/internal/ratelog"
	"github.com/nearside/nearside/internal/xdr"
)

// Server is the NFSv3 front of a gateway.
type Server struct {
	gateway *gateway.Gateway
	logger  *slog.Logger
	log     *ratelog.Logger
	mounts  mountTable
	// Writes have a cache of their own, as they would soon push all else out.
	changes, writes *replyCache
}

// NewServer returns a server for g's exports.
func NewServer(g *gateway.Gateway, logger *slog.Logger) *Server {
	return &Server{
		gateway: g,
		logger:  logger,
		log:     ratelog.New(logger),
		changes: newReplyCache(maxKeptReplies, maxRunningCalls),
		writes:  newReplyCache(maxKeptReplies, maxRunningCalls),
	}
}

// Serve answers NFS and MOUNT calls on listener, which it closes. It returns nil
// once ctx has ended and every call has returned.
func (s *Server) Serve(ctx context.Context, listener net.Listener) error {
	stopping := ctx.Done()
	nfs := oncrpc.Program{
		Number: nfs3wire.Program, LowVersion: nfs3wire.Version, HighVersion: nfs3wire.Version,
		Handle: func(ctx context.Context, r *oncrpc.Request) error { return s.handleNFS(ctx, r, stopping) },
	}
	mount := oncrpc.Program{Number: nfs3wire.MountProgram, LowVersion: 1, HighVersion: nfs3wire.MountVersion, Handle: s.handleMount}
	return oncrpc.Serve(ctx, listener, s.logger, nfs, mount)
}

// effect is what running a procedure twice could do.
type effect uint8

const (
	harmless effect = iota
	// A write that ran again late would undo a newer one.
	overwrites
	// A change that ran again would fail, or hit another file of the same name.
	changes
)

// procedure is an NFS procedure whose arguments start with a file handle, which
// is all but NULL.
type procedure struct {
	name string
	// run decodes the other arguments and, unless they are malformed, appends
	// the results.
	run    func(*call, context.Context)
	effect effect
	// optionals is how many sets of attributes a failure's results may hold.
	optionals int
}

var procedures = [...]procedure{
	nfs3wire.ProcGetAttr:     {"GETATTR", (*call).getAttr, harmless, 0},
	nfs3wire.ProcSetAttr:     {"SETATTR", (*call).setAttr, changes, 2},
	nfs3wire.ProcLookup:      {"LOOKUP", (*call).lookup, harmless, 1},
	nfs3wire.ProcAccess:      {"ACCESS", (*call).access, harmless, 1},
	nfs3wire.ProcReadLink:    {"READLINK", (*call).readLink, harmless, 1},
	nfs3wire.ProcRead:        {"READ", (*call).read, harmless, 1},
	nfs3wire.ProcWrite:       {"WRITE", (*call).write, overwrites, 2},
	nfs3wire.ProcCreate:      {"CREATE", (*call).create, changes, 2},
	nfs3wire.ProcMkdir:       {"MKDIR", (*call).mkdir, changes, 2},
	nfs3wire.ProcSymlink:     {"SYMLINK", (*call).symlink, changes, 2},
	nfs3wire.ProcMknod:       {"MKNOD", (*call).mknod, changes, 2},
	nfs3wire.ProcRemove:      {"REMOVE", (*call).remove, changes, 2},
	nfs3wire.ProcRmdir:       {"RMDIR", (*call).rmdir, changes, 2},
	nfs3wire.ProcRename:      {"RENAME", (*call).rename, changes, 4},
	nfs3wire.ProcLink:        {"LINK", (*call).link, changes, 3},
	nfs3wire.ProcReadDir:     {"READDIR", (*call).readDir, harmless, 1},
	nfs3wire.ProcReadDirPlus: {"READDIRPLUS", (*call).readDirPlus, harmless, 1},
	nfs3wire.ProcFSStat:      {"FSSTAT", (*call).fsStat, harmless, 1},
	nfs3wire.ProcFSInfo:      {"FSINFO", (*call).fsInfo, harmless, 1},
	nfs3wire.ProcPathConf:    {"PATHCONF", (*call).pathConf, harmless, 1},
	nfs3wire.ProcCommit:      {"COMMIT", (*call).commit, harmless, 2},
}

func (s *Server) handleNFS(ctx context.Context, r *oncrpc.Request, stopping <-chan struct{}) error {
	if r.Procedure == nfs3wire.ProcNull {
		return nil
	}
	if r.Procedure >= uint32(len(procedures)) {
		return oncrpc.ErrProcedure
	}
	c := &call{Request: r, server: s, procedure: &procedures[r.Procedure]}
	args := r.Args.Rest()
	handle := c.decodeHandle()
	if c.malformed() {
		return r.Args.Err()
	}
	var err error
	if c.export, c.file, err = s.gateway.Resolve(handle); err == nil {
		c.who, err = c.export.Admit(r.Client.Addr(), r.Cred)
	}
	switch {
	case err != nil:
		c.refuse(ctx, err)
	case c.procedure.effect == overwrites:
		c.runOnce(ctx, ctx, s.writes, args)
	case c.procedure.effect == changes && len(args) <= maxChangeArgs:
		lasting, cancel := outlive(ctx, stopping, orphanGrace)
		defer cancel()
		c.runOnce(ctx, lasting, s.changes, args)
	default:
		c.procedure.run(c, ctx)
	}
	return r.Args.Err()
}

// Refusals that only this protocol has.
var (
	errTooSmall = errors.New("no entry fits the reply")
	errBadType  = errors.New("MKNOD cannot make this kind of file")
)

// statusOf chooses the status of every reply, to NFS and MOUNT alike.
func statusOf(ctx context.Context, err error) nfs3wire.Status {
	switch {
	case err == nil:
		return nfs3wire.OK
	case errors.Is(err, errTooSmall):
		return nfs3wire.StatusTooSmall
	case errors.Is(err, errBadType):
		return nfs3wire.StatusBadType
	}
	status := nfs3wire.StatusOf(err)
	if status == nfs3wire.StatusIO && (ctx.Err() != nil || errors.Is(err, context.Canceled)) {
		return nfs3wire.StatusJukebox // only interrupted, so the client should try again
	}
	return status
}

// call is an NFS call from an admitted client.
type call struct {
	*oncrpc.Request
	server    *Server
	procedure *procedure
	export    *gateway.Export
	file      fsys.FileID // what the first handle names
	who       fsys.Cred   // after squashing
	status    nfs3wire.Status
}

func (c *call) malformed() bool { return c.Args.Err() != nil }

func (c *call) decodeHandle() []byte { return c.Args.Opaque(nfs3wire.MaxHandleSize) }

func (c *call) decodeName() string { return c.decodeText(fsys.MaxNameLen) }

// decodeText copies just enough of a string that is over limit for the gateway
// to refuse it as too long.
func (c *call) decodeText(limit int) string {
	text := c.Args.Opaque(oncrpc.MaxRecord)
	return string(text[:min(len(text), limit+1)])
}

// appendStatus starts the results, and reports whether they are a success's.
func (c *call) appendStatus(ctx context.Context, err error) bool {
	c.status = statusOf(ctx, err)
	if c.status == nfs3wire.StatusIO {
		path := ""
		if c.export != nil {
			path = c.export.Path()
		}
		c.server.log.Warn("answered a call with an I/O error",
			"procedure", c.procedure.name, "export", path, "file", c.file, "client", c.Client, "error", err)
	}
	c.Reply = xdr.AppendUint32(c.Reply, c.status)
	return err == nil
}

// refuse appends the whole results of a failure, without attributes.
func (c *call) refuse(ctx context.Context, err error) {
	c.appendStatus(ctx, err)
	for range c.procedure.optionals {
		c.appendBool(false)
	}
}

func (c *call) fsid() uint64 { return uint64(c.export.ID()) }

func (c *call) appendBool(v bool)     { c.Reply = xdr.AppendBool(c.Reply, v) }
func (c *call) appendUint32(v uint32) { c.Reply = xdr.AppendUint32(c.Reply, v) }
func (c *call) appendUint64(v uint64) { c.Reply = xdr.AppendUint64(c.Reply, v) }

func (c *call) appendPostOpAttr(attr fsys.Attr) {
	c.Reply = nfs3wire.AppendPostOpAttr(c.Reply, attr, c.fsid())
}

func (c *call) appendWCC(delta fsys.Delta) { c.Reply = nfs3wire.AppendWCC(c.Reply, delta, c.fsid()) }

func appendHandle(b []byte, export *gateway.Export, id fsys.FileID) []byte {
	var space [nfs3wire.MaxHandleSize]byte
	return xdr.AppendOpaque(b, export.AppendHandle(space[:0], id))
}
