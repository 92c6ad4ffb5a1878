package acceptance

import (
	"flag"
	"fmt"
	"math/rand/v2"
	"strings"
	"testing"
	"time"

	"github.com/nearside/nearside/internal/lab"
	"github.com/nearside/nearside/internal/nfs3wire"
)

var (
	firstSeed  = flag.Uint64("seed", 1, "the first seed of the random operations")
	seedCount  = flag.Uint64("seeds", 3, "how many seeds to try")
	stepCount  = flag.Int("steps", 800, "how many random operations to make for each seed")
	historyLen = flag.Int("history", 60, "how many of the last random operations to show after a failure")
)

const (
	// The files at home are larger in all than the cache.
	smallCache  = 16 << 20
	maxFileSize = 3 << 20
	// noticeTime is how long the appliance may take to find that home is back.
	noticeTime = 30 * time.Second
)

// trial makes random calls on a server and the same changes to a model. A seed
// fixes the calls and the faults, but not how they fall against write-back.
type trial struct {
	*model
	t      *testing.T
	rng    *rand.Rand
	client *client
	home   *lab.Ganesha
	site   *site // nil when the client talks straight to home

	linkDown bool
	mendedAt time.Time
	history  []string
	// beforeStep, if set, runs between calls.
	beforeStep func()
}

func newTrial(t *testing.T, seed uint64) *trial {
	t.Helper()
	r := &trial{t: t, rng: rand.New(rand.NewPCG(seed, 0)), home: lab.NewGanesha(t, lab.GaneshaOptions{})}
	r.model = newModel(t, r.rng, r.home.Dir)
	t.Cleanup(func() {
		if t.Failed() {
			t.Logf("the last steps of -seed=%d:\n%s", seed, strings.Join(r.history[max(0, len(r.history)-*historyLen):], "\n"))
		}
	})
	return r
}

func (r *trial) connect(e lab.Endpoint) {
	r.client = mount(r.t, e)
	r.root.handle = r.client.root
}

func (r *trial) note(format string, args ...any) {
	if r.beforeStep != nil {
		r.beforeStep()
	}
	r.history = append(r.history, fmt.Sprintf("%d: ", len(r.history))+fmt.Sprintf(format, args...))
}

// A difference between the model and nearside means little unless the model
// agrees with a server that we did not write.
func TestTheModelMatchesGanesha(t *testing.T) {
	t.Parallel()
	r := newTrial(t, *firstSeed)
	r.connect(r.home.Endpoint)
	for range *stepCount {
		r.operate()
	}
	r.compare("Ganesha", r.client.tree())
	r.compare("Ganesha's directory", localTree(t, r.home.Dir))
}

func TestRandomOperationsMatchTheModel(t *testing.T) {
	t.Parallel()
	lags := []struct{ validity, sync time.Duration }{
		{0, 0}, {30 * time.Second, 50 * time.Millisecond}, {200 * time.Millisecond, 2 * time.Second},
	}
	for seed := *firstSeed; seed < *firstSeed+*seedCount; seed++ {
		t.Run(fmt.Sprint("seed=", seed), func(t *testing.T) {
			t.Parallel()
			r, lag := newTrial(t, seed), lags[seed%uint64(len(lags))]
			r.site = newSite(t, r.home.Endpoint, lab.ApplianceOptions{CacheSize: smallCache, ValidityLag: lag.validity, SyncLag: lag.sync})
			r.connect(r.site.Endpoint)
			r.mendedAt = time.Now()
			r.list(r.root, ".")
			r.runThroughFaults(*stepCount)
			r.flushAndCompare()
		})
	}
}

// runThroughFaults deals the faults like cards, so that even a short run has
// each of them.
func (r *trial) runThroughFaults(steps int) {
	some := func() {
		for n := 10 + r.rng.IntN(40); n > 0 && steps > 0; n, steps = n-1, steps-1 {
			r.operate()
		}
	}
	faults := []func(){
		r.crash,
		func() { r.duringWriteBack(r.crash) },
		func() { r.duringWriteBack(r.restartHome) },
		func() { r.duringWriteBack(r.reset); some(); r.mend() },
		func() { r.duringWriteBack(r.silence); some(); r.mend() },
		func() {
			r.reset()
			some()
			r.crash()
			some()
			r.mend()
			r.duringWriteBack(r.crash)
		},
		func() { r.duringWriteBack(r.silence); some(); r.crash(); some(); r.mend() },
		r.crashBeforeCommit,
		r.flushAndCompare,
	}
	for steps > 0 {
		for _, i := range r.rng.Perm(len(faults)) {
			if some(); steps > 0 {
				faults[i]()
			}
			if status := r.site.status(); status.Conflicts > 0 {
				r.t.Fatalf("a conflict, though no one else uses home: %+v", status)
			}
		}
	}
}

func (r *trial) crash() {
	r.note("kill -9")
	r.site.crash()
	r.client.reconnect()
	r.mendedAt = time.Now()
}

func (r *trial) restartHome() {
	r.note("restart home")
	check(r.t, r.home.Restart())
	r.mendedAt = time.Now()
}

func (r *trial) reset() {
	r.note("reset the link")
	r.site.link.Reset()
	r.linkDown = true
}

func (r *trial) silence() {
	r.note("silence the link")
	r.site.link.Silence()
	r.linkDown = true
}

func (r *trial) mend() {
	r.note("mend the link")
	r.site.link.Mend()
	r.linkDown, r.mendedAt = false, time.Now()
}

// duringWriteBack makes some changes, and lets fault strike a few round trips
// after they start for home.
func (r *trial) duringWriteBack(fault func()) {
	for range 5 {
		r.operate()
	}
	start, _ := r.site.link.Bytes()
	r.writeStably(r.someFile(), r.rng.IntN(maxFileSize/2), maxTransfer)
	delay := time.Duration(r.rng.Int64N(int64(3 * roundTrip)))
	r.site.awaitSent(start + maxTransfer/2)
	time.Sleep(delay)
	fault()
}

func (r *trial) crashBeforeCommit() { r.writeUnstably(r.someFile(), r.crash) }

// patiently repeats a call that fails with the status of an outage, while the
// appliance may not have noticed yet that the outage is over.
func (r *trial) patiently(outage nfs3wire.Status, call func() error) error {
	for {
		err := call()
		if !hasStatus(err, outage) || r.linkDown || time.Since(r.mendedAt) > noticeTime {
			return err
		}
		time.Sleep(50 * time.Millisecond)
	}
}

func (r *trial) compare(what string, got tree) {
	r.t.Helper()
	requireSame(r.t, what+" against the model", got.edited(func(f *facts) { f.MTime = 0 }), r.tree())
}

func (r *trial) flushAndCompare() {
	r.note("compare, flush and compare")
	var edge tree
	check(r.t, r.patiently(nfs3wire.StatusIO, func() error {
		edge = tree{}
		return r.client.walk(edge, ".", r.root.handle)
	}))
	r.compare("the edge", edge)
	r.site.flush()
	home := localTree(r.t, r.home.Dir)
	r.compare("home", home)
	requireSame(r.t, "home against the edge", home, edge)
}
