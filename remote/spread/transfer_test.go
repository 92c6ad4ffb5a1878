package spread

import (
	"context"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/nearside/nearside/internal/fsys"
	"github.com/nearside/nearside/remote"
)

// The tests in this file run on a simulated clock.

// pipe is a server with no files, behind a link that its calls share equally.
type pipe struct {
	remote.Home
	roundTrip      time.Duration
	rate           atomic.Int64
	turn           chan struct{}
	moved          atomic.Int64
	inFlight, most atomic.Int64
}

func (p *pipe) Ping(ctx context.Context) error { return p.move(ctx, 0) }

func (p *pipe) Root(context.Context) (remote.File, error) { return remote.File{Handle: "top"}, nil }

func (p *pipe) Read(ctx context.Context, _ fsys.Cred, _ remote.Handle, _ int64, buf []byte) (int, remote.File, error) {
	return len(buf), remote.File{}, p.move(ctx, len(buf))
}

func (p *pipe) Write(ctx context.Context, _ fsys.Cred, _ remote.Handle, _ int64, data []byte, _ bool) (remote.Receipt, error) {
	return remote.Receipt{}, p.move(ctx, len(data))
}

func (p *pipe) move(ctx context.Context, size int) error {
	const segment = 64 << 10
	p.most.Store(max(p.most.Load(), p.inFlight.Add(int64(size))))
	defer p.inFlight.Add(-int64(size))
	for left := size; left > 0 && ctx.Err() == nil; left -= segment {
		p.turn <- struct{}{}
		sleep(ctx, timeFor(float64(min(left, segment)), float64(p.rate.Load())), nil)
		<-p.turn
	}
	if sleep(ctx, p.roundTrip, nil); ctx.Err() == nil {
		p.moved.Add(int64(size))
	}
	return ctx.Err()
}

func overPipes(t *testing.T, roundTrip time.Duration, rates ...int64) (*Home, []*pipe) {
	var options Options
	var pipes []*pipe
	for _, rate := range rates {
		p := &pipe{roundTrip: roundTrip, turn: make(chan struct{}, 1)}
		p.rate.Store(rate)
		pipes, options.Servers = append(pipes, p), append(options.Servers, p)
	}
	h := New(options)
	run(t, h)
	_, err := h.Root(t.Context())
	must(t, err)
	return h, pipes
}

// rateOf moves a file one way, and returns the bytes a second.
func rateOf(t *testing.T, h *Home, way direction, mebibytes int) float64 {
	buf, started := make([]byte, mib), time.Now()
	must(t, inPieces(mebibytes, func(int) (err error) {
		if way == reading {
			_, _, err = h.Read(t.Context(), anyone, "file", 0, buf)
		} else {
			_, err = h.Write(t.Context(), anyone, "file", 0, buf, false)
		}
		return err
	}))
	return float64(mebibytes*mib) / time.Since(started).Seconds()
}

func bothWays(t *testing.T, test func(*testing.T, direction)) {
	for name, way := range map[string]direction{"Read": reading, "Write": writing} {
		t.Run(name, func(t *testing.T) { synctest.Test(t, func(t *testing.T) { test(t, way) }) })
	}
}

func wantShare(t *testing.T, got, of, least float64) {
	t.Helper()
	if t.Logf("%.1f%%", 100*got/of); got < least*of {
		t.Errorf("got %.1f MB/s, want %.0f%% of %.1f", got/1e6, 100*least, of/1e6)
	}
}

func TestStreamsAddUp(t *testing.T) {
	for name, rates := range map[string][]int64{
		"Slow":  {4e6, 4e6, 4e6, 4e6, 4e6, 4e6, 4e6, 4e6, 4e6},
		"Fast":  {10e6, 10e6, 10e6, 10e6, 10e6, 10e6, 10e6, 10e6, 10e6},
		"Mixed": {4e6, 10e6, 5e6, 9e6, 6e6, 8e6, 7e6, 4e6, 10e6},
	} {
		t.Run(name, func(t *testing.T) {
			bothWays(t, func(t *testing.T, way direction) {
				var sum float64
				for _, rate := range rates {
					sum += float64(rate)
				}
				h, _ := overPipes(t, 30*time.Millisecond, rates...)
				wantShare(t, rateOf(t, h, way, 256), sum, 0.92)
			})
		})
	}
}

func TestWindowsOpenOnALongFatLink(t *testing.T) {
	bothWays(t, func(t *testing.T, way direction) {
		const roundTrip = 200 * time.Millisecond
		h, _ := overPipes(t, roundTrip, 1e10, 1e10, 1e10)
		wantShare(t, rateOf(t, h, way, 2048), 48*mib/roundTrip.Seconds(), 0.9)
	})
}

func TestOnlyStreamGetsTheWholeWindow(t *testing.T) {
	bothWays(t, func(t *testing.T, way direction) {
		h, pipes := overPipes(t, 200*time.Millisecond, 1e10, 1e10)
		h.streams.edit(func() { h.streams.remove(h.servers[1].stream, errGatewayDown) })
		if rateOf(t, h, way, 48); pipes[0].inFlight.Load() != 0 || pipes[0].most.Load() < 40*mib {
			t.Errorf("at most %d bytes were in flight", pipes[0].most.Load())
		}
	})
}

func TestSlowStreamGetsLittle(t *testing.T) {
	bothWays(t, func(t *testing.T, way direction) {
		h, pipes := overPipes(t, 30*time.Millisecond, 2e6, 10e6, 10e6)
		wantShare(t, rateOf(t, h, way, 256), 22e6, 0.92)
		if moved := pipes[0].moved.Load(); moved == 0 || moved > 32*mib {
			t.Errorf("the slow stream moved %d bytes", moved)
		}
	})
}

func TestCrawlingStreamLosesItsPiecesAndIsTriedAgain(t *testing.T) {
	bothWays(t, func(t *testing.T, way direction) {
		h, pipes := overPipes(t, 30*time.Millisecond, 10e6, 10e6, 10e6)
		rateOf(t, h, way, 64)
		pipes[0].rate.Store(1000)
		wantShare(t, rateOf(t, h, way, 256), 20e6, 0.9)

		pipes[0].rate.Store(10e6)
		time.Sleep(memory)
		wantShare(t, rateOf(t, h, way, 256), 30e6, 0.92)
	})
}

func TestPiecesStayPutWhenEveryStreamCrawls(t *testing.T) {
	bothWays(t, func(t *testing.T, way direction) {
		h, _ := overPipes(t, 30*time.Millisecond, 50e3, 50e3, 50e3)
		wantShare(t, rateOf(t, h, way, 60), 150e3, 0.92)
	})
}
