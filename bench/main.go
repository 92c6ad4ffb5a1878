// Bench measures nearside beside NFS-Ganesha, through one outside client.
// docs/performance.md gives the method. It needs root.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"os"
	"os/signal"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/nearside/nearside/internal/lab"
)

// settings say what to measure, and how much of it.
type settings struct {
	jobs      []job
	rounds    int
	dir       string
	roundTrip time.Duration
	// duration bounds one turn of a job on cached data.
	duration time.Duration
	// largeSize is for sequential jobs, hotSize for those on cached data.
	largeSize, hotSize int64
	creates            int64
	// streamRate caps each gateway's bytes a second with each server, and streamSize
	// is each such stream's share of a file. Nine shares must fit in largeSize.
	streamRate, streamSize int64
	dirtyFiles             int64
}

var needs = []lab.Need{lab.NeedGanesha, lab.NeedLibnfs, lab.NeedSubnet}

func main() {
	s, err := parse(os.Args[1:], os.Stderr)
	if errors.Is(err, flag.ErrHelp) {
		return
	}
	if err != nil {
		fmt.Fprintln(os.Stderr, "bench:", err)
		os.Exit(2)
	}
	if err := isolateAndRun(s); err != nil {
		fmt.Fprintln(os.Stderr, "bench:", err)
		os.Exit(1)
	}
}

func isolateAndRun(s settings) error {
	if err := lab.Isolate(); err != nil {
		return fmt.Errorf("needs a private network: %w", err)
	}
	if err := lab.Check(needs...); err != nil {
		return fmt.Errorf("%w; run scripts/install-deps", err)
	}
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	return run(ctx, s, os.Stdout, os.Stderr)
}

func parse(args []string, usage io.Writer) (settings, error) {
	s := settings{largeSize: 400 * mebibyte, hotSize: 128 * mebibyte, creates: 5000, streamSize: 44 * mebibyte, dirtyFiles: 1024}
	var names []string
	for _, j := range jobs {
		names = append(names, j.name)
	}
	flags := flag.NewFlagSet("bench", flag.ContinueOnError)
	flags.SetOutput(usage)
	chosen := flags.String("jobs", strings.Join(names, ","), "the jobs to run")
	flags.IntVar(&s.rounds, "rounds", 5, "turns for each server at each job")
	flags.StringVar(&s.dir, "dir", "/var/tmp", "a directory on the disk to measure, with 4 GiB free")
	flags.DurationVar(&s.roundTrip, "rtt", 30*time.Millisecond, "the link's round trip")
	flags.DurationVar(&s.duration, "duration", 2*time.Second, "the length of a turn on cached data")
	flags.Int64Var(&s.streamRate, "stream", 3e6, "the bytes a second between one gateway and one server of a cluster")
	quick := flags.Bool("quick", false, "one tiny round, only to see that it all works")
	if err := flags.Parse(args); err != nil {
		return s, err
	}
	switch {
	case flags.NArg() > 0:
		return s, fmt.Errorf("unexpected argument %q", flags.Arg(0))
	case s.rounds < 1 || s.duration <= 0 || s.streamRate < 1 || s.roundTrip < 0:
		return s, errors.New("-rounds, -duration and -stream must be positive, and -rtt not negative")
	case *quick:
		s.rounds, s.duration, s.largeSize, s.hotSize, s.creates = 1, 50*time.Millisecond, 9*mebibyte, 2*mebibyte, 50
		s.streamSize, s.dirtyFiles = mebibyte, 16
	}
	for name := range strings.SplitSeq(*chosen, ",") {
		i := slices.Index(names, name)
		if i < 0 {
			return s, fmt.Errorf("no job is called %q; there are %s", name, strings.Join(names, ", "))
		}
		s.jobs = append(s.jobs, jobs[i])
	}
	return s, nil
}

// run prints each turn to progress, and then the tables to out.
func run(ctx context.Context, s settings, out, progress io.Writer) (err error) {
	r := &rig{settings: s}
	defer func() { err = errors.Join(err, r.close()) }()
	if err := r.start(ctx); err != nil {
		return err
	}
	var results []result
	for _, j := range s.jobs {
		res := result{job: j, rates: map[peer][]float64{}}
		peers := j.peers()
		for round := range s.rounds {
			for i := range peers {
				p := peers[(round+i)%len(peers)] // no server always goes first
				rate, err := r.takeTurn(ctx, j, p)
				if err != nil {
					return fmt.Errorf("%s on %s: %w", j.name, p, err)
				}
				fmt.Fprintf(progress, "%-14s round %d  %-22s %s\n", j.name, round+1, p, j.format(rate))
				res.rates[p] = append(res.rates[p], rate)
			}
		}
		results = append(results, res)
	}
	printReport(out, s, results)
	return nil
}
