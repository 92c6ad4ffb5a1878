package main

import (
	"cmp"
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
	if j.table == elasticity {
		return fmt.Sprintf("%.2f s", rate)
	}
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

func (r result) shareOfStreams(p peer, s settings) string {
	return fmt.Sprintf("%.0f%%", 100*median(r.rates[p])*float64(r.job.block)/float64(s.streamRate*p.streams()))
}

func (r result) ratio(p, to peer) string {
	return fmt.Sprintf("%.2f", median(r.rates[p])/median(r.rates[to]))
}

// row returns the headings of r's table, and r's cells.
func (r result) row(s settings) (headings, cells []string) {
	switch r.job.table {
	case overLink:
		return []string{string(nearside), "Share of the link", string(distant), "Share of the link"},
			[]string{r.cell(nearside), r.shareOfLink(nearside), r.cell(distant), r.shareOfLink(distant)}
	case onDisk:
		return []string{string(nearside), string(local), "Ratio", string(distant)},
			[]string{r.cell(nearside), r.cell(local), r.ratio(nearside, local), r.cell(distant)}
	case overStreams:
		return []string{"3 gateways x 3 servers", fmt.Sprintf("Share of 9 x %g MB/s", float64(s.streamRate)/1e6), "1 x 1", "Share of the stream", "Ratio"},
			[]string{r.cell(threeNodes), r.shareOfStreams(threeNodes, s), r.cell(oneNode), r.shareOfStreams(oneNode, s), r.ratio(threeNodes, oneNode)}
	case withCopies:
		return []string{"3 nodes, 2 copies", string(oneNode), "Ratio"},
			[]string{r.cell(threeNodes), r.cell(oneNode), r.ratio(threeNodes, oneNode)}
	default:
		return []string{fmt.Sprintf("With %d dirty files", s.dirtyFiles)}, []string{r.cell(threeNodes)}
	}
}

// printReport writes Markdown, for docs/performance.md.
func printReport(out io.Writer, s settings, results []result) {
	fmt.Fprintf(out, "Medians of %d rounds, ± half the range, on %d cores. Link: 1 Gb/s, %v. Large files: %d MiB.\n",
		s.rounds, runtime.NumCPU(), s.roundTrip, s.largeSize/mebibyte)
	printRow := func(first string, rest []string) { fmt.Fprintf(out, "| %s | %s |\n", first, strings.Join(rest, " | ")) }
	slices.SortStableFunc(results, func(a, b result) int { return cmp.Compare(a.job.table, b.job.table) })
	for i, r := range results {
		headings, cells := r.row(s)
		if i == 0 || r.job.table != results[i-1].job.table {
			fmt.Fprintln(out)
			printRow("Job", headings)
			printRow("---", slices.Repeat([]string{"---"}, len(headings)))
		}
		printRow(r.job.title, cells)
	}
}
