package custody

import (
	"sync"

	"github.com/hashicorp/golang-lru/v2/simplelru"

	"github.com/nearside/nearside/internal/fsys"
)

// rememberedCalls covers the writes that can be in flight when a node fails.
const rememberedCalls = 1 << 16

// appliedCalls is the latest writes that this node's copies hold. A client or
// another node repeats a write whose answer was lost, and by then someone may
// have written over it.
type appliedCalls struct {
	mu    sync.Mutex
	calls *simplelru.LRU[fsys.CallID, appliedCall]
	// eras has an entry for each file with calls here. A new era voids them.
	eras    *simplelru.LRU[fsys.FileID, uint64]
	lastEra uint64
}

type appliedCall struct {
	file fsys.FileID
	era  uint64
}

func newAppliedCalls() *appliedCalls {
	// Only a size below one fails.
	calls, _ := simplelru.NewLRU[fsys.CallID, appliedCall](rememberedCalls, nil)
	eras, _ := simplelru.NewLRU[fsys.FileID, uint64](rememberedCalls, nil)
	return &appliedCalls{calls: calls, eras: eras}
}

func (a *appliedCalls) add(call fsys.CallID, file fsys.FileID) {
	a.mu.Lock()
	defer a.mu.Unlock()
	era, known := a.eras.Get(file)
	if !known {
		a.lastEra++
		era = a.lastEra
		a.eras.Add(file, era)
	}
	a.calls.Add(call, appliedCall{file, era})
}

func (a *appliedCalls) has(call fsys.CallID, file fsys.FileID) bool {
	a.mu.Lock()
	defer a.mu.Unlock()
	era, known := a.eras.Peek(file)
	applied, _ := a.calls.Peek(call)
	return known && applied == appliedCall{file, era}
}

// forget is for a copy that is about to be made like another, which may lack
// some of its writes.
func (a *appliedCalls) forget(file fsys.FileID) {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.eras.Remove(file)
}
