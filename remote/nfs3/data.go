package nfs3

import (
	"context"
	"errors"
	"fmt"
	"math"

	"golang.org/x/sync/errgroup"

	"github.com/nearside/nearside/internal/fsys"
	"github.com/nearside/nearside/internal/nfs3wire"
	"github.com/nearside/nearside/internal/xdr"
	"github.com/nearside/nearside/remote"
)

// maxParallel is the most calls that one Read, Write or List has in flight.
const maxParallel = 64

var (
	errNoProgress = errors.New("home moved no bytes and gave no reason")
	errRestarted  = fmt.Errorf("%w: it restarted during a write", remote.ErrUnreachable)
)

// inParts cuts buf into parts of at most size bytes, at least one, and runs do
// on them in parallel. A failure stops new parts but cancels none, since that
// would reset their connections.
func inParts[T any](buf []byte, size int, do func(start int, part []byte) (T, error)) ([]T, error) {
	if len(buf) <= size {
		result, err := do(0, buf)
		return []T{result}, err
	}
	results := make([]T, (len(buf)+size-1)/size)
	errs := make([]error, len(results))
	group, failed := errgroup.WithContext(context.Background())
	group.SetLimit(maxParallel)
	for i := 0; i < len(results) && failed.Err() == nil; i++ {
		group.Go(func() error {
			results[i], errs[i] = do(i*size, buf[i*size:min((i+1)*size, len(buf))])
			return errs[i]
		})
	}
	first := group.Wait()
	for _, err := range errs {
		if errors.Is(err, remote.ErrUnreachable) {
			return nil, err // the outcome is unknown, whatever the other parts met
		}
	}
	return results, first
}

// startTransfer checks what a Read or Write was given.
func (h *home) startTransfer(ctx context.Context, who fsys.Cred, file remote.Handle, offset int64, length int) (object, serverInfo, error) {
	o, err := parseHandle(file)
	if err != nil {
		return object{}, serverInfo{}, err
	}
	if offset < 0 || offset > math.MaxInt64-int64(length) {
		return object{}, serverInfo{}, fmt.Errorf("offset %d: %w", offset, fsys.ErrInvalid)
	}
	info, err := h.infoFor(ctx, who, o)
	return o, info, err
}

func (o object) rangeArgs(offset int64, count int) []byte {
	return xdr.AppendUint32(xdr.AppendUint64(o.args(), uint64(offset)), uint32(count))
}

type readResult struct {
	count int
	file  remote.File // from the last reply
}

func (h *home) Read(ctx context.Context, who fsys.Cred, file remote.Handle, offset int64, buf []byte) (int, remote.File, error) {
	o, info, err := h.startTransfer(ctx, who, file, offset, len(buf))
	if err != nil {
		return 0, remote.File{}, err
	}
	parts, err := inParts(buf, info.read, func(start int, part []byte) (readResult, error) {
		return h.readPart(ctx, who, o, offset+int64(start), part)
	})
	if err != nil {
		return 0, remote.File{}, err
	}
	count, after := 0, parts[0].file
	for i, part := range parts {
		if count == i*info.read { // the file has not ended yet
			count += part.count
		}
		if !sameVersion(part.file.Attr, after.Attr) {
			after = remote.File{} // there is no telling which reply came last
		}
	}
	if after, err = h.complete(ctx, who, o, after); err != nil {
		return 0, remote.File{}, err
	}
	return count, after, nil
}

func sameVersion(a, b fsys.Attr) bool {
	a.ATime = b.ATime
	return a == b
}

