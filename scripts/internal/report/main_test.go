package main

import (
	"strings"
	"testing"
)

func TestReport(t *testing.T) {
	const (
		noise   = `{"Action":"output","Package":"p","Test":"TestA","Output":"why\n"}`
		skip    = noise + `{"Action":"skip","Package":"p","Test":"TestA"}`
		ok      = `{"Action":"output","Package":"p","Output":"ok p\n"}{"Action":"pass","Package":"p"}`
		failure = `{"Action":"fail","Package":"p"}`
	)
	for name, c := range map[string]struct {
		in, want  string
		ci, fails bool
	}{
		"pass":       {in: noise + `{"Action":"pass","Package":"p","Test":"TestA"}` + ok, want: "ok p\n1 passed, 0 failed, 0 skipped\n", ci: true},
		"skip":       {in: skip + ok, want: "ok p\nSKIPPED p TestA\nwhy\n0 passed, 0 failed, 1 skipped\n"},
		"skip in CI": {in: skip, want: "SKIPPED p TestA\nwhy\n0 passed, 0 failed, 1 skipped\n", ci: true, fails: true},
		"fail": {
			in:   noise + `{"Action":"fail","Package":"p","Test":"TestA"}` + failure,
			want: "--- FAIL: TestA\nwhy\n0 passed, 1 failed, 0 skipped\n", fails: true,
		},
		"timeout":     {in: noise + failure, want: "--- UNFINISHED: TestA\nwhy\n0 passed, 1 failed, 0 skipped\n", fails: true},
		"build error": {in: `{"Action":"build-output","Output":"bad\n"}` + failure, want: "bad\n0 passed, 0 failed, 0 skipped\n", fails: true},
		"not JSON":    {in: "usage", fails: true},
	} {
		var out strings.Builder
		if err := report(strings.NewReader(c.in), &out, c.ci); (err != nil) != c.fails || out.String() != c.want {
			t.Errorf("%s: got %q, %v; want %q", name, &out, err, c.want)
		}
	}
}
