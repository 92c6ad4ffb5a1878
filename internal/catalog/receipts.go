package catalog

import "github.com/nearside/nearside/internal/fsys"

// keptReceipts is how many of the latest changes can be told from a repeat.
const keptReceipts = 1 << 16

// Receipt says that a client's call was carried out.
type Receipt struct {
	File   fsys.FileID // what it made, if anything
	At     fsys.Time
	number uint64
}

type receiptRef struct{ key key }

func receiptKey(call fsys.CallID) key { return makeKey(receiptTable) + key(call[:]) }

// Receipt returns a call's receipt, or nil.
func (tx *Tx) Receipt(call fsys.CallID) *Receipt { return open[Receipt](tx, receiptKey(call)) }

// KeepReceipt notes a call, in place of the oldest one kept.
func (tx *Tx) KeepReceipt(call fsys.CallID, receipt Receipt) {
	h := tx.header()
	h.LastReceipt++
	slot := makeKey(ringTable, h.LastReceipt%keptReceipts)
	if h.LastReceipt > keptReceipts {
		if ref := open[receiptRef](tx, slot); ref != nil {
			if old := open[Receipt](tx, ref.key); old != nil && old.number == h.LastReceipt-keptReceipts {
				tx.put(ref.key, nil)
			}
		}
	}
	receipt.number = h.LastReceipt
	tx.put(slot, &receiptRef{receiptKey(call)})
	tx.put(receiptKey(call), &receipt)
}
