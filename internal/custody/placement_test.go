package custody

import (
	"errors"
	"reflect"
	"testing"

	"github.com/nearside/nearside/internal/catalog"
	"github.com/nearside/nearside/internal/fsys"
)

// The members of testView are all in their second tenure.
const (
	up1 fsys.NodeID = iota + 1
	up2
	up3
	down
	leaving
	witness
	removed
)

func testView() (view catalog.View) {
	for id := up1; id < removed; id++ {
		m := catalog.Member{TenureID: current(id).TenureID, Up: id != down, Leaving: id == leaving}
		if id == witness {
			m.Roles = catalog.Witness
		}
		view.Members = append(view.Members, m)
	}
	return view
}

func current(id fsys.NodeID) catalog.Keeper {
	return catalog.Keeper{TenureID: catalog.TenureID{Node: id, Incarnation: 2}, Whole: true}
}

func restarted(id fsys.NodeID) catalog.Keeper {
	return catalog.Keeper{TenureID: catalog.TenureID{Node: id, Incarnation: 1}, Whole: true}
}

func partial(id fsys.NodeID) catalog.Keeper {
	return catalog.Keeper{TenureID: catalog.TenureID{Node: id}}
}

type keepers = []catalog.Keeper

// keptBy is a dirty file whose primary is the first keeper.
func keptBy(all keepers) *catalog.Inode {
	return &catalog.Inode{Queued: catalog.Queued{Data: 1}, Custody: catalog.Custody{Primary: all[0].TenureID, Keepers: all}}
}

func TestPrimaryIsTheBestWholeCopy(t *testing.T) {
	for _, c := range []struct {
		name    string
		keepers keepers
		want    fsys.NodeID
		err     error
	}{
		{"a token lasts with its tenure", keepers{current(leaving), current(up1)}, leaving, nil},
		{"one that never stopped", keepers{restarted(up1), current(leaving)}, leaving, nil},
		{"one that stays", keepers{current(down), current(leaving), current(up2)}, up2, nil},
		{"one that restarted", keepers{current(down), partial(up1), restarted(up2)}, up2, nil},
		{"all are down", keepers{current(down), partial(up1)}, 0, errKeepersDown},
		{"all are removed", keepers{current(removed), partial(up1)}, 0, ErrLost},
	} {
		file := keptBy(c.keepers)
		if got, err := Primary(file, testView()); got != c.want || !errors.Is(err, c.err) {
			t.Errorf("%s: got %d, %v", c.name, got, err)
		}
		file.Queued.Data = 0
		if got, err := Primary(file, testView()); got != c.want || err != nil {
			t.Errorf("%s, clean: got %d, %v", c.name, got, err)
		}
	}
}

func TestCensusCountsOnlyKeepersThatCanStay(t *testing.T) {
	for _, c := range []struct {
		name    string
		copies  int
		keepers keepers
		want    census
	}{
		{"complete", 2, keepers{current(up1), current(up2)}, census{wanted: 2, present: 2, whole: 2}},
		{"too few nodes", 5, keepers{current(up1)}, census{wanted: 3, present: 1, whole: 1}},
		{"catching up", 3, keepers{current(up1), partial(up2), restarted(up3)}, census{wanted: 3, present: 3, whole: 2, unaligned: 2}},
		{"a leaving primary", 2, keepers{current(leaving), current(up2)}, census{wanted: 2, present: 1, whole: 1}},
		{
			"surplus", 2, keepers{current(up1), current(down), current(leaving), current(removed), current(up2), current(up3)},
			census{wanted: 2, present: 2, whole: 2, surplus: []fsys.NodeID{down, leaving, removed, up3}},
		},
	} {
		s := &Service{Options: Options{Copies: c.copies}}
		if got := s.censusOf(keptBy(c.keepers), testView()); !reflect.DeepEqual(got, c.want) {
			t.Errorf("%s: got %+v", c.name, got)
		}
	}
}
