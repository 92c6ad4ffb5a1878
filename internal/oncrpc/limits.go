package oncrpc

import (
	"sync"
	"sync/atomic"
	"time"

	"github.com/nearside/nearside/internal/buffers"
)

// limits bound what clients can make a server hold.
type limits struct {
	connections int

	calls        quota
	requestBytes quota
	// Payloads of replies come from patientBytes, and from probeBytes when
	// that is used up. See Request.Produce.
	patientBytes, probeBytes quota
	probeTime                time.Duration

	// stall is how long a half-received call or half-sent reply may stand still.
	stall time.Duration
	// halfClosed and shutdown are how long calls may take to finish once their
	// connection is no longer read.
	halfClosed, shutdown time.Duration
}

// smallBuffer is the largest buffer that counts only as part of its call, so
// that small calls never wait for the memory that large ones hold.
var smallBuffer = costOf(4096)

func costOf(size int) int64 { return int64(buffers.Cost(size)) }

var defaultLimits = limits{
	connections:  1024,
	calls:        quota{own: 8, most: 1024, shared: 8192},
	requestBytes: quota{own: costOf(MaxRecord), most: 64 << 20, shared: 192 << 20},
	patientBytes: quota{own: costOf(MaxRecord), most: 64 << 20, shared: 192 << 20},
	probeBytes:   quota{own: costOf(MaxRecord), most: 16 << 20, shared: 64 << 20},
	probeTime:    20 * time.Millisecond,
	stall:        time.Minute,
	halfClosed:   10 * time.Second,
	shutdown:     2 * time.Second,
}

// quota divides one resource among connections.
type quota struct {
	own    int64 // what each one can have whatever the others do; covers any one take
	most   int64 // what each one can have at best
	shared int64 // what they can all borrow, together, beyond their own
}

// allowance is one connection's use of a quota. It never borrows more than it
// leaves for the others.
type allowance struct {
	quota quota
	lent  *atomic.Int64 // to all connections

	mu      sync.Mutex // guards the fields below
	used    int64
	waiters []waiter // oldest first
}

type waiter struct {
	amount  int64
	granted chan struct{}
}

func (a *allowance) tryTake(amount int64) bool {
	a.mu.Lock()
	defer a.mu.Unlock()
	return len(a.waiters) == 0 && a.grant(amount)
}

// take waits only for this connection's own calls to give something back, which
// they also do when it closes.
func (a *allowance) take(amount int64) {
	a.mu.Lock()
	if len(a.waiters) == 0 && a.grant(amount) {
		a.mu.Unlock()
		return
	}
	granted := make(chan struct{})
	a.waiters = append(a.waiters, waiter{amount, granted})
	a.mu.Unlock()
	<-granted
}

func (a *allowance) give(amount int64) {
	a.mu.Lock()
	defer a.mu.Unlock()
	if repaid := a.borrowed(a.used) - a.borrowed(a.used-amount); repaid > 0 {
		a.lent.Add(-repaid)
	}
	a.used -= amount
	for len(a.waiters) > 0 && a.grant(a.waiters[0].amount) {
		close(a.waiters[0].granted)
		a.waiters = a.waiters[1:]
	}
}

func (a *allowance) borrowed(used int64) int64 { return max(used-a.quota.own, 0) }

func (a *allowance) grant(amount int64) bool {
	used := a.used + amount
	if used > a.quota.most {
		return false
	}
	loan := a.borrowed(used) - a.borrowed(a.used)
	if loan > 0 && a.quota.shared-a.lent.Add(loan) < a.borrowed(used) {
		a.lent.Add(-loan)
		return false
	}
	a.used = used
	return true
}

// lease is a buffer and the allowance that it counts against, if any.
type lease struct {
	buffer  *buffers.Buffer
	account *allowance
	amount  int64
}

func (l *lease) release() {
	l.buffer.Release()
	if l.account != nil {
		l.account.give(l.amount)
	}
	*l = lease{}
}
