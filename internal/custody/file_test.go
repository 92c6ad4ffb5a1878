package custody

import (
	"context"
	"errors"
	"testing"
	"testing/synctest"

	"github.com/nearside/nearside/internal/fsys"
)

// asker claims a range in the background, and has it until its context ends.
type asker struct {
	granted bool
	err     error
	end     func()
}

func ask(t *testing.T, l *rangeLock, r fsys.Range, mode lockMode) *asker {
	ctx, cancel := context.WithCancel(t.Context())
	a := &asker{end: func() { cancel(); synctest.Wait() }}
	go func() {
		a.err = l.with(ctx, r, mode, func() error {
			a.granted = true
			<-ctx.Done()
			return nil
		})
	}()
	synctest.Wait()
	return a
}

func TestRangeLockKeepsOnlyConflictsApart(t *testing.T) {
	first := fsys.Range{Start: 10, End: 20}
	for _, c := range []struct {
		name        string
		held, asked lockMode
		r           fsys.Range
		waits       bool
	}{
		{"two readers", shared, shared, first, false},
		{"a writer after a reader", shared, exclusive, fsys.Range{Start: 19, End: 30}, true},
		{"a reader after a writer", exclusive, shared, wholeFile, true},
		{"neighbours", exclusive, exclusive, fsys.Range{Start: 20, End: 30}, false},
		{"no bytes", exclusive, exclusive, fsys.Range{}, false},
	} {
		synctest.Test(t, func(t *testing.T) {
			var l rangeLock
			holder, later := ask(t, &l, first, c.held), ask(t, &l, c.r, c.asked)
			if later.granted == c.waits {
				t.Errorf("%s: granted is %v", c.name, later.granted)
			}
			if holder.end(); !later.granted {
				t.Errorf("%s: still waiting", c.name)
			}
		})
	}
}

func TestRangeLockGoesInOrderAndLetsAWaiterGiveUp(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var l rangeLock
		reader, writer, next := ask(t, &l, wholeFile, shared), ask(t, &l, wholeFile, exclusive), ask(t, &l, wholeFile, shared)
		if next.granted {
			t.Fatal("a reader overtook a writer")
		}
		if writer.end(); writer.granted || !errors.Is(writer.err, context.Canceled) || !next.granted {
			t.Fatalf("after the writer gave up: %+v, %+v", writer, next)
		}
		reader.end()
		if next.end(); len(l.queue) > 0 {
			t.Fatalf("%d claims are left", len(l.queue))
		}
	})
}
