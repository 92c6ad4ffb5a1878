package tokens

import (
	"math/rand/v2"
	"slices"
	"testing"
)

func TestUpgradeRevokesDownTheChain(t *testing.T) {
	var table Table[string, string]
	table.Share("mkdir", []Claim[string]{{"dir", true}})
	table.Share("create a", []Claim[string]{{"dir", false}, {"a", true}})
	table.Share("create b", []Claim[string]{{"dir", false}, {"b", true}})
	table.Share("write a", []Claim[string]{{"dir", false}, {"a", true}})

	expect := func(got []string, want ...string) {
		t.Helper()
		if !slices.Equal(got, want) {
			t.Fatalf("granted %q, want %q", got, want)
		}
	}
	expect(table.Upgrade("write a"), "mkdir")
	expect(table.Release("mkdir"), "create a")
	expect(table.Upgrade("create b"), "create b")
	expect(table.Release("create a"), "write a")
}

// plain is the rule that Table implements, with no cleverness.
type plain struct {
	order   []int
	claims  map[int][]Claim[int]
	wanted  map[int]bool
	granted map[int]bool
}

func (p *plain) blockers(id int) (older []int) {
	for _, other := range p.order[:slices.Index(p.order, id)] {
		if slices.ContainsFunc(p.claims[id], func(a Claim[int]) bool {
			return slices.ContainsFunc(p.claims[other], func(b Claim[int]) bool {
				return a.Object == b.Object && (a.Exclusive || b.Exclusive)
			})
		}) {
			older = append(older, other)
		}
	}
	return older
}

func (p *plain) grants() (fresh []int) {
	for _, id := range slices.Backward(p.order) {
		if !p.wanted[id] {
			continue
		}
		blockers := p.blockers(id)
		for _, other := range blockers {
			p.wanted[other] = true
		}
		if len(blockers) == 0 && !p.granted[id] {
			p.granted[id] = true
			fresh = append(fresh, id)
		}
	}
	slices.Sort(fresh)
	return fresh
}

func TestTableMatchesThePlainRule(t *testing.T) {
	for seed := range uint64(200) {
		random := rand.New(rand.NewPCG(seed, 0))
		var table Table[int, int]
		model := plain{claims: map[int][]Claim[int]{}, wanted: map[int]bool{}, granted: map[int]bool{}}
		rarity := 2 + random.IntN(40)
		for step := 0; step < 300 || len(model.order) > 0; step++ {
			var got []int
			switch choice := random.IntN(10); {
			case step < 300 && (choice < 5 || len(model.order) == 0):
				for range 1 + random.IntN(3) {
					model.claims[step] = append(model.claims[step], Claim[int]{random.IntN(4), random.IntN(rarity) == 0})
				}
				model.order = append(model.order, step)
				table.Share(step, model.claims[step])
			case choice < 6:
				id := model.order[random.IntN(len(model.order))]
				model.wanted[id] = true
				got = table.Upgrade(id)
				checkBehind(t, &table, &model, id)
			default:
				i := random.IntN(len(model.order))
				got = table.Release(model.order[i])
				model.order = slices.Delete(model.order, i, i+1)
			}
			slices.Sort(got)
			if want := model.grants(); !slices.Equal(got, want) {
				t.Fatalf("seed %d step %d: granted %v, want %v", seed, step, got, want)
			}
		}
		if len(table.holders)+len(table.newest) > 0 {
			t.Fatalf("seed %d: the table keeps state after the last release", seed)
		}
	}
}

func checkBehind(t *testing.T, table *Table[int, int], model *plain, id int) {
	t.Helper()
	got, want := table.Behind([]int{id}), map[int]bool{id: true}
	for _, other := range model.order {
		if slices.ContainsFunc(model.blockers(other), func(older int) bool { return want[older] }) {
			want[other] = true
		}
		if cause, waits := got[other]; waits != want[other] || waits && cause != id {
			t.Fatalf("Behind(%d) says %d, %v of %d", id, cause, waits, other)
		}
	}
}
