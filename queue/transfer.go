package queue

import (
	"fmt"
	"slices"
	"sync"

	"github.com/nearside/nearside/internal/buffers"
	"github.com/nearside/nearside/internal/chunks"
	"github.com/nearside/nearside/internal/fsys"
	"github.com/nearside/nearside/layout"
	"github.com/nearside/nearside/remote"
)

const (
	// maxBytesInFlight fills 1 Gb/s at 400 ms. A write counts as at least
	// minWriteCost, which bounds the number of calls too.
	maxBytesInFlight = 48 << 20
	minWriteCost     = 64 << 10

	// A batch shares one COMMIT, and is the most that a failure makes us send
	// twice. Later batches travel while it is committed.
	batchBytes   = 32 << 20
	batchRanges  = 4096
	batchesAhead = 3
)

// transfer is the writes of one pass.
type transfer struct {
	*pass
	mu  sync.Mutex // guards err and the batches' verifiers
	err error
}

type batchInFlight struct {
	*chunks.Batch
	writes    sync.WaitGroup
	verifiers map[fsys.Verifier]struct{} // of the unstable writes
}

// writeAll sends the dirty ranges and returns where the last one ends. It waits
// for every call that it started, also after a failure.
func (p *pass) writeAll() (end int64, err error) {
	t := &transfer{pass: p}
	sent := make(chan *batchInFlight, batchesAhead)
	var committer sync.WaitGroup
	committer.Go(func() {
		for batch := range sent {
			if batch.writes.Wait(); t.failure() == nil {
				t.fail(t.commit(batch))
			}
		}
	})
	for t.failure() == nil {
		next, err := p.send.Next(batchBytes, batchRanges)
		if t.fail(err); next == nil {
			break
		}
		batch := &batchInFlight{Batch: next, verifiers: map[fsys.Verifier]struct{}{}}
		pieces := piecesOf(next.Ranges())
		for _, piece := range pieces {
			t.start(batch, piece, len(pieces) == 1)
			end = piece.End
		}
		sent <- batch
	}
	close(sent)
	committer.Wait()
	return end, t.failure()
}

func piecesOf(ranges []fsys.Range) (pieces []fsys.Range) {
	for _, r := range ranges {
		pieces = slices.AppendSeq(pieces, layout.Chunks(r))
	}
	return pieces
}

func (t *transfer) failure() error {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.err
}

// fail keeps the first error, unless a later one leaves a write in doubt.
func (t *transfer) fail(err error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.err == nil || unknownOutcome(err) {
		t.err = err
	}
}

func (t *transfer) start(batch *batchInFlight, piece fsys.Range, stable bool) {
	if t.failure() != nil {
		return
	}
	cost := max(piece.Len(), minWriteCost)
	if err := t.inFlight.Acquire(t.ctx, cost); err != nil {
		t.fail(err)
		return
	}
	batch.writes.Go(func() {
		defer t.inFlight.Release(cost)
		t.fail(t.write(batch, piece, stable))
	})
}

func (t *transfer) write(batch *batchInFlight, piece fsys.Range, stable bool) error {
	buf := buffers.Get(int(piece.Len()))
	defer buf.Release()
	if err := batch.Read(buf.Bytes, piece.Start); err != nil {
		return err
	}
	receipt, err := t.home.Write(t.ctx, t.who, t.before.Handle, piece.Start, buf.Bytes, stable)
	if err != nil {
		return err
	}
	t.link.Heard()
	t.noteReceipt(batch, receipt)
	return nil
}

func (t *transfer) noteReceipt(batch *batchInFlight, receipt remote.Receipt) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if receipt.MTime != 0 && receipt.MTime != t.before.Attr.MTime {
		t.clock.saw(receipt.MTime)
	}
	if !receipt.Stable {
		batch.verifiers[receipt.Verifier] = struct{}{}
	}
}

// commit marks a batch clean once home has it on stable storage.
func (t *transfer) commit(batch *batchInFlight) error {
	if len(batch.verifiers) > 0 {
		verifier, err := t.home.Commit(t.ctx, t.who, t.before.Handle)
		if err != nil {
			return err
		}
		if delete(batch.verifiers, verifier); len(batch.verifiers) > 0 {
			return fmt.Errorf("%w: home restarted before it committed", errAgain)
		}
	}
	return t.send.Done(batch.Batch)
}