func (h *home) readPart(ctx context.Context, who fsys.Cred, o object, offset int64, buf []byte) (readResult, error) {
	var result readResult
	for result.count < len(buf) {
		at, rest := offset+int64(result.count), buf[result.count:]
		var got int
		var ended bool
		err := h.call(ctx, request{procedure: procRead, who: who, args: o.rangeArgs(at, len(rest)), replySize: len(rest), decode: func(d *xdr.Decoder) {
			result.file = decodePostOp(d)
			claimed := d.Length(len(rest))
			ended = d.Bool()
			if got = copy(rest, d.Opaque(len(rest))); got != claimed {
				d.Failf("a count of %d came with %d bytes", claimed, got)
			}
		}})
		if err == nil {
			err = o.check(result.file.Attr)
		}
		if err != nil {
			return readResult{}, err
		}
		result.count += got
		if attr := result.file.Attr; ended || got == 0 && attr.Kind != 0 && at >= attr.Size {
			break
		}
		if got == 0 {
			return readResult{}, fmt.Errorf("READ at %d: %w", at, errNoProgress)
		}
	}
	return result, nil
}

func (h *home) Write(ctx context.Context, who fsys.Cred, file remote.Handle, offset int64, data []byte, stable bool) (remote.Receipt, error) {
	o, info, err := h.startTransfer(ctx, who, file, offset, len(data))
	if err != nil {
		return remote.Receipt{}, err
	}
	how := nfs3wire.Unstable
	if stable {
		how = nfs3wire.FileSync
	}
	parts, err := inParts(data, info.write, func(start int, part []byte) (remote.Receipt, error) {
		return h.writePart(ctx, who, o, offset+int64(start), part, how)
	})
	if err != nil {
		return remote.Receipt{}, err
	}
	receipt, err := mergeReceipts(parts)
	if err != nil || receipt.Stable || !stable {
		return receipt, err
	}
	// The server did less than it was asked to.
	verifier, err := h.Commit(ctx, who, file)
	if err != nil {
		return remote.Receipt{}, err
	}
	if verifier != receipt.Verifier {
		return remote.Receipt{}, errRestarted
	}
	receipt.Stable = true
	return receipt, nil
}

func (h *home) writePart(ctx context.Context, who fsys.Cred, o object, offset int64, data []byte, how nfs3wire.Stability) (remote.Receipt, error) {
	var receipts []remote.Receipt
	for {
		var receipt remote.Receipt
		var after fsys.Attr
		var taken int
		args := xdr.AppendUint32(xdr.AppendUint32(o.rangeArgs(offset, len(data)), how), uint32(len(data)))
		err := h.call(ctx, request{procedure: procWrite, who: who, args: args, payload: data, decode: func(d *xdr.Decoder) {
			after = decodeAfterChange(d).Attr
			taken = d.Length(len(data))
			receipt.Stable = nfs3wire.Stability(d.Uint32()) == nfs3wire.FileSync
			receipt.Verifier, receipt.MTime = nfs3wire.DecodeVerifier(d), after.MTime
		}})
		if err == nil {
			err = o.check(after)
		}
		if err != nil {
			return remote.Receipt{}, err
		}
		receipts = append(receipts, receipt)
		if taken == len(data) {
			return mergeReceipts(receipts)
		}
		if taken == 0 {
			return remote.Receipt{}, fmt.Errorf("WRITE at %d: %w", offset, errNoProgress)
		}
		offset, data = offset+int64(taken), data[taken:]
	}
}

func mergeReceipts(parts []remote.Receipt) (remote.Receipt, error) {
	whole := parts[0]
	for _, part := range parts[1:] {
		if part.Verifier != whole.Verifier {
			return remote.Receipt{}, errRestarted
		}
		whole.Stable = whole.Stable && part.Stable
		if whole.MTime == 0 || part.MTime == 0 {
			whole.MTime = 0
		} else {
			whole.MTime = max(whole.MTime, part.MTime)
		}
	}
	return whole, nil
}

func (h *home) Commit(ctx context.Context, who fsys.Cred, file remote.Handle) (fsys.Verifier, error) {
	o, err := parseHandle(file)
	if err != nil {
		return fsys.Verifier{}, err
	}
	var after fsys.Attr
	var verifier fsys.Verifier
	wholeFile := o.rangeArgs(0, 0)
	err = h.call(ctx, request{procedure: procCommit, who: who, args: wholeFile, decode: func(d *xdr.Decoder) {
		after, verifier = decodeAfterChange(d).Attr, nfs3wire.DecodeVerifier(d)
	}})
	if err == nil {
		err = o.check(after)
	}
	return verifier, err
}
