package acceptance

import (
	"flag"
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/nearside/nearside/internal/lab"
)

var (
	clusterSeeds  = flag.Uint64("cluster-seeds", 1, "how many seeds to try on a cluster")
	clusterRounds = flag.Int("cluster-rounds", 1, "how often to go through every fault for each seed on a cluster")
)

// clusterTrial is a trial in which each operation goes to a random node.
type clusterTrial struct {
	*trial
	cluster  *cluster
	clients  map[*member]*client
	recorder *recorder
	order    *order
}

func TestClusterMatchesTheModelAndKeepsOrder(t *testing.T) {
	t.Parallel()
	lags := []struct{ validity, sync time.Duration }{
		{200 * time.Millisecond, 2 * time.Second}, {30 * time.Second, 50 * time.Millisecond}, {0, 0},
	}
	for seed := *firstSeed; seed < *firstSeed+*clusterSeeds; seed++ {
		t.Run(fmt.Sprint("seed=", seed), func(t *testing.T) {
			t.Parallel()
			r, lag := &clusterTrial{trial: newTrial(t, seed), clients: map[*member]*client{}}, lags[seed%uint64(len(lags))]
			r.recorder, r.order = newRecorder(t, r.home), newOrder(r.model)
			r.beforeStep = r.checkOrder
			r.cluster = newCluster(t, r.recorder.Endpoint, lab.ApplianceOptions{CacheSize: 4 * smallCache, ValidityLag: lag.validity, SyncLag: lag.sync})
			for _, m := range r.cluster.members {
				r.clients[m] = r.cluster.clientOf(m)
			}
			r.move()
			r.root.handle, r.mendedAt = r.client.root, time.Now()
			r.list(r.root, ".")
			for range *clusterRounds {
				r.runThroughEveryFault()
			}
			r.flushAndCompare()
			for m, client := range r.clients {
				r.compare(m.Name(), client.tree())
			}
			if r.checkOrder(); r.order.checked < 50 {
				t.Errorf("home made only %d steps whose order could be checked", r.order.checked)
			}
		})
	}
}

// checkOrder runs between calls, when the model has every change that home can.
func (r *clusterTrial) checkOrder() {
	r.order.follow(r.model, len(r.history)-1)
	for _, s := range r.recorder.take() {
		check(r.t, r.order.see(s))
	}
}

// move picks the node for the next operation.
func (r *clusterTrial) move() *member {
	m := pick(r.rng, slices.DeleteFunc(slices.Clone(r.cluster.members), (*member).isLost))
	r.note("use %s", m.Name())
	r.client, r.site = r.clients[m], r.cluster.site(m)
	return m
}

func (r *clusterTrial) operateSome() {
	for range 15 + r.rng.IntN(20) {
		r.move()
		r.operate()
	}
}

// lose takes a random node away. The first operation does not wait for the
// others to notice.
func (r *clusterTrial) lose(o outage) {
	victim := r.move()
	r.note("%s %s", o.name, victim.Name())
	o.begin(r.cluster, victim)
	r.mendedAt, r.client = time.Now(), r.clients[r.cluster.without(victim)[0]]
	r.operate()
	r.cluster.awaitLoss(victim)
	r.operateSome()
	r.note("bring %s back", victim.Name())
	o.end(r.cluster, victim)
	r.cluster.awaitWhole()
	r.mendedAt = time.Now()
}

func (r *clusterTrial) crashAll() {
	r.note("kill -9 every node")
	r.cluster.kill(r.cluster.members...)
	r.cluster.start(r.cluster.members...)
	r.mendedAt = time.Now()
}

func (r *clusterTrial) runThroughEveryFault() {
	faults := []func(){
		func() { r.duringWriteBack(func() { r.lose(killed) }) },
		func() { r.duringWriteBack(func() { r.lose(paused) }) },
		func() { r.duringWriteBack(func() { r.lose(partitioned) }) },
		func() { r.duringWriteBack(r.crashAll) },
		func() { r.duringWriteBack(r.silence); r.operateSome(); r.mend() },
		func() { r.duringWriteBack(r.reset); r.operateSome(); r.lose(destroyed); r.mend() },
		r.flushAndCompare,
	}
	for _, i := range r.rng.Perm(len(faults)) {
		r.operateSome()
		faults[i]()
		if status := r.site.status(); status.Conflicts > 0 {
			held, err := r.site.Command("conflicts list")
			r.t.Fatalf("a conflict, though no one else uses home: %s%v", held, err)
		}
	}
}
