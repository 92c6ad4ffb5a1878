package main

import (
	"fmt"
	"io"
	"runtime"
	"slices"
	"strings"
)

// result holds one job's rates, a turn at a time.
type result struct {
	job   job
	rates map[peer][]float64
}

func median(values []float64) float64 {
	sorted := slices.Sorted(slices.Values(values))
	return (sorted[(len(sorted)-1)/2] + sorted[len(sorted)/2]) / 2
}

// format gives large blocks as a throughput, and small ones as a count.
func (j job) format(rate float64) string {
	if j.block >= 64*kibibyte {
		return fmt.Sprintf("%.1f MB/s", rate*float64(j.block)/1e6)
	}
	return fmt.Sprintf("%.0f/s", rate)
}

// cell is the median, with half the range as a share of it.
func (r result) cell(p peer) string {
	rates := r.rates[p]
	return fmt.Sprintf("%s ±%.0f%%", r.job.format(median(rates)), 50*(slices.Max(rates)-slices.Min(rates))/median(rates))
}

func (r result) shareOfLink(p peer) string {
	return fmt.Sprintf("%.0f%%", 100*median(r.rates[p])*float64(r.job.block)/linkRate)
}

// printReport writes Markdown, for docs/performance.md.
func printReport(out io.Writer, s settings, results []result) {
	fmt.Fprintf(out, "Medians of %d rounds, ± half the range, on %d cores. Link: 1 Gb/s, %v. Large files: %d MiB.\n",
		s.rounds, runtime.NumCPU(), s.roundTrip, s.largeSize/mebibyte)
	overLink := [][]string{{"Job", string(nearside), "Share of the link", string(distant), "Share of the link"}}
	cached := [][]string{{"Job", string(nearside), string(local), "Ratio", string(distant)}}
	for _, r := range results {
		if r.job.overLink {
			overLink = append(overLink, []string{r.job.title, r.cell(nearside), r.shareOfLink(nearside), r.cell(distant), r.shareOfLink(distant)})
		} else {
			ratio := fmt.Sprintf("%.2f", median(r.rates[nearside])/median(r.rates[local]))
			cached = append(cached, []string{r.job.title, r.cell(nearside), r.cell(local), ratio, r.cell(distant)})
		}
	}
	for _, rows := range [][][]string{overLink, cached} {
		if len(rows) == 1 {
			continue
		}
		fmt.Fprintln(out)
		for _, row := range slices.Insert(rows, 1, slices.Repeat([]string{"---"}, len(rows[0]))) {
			fmt.Fprintf(out, "| %s |\n", strings.Join(row, " | "))
		}
	}
}
