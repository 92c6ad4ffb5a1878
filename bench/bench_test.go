package main

import (
	"io"
	"strings"
	"testing"

	"github.com/nearside/nearside/internal/lab"
)

func TestMain(m *testing.M) { lab.Main(m) }

// This checks that the benchmark runs, and nothing about speed.
func TestQuickRun(t *testing.T) {
	lab.Require(t, needs...)
	s, err := parse([]string{"-quick", "-rtt=2ms", "-stream=50000000"}, io.Discard)
	if err != nil {
		t.Fatal(err)
	}
	var out strings.Builder
	if err := run(t.Context(), s, &out, t.Output()); err != nil {
		t.Fatal(err)
	}
	for _, j := range jobs {
		if !strings.Contains(out.String(), "| "+j.title+" |") {
			t.Errorf("no row for %s in:\n%s", j.name, &out)
		}
	}
}

func TestReportArithmetic(t *testing.T) {
	var out strings.Builder
	printReport(&out, settings{streamRate: 2e6}, []result{
		{job{title: "far", shape: shape{block: 1e6}, table: overLink}, map[peer][]float64{nearside: {110, 90, 100}, distant: {5}}},
		{job{title: "near", shape: shape{block: 1}, table: onDisk}, map[peer][]float64{nearside: {100, 300}, local: {400}, distant: {7}}},
		{job{title: "wide", shape: shape{block: 1e6}, table: overStreams}, map[peer][]float64{threeNodes: {9}, oneNode: {1.5}}},
		{job{title: "join", table: elasticity}, map[peer][]float64{threeNodes: {1.5}}},
	})
	for _, want := range []string{
		"| far | 100.0 MB/s ±10% | 80% | 5.0 MB/s ±0% | 4% |",
		"| near | 200/s ±50% | 400/s ±0% | 0.50 | 7/s ±0% |",
		"| wide | 9.0 MB/s ±0% | 50% | 1.5 MB/s ±0% | 75% | 6.00 |",
		"| join | 1.50 s ±0% |",
	} {
		if !strings.Contains(out.String(), want) {
			t.Errorf("no %q in:\n%s", want, &out)
		}
	}
}

func TestBadFlagsAreRefused(t *testing.T) {
	for arg, want := range map[string]string{"-jobs=create,nope": `"nope"`, "-rounds=0": "-rounds", "create": `"create"`} {
		if _, err := parse([]string{arg}, io.Discard); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s gave %v", arg, err)
		}
	}
}
