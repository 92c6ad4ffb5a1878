package gateway

import (
	"context"
	"fmt"
	"time"

	"github.com/nearside/nearside/internal/catalog"
	"github.com/nearside/nearside/internal/fsys"
)

// receiptLife is how long a call counts as a repeat of one with the same id.
const receiptLife = 10 * time.Minute

var errRepeat = fmt.Errorf("%w: the call was carried out before", fsys.ErrBusy)

type callIDKey struct{}

// WithCallID marks the context of a client's call that changes something. If the
// client repeats it, on any node or after a restart, it is not applied twice.
func WithCallID(ctx context.Context, id fsys.CallID) context.Context {
	return context.WithValue(ctx, callIDKey{}, id)
}

func (c call) callID() fsys.CallID {
	id, _ := c.ctx.Value(callIDKey{}).(fsys.CallID)
	return id
}

func isRecent(receipt *catalog.Receipt) bool {
	return receipt != nil && time.Since(receipt.At.Std()) < receiptLife
}

// transact makes a client's change to the catalog, with a receipt.
func (c call) transact(change func(*catalog.Tx, *catalog.Receipt) error) error {
	id := c.callID()
	known := id != fsys.CallID{}
	return c.tenure.Do(func(tx *catalog.Tx) error {
		switch {
		case c.gateway.draining.Load():
			return errDraining
		case known && isRecent(tx.Receipt(id)):
			return errRepeat
		}
		receipt := catalog.Receipt{At: now()}
		err := change(tx, &receipt)
		if known && err == nil {
			tx.KeepReceipt(id, receipt)
		}
		return err
	})
}

// checkIsNew is for a call that changes something before its transaction.
func (c call) checkIsNew() error {
	if c.callID() == (fsys.CallID{}) {
		return nil
	}
	receipt, err := c.catalog.Receipt(c.callID())
	if isRecent(receipt) {
		return errRepeat
	}
	return err
}

// keepReceipt is for a call that did no more than set a file's size.
func (c call) keepReceipt(file fsys.FileID) error {
	if c.callID() == (fsys.CallID{}) {
		return nil
	}
	return c.transact(func(_ *catalog.Tx, receipt *catalog.Receipt) error {
		receipt.File = file
		return nil
	})
}

// wasRepeat returns the receipt of a call that failed only because it had been
// carried out before, or nil.
func (c call) wasRepeat(failure error) *catalog.Receipt {
	if id := c.callID(); failure != nil && id != (fsys.CallID{}) {
		if receipt, _ := c.catalog.Receipt(id); isRecent(receipt) {
			return receipt
		}
	}
	return nil
}
